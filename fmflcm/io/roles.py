"""The response, the weights and the blocks of a panel, each read and checked."""

import numpy as np

from fmflcm._messages import InputError, counted, listed, option
from fmflcm.io.covariates import label_note
from fmflcm.io.numbers import as_text, is_missing
from fmflcm.io.power import family_of, keeps_digits, powered
from fmflcm.io.rows import Rows, read_codes, read_numbers, without_missing
from fmflcm.io.suspect_values import code_note, far_out, response_notes
from fmflcm.io.table import Table


def read_response(
    table: Table, rows: Rows, log: bool, power: float | None, family: str | None, fitting: bool
) -> tuple[np.ndarray, str | None]:
    """The sorted response after the log or the power, and the family of that power."""
    name = table.roles["response"]
    typed = read_numbers(table.frame[name], table.missing)[rows.order]
    if np.isinf(typed).any():
        raise InputError(
            f"The response '{name}' is infinite in {rows.where(np.isinf(typed))}. "
            "Correct the values, or make them missing."
        )
    if power is not None and family is None:
        family = family_of(typed)
        if family == "box-cox" and not keeps_digits(typed, power, family):
            family = "unshifted"
            table.notes.append(
                f"The power {power:g} of '{name}' is fitted as y^a / a, since Box-Cox's "
                "(y^a - 1) / a would lose its digits. That moves only the level of the curves and "
                "the predictions."
            )
    y = _transformed(typed, name, rows, log, power, family)
    if fitting and power is not None and family and not keeps_digits(typed, power, family):
        raise InputError(
            f"The power {power:g} of '{name}' loses its digits. Divide the response by a number "
            f"near its usual size, such as {np.median(np.abs(typed[typed != 0])):.0e}, or give "
            f"{option('power')} a number nearer to 1."
        )
    table.notes += code_note({name: typed})
    if fitting:
        if np.ptp(y) <= 4 * np.spacing(np.abs(y).max()):
            raise InputError(
                f"The response '{name}' is constant, so there is nothing to explain. "
                f"Check {option('response')}."
            )
        far = far_out(y, rows.subject_index, rows.time)
        table.notes += label_note(table.frame[name].iloc[rows.order])
        table.notes += response_notes(name, typed, far, rows.where)
    return y, family


def _transformed(
    y: np.ndarray, name: str, rows: Rows, log: bool, power: float | None, family: str | None
) -> np.ndarray:
    if log and (y <= 0).any():
        raise InputError(
            f"The response '{name}' has no logarithm in {counted((y <= 0).sum(), 'row')}, "
            f"being zero or negative: {rows.where(y <= 0)}. Declare such values with "
            f"{option('missing')}, or do without {option('log_response', 'True')}."
        )
    if family in ("box-cox", "unshifted") and (y <= 0).any():
        raise InputError(
            f"The fit took a Box-Cox power of '{name}', which needs positive values, but it is "
            f"zero or negative in {rows.where(y <= 0)}. Correct these, or make them missing."
        )
    if power is None or family is None:
        return np.log(y) if log else y
    with np.errstate(over="ignore"):
        y = powered(y, power, family)
    if np.isinf(y).any():
        raise InputError(
            f"The power {power:g} of '{name}' is too large to hold in "
            f"{rows.where(np.isinf(y))}. Give {option('power')} a number nearer to 1."
        )
    return y


def read_weights(table: Table, rows: Rows) -> np.ndarray:
    """One weight for each subject, which is 1 if no column gives them."""
    if (name := table.roles.get("weights")) is None:
        return np.ones(len(rows.subjects))
    values = read_numbers(table.frame[name], table.missing)[rows.order]
    bad = ~(np.isfinite(values) & (values > 0))
    if bad.any():
        raise InputError(
            f"The weights in '{name}' must be positive numbers, but are not in "
            f"{rows.where(bad)}. Correct them, or change {option('weights')}."
        )
    first = rows.first(values)
    if (changed := values != first[rows.subject_index]).any():
        raise InputError(
            f"A subject has one weight, but '{name}' changes within a subject in "
            f"{rows.where(changed)}. Give {option('weights')} a column such as its mean."
        )
    table.notes += code_note({name: first}, measured=False) if np.ptp(first) else []
    return first


def read_blocks(table: Table, rows: Rows) -> np.ndarray | None:
    """Each subject's block, numbered from 0, if a column gives them."""
    if "blocks" not in table.roles:
        return None
    column = without_missing(table, "blocks")
    codes, names = read_codes(column, table.notes, "blocks")
    codes = codes[rows.order]
    if len(words := names[is_missing(as_text(names.to_series()))]):
        table.notes.append(
            f"{listed(words)} in '{column.name}' was taken for the name of a block. If it "
            f"means missing, declare it with {option('missing')}."
        )
    first = rows.first(codes)
    if (bad := (codes < 0) | (codes != first[rows.subject_index])).any():
        raise InputError(
            f"A subject lies in one block, but '{column.name}' is missing or changes within a "
            f"subject in {rows.where(bad)}. Correct that, or change {option('blocks')}."
        )
    return np.unique(first, return_inverse=True)[1]
