"""Covariates that a row lacks: finding them, leaving the rows out, or filling them."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from fmflcm._messages import InputError, counted, listed, option
from fmflcm.io.covariates import Column
from fmflcm.io.rows import Rows
from fmflcm.io.table import Table


def complete_rows(
    table: Table, usable: np.ndarray, covariates: Sequence[str], of_subjects: Sequence[str]
) -> np.ndarray:
    """The `usable` rows that have each covariate, and whose subjects have each of `of_subjects`."""
    gaps = {name: table.values(name).isna().to_numpy() & usable for name in covariates}
    complete = usable & ~np.any(list(gaps.values()), axis=0)
    owner = pd.factorize(table.frame[table.roles["subject"]])[0]
    for name in of_subjects:
        seen = complete & table.values(name).notna().to_numpy()
        gaps[name] = gaps.get(name, False) | complete & ~np.isin(owner, owner[seen])
    complete = usable & ~np.any(list(gaps.values()), axis=0)
    counts = listed((f"'{n}' ({gap.sum():,})" for n, gap in gaps.items() if gap.any()), quote=False)
    if not complete.any():
        raise InputError(f"Every row lacks a covariate: {counts}. Change {option('covariates')}.")
    if counts:
        table.notes.append(
            f"Rows left out for lacking a covariate: {(usable & ~complete).sum():,} of "
            f"{usable.sum():,}. The gaps were in {counts}."
        )
    return complete


def from_same_subject(table: Table, names: Sequence[str], rows: Rows) -> dict[str, pd.Series]:
    """Those of the columns that are fixed for each subject, filled from the subject's other rows.

    Rows with no response count as sources: a first visit often records sex and age alone.
    """
    from fmflcm.imputation import source_rows

    filled = {}
    for name in names:
        source = source_rows(table.values(name), rows.owner)
        if source is not None and (source[rows.order] != rows.order).any():
            filled[name] = table.frame[name].iloc[source].set_axis(table.frame.index)
    return filled


def from_nearest_rows(
    columns: dict[str, Column], incomplete: list[str], rows: Rows, roles: dict[str, str]
) -> dict[str, Column]:
    """Impute. The response and weights are not in the frame, so they play no part."""
    from fmflcm.imputation import impute

    keys = {roles["subject"]: rows.subject_index, roles["time"]: rows.time}
    filled = impute(pd.DataFrame(keys | columns), incomplete, subject=roles["subject"])
    for name in incomplete:
        column = columns[name]
        is_text = isinstance(column, pd.Categorical)
        values = filled[name]
        columns[name] = values.astype(column.dtype).array if is_text else values.to_numpy(float)
    return columns


def mostly_note(filled: Mapping[str, int], n_rows: int) -> str:
    """The warning for covariates of which most values were `filled` from other subjects."""
    shares = listed(
        (f"'{n}' ({count / n_rows:.0%})" for n, count in filled.items()), 20, quote=False
    )
    return (
        f"These covariates are mostly imputed: {shares}. Their effects say more of the imputation "
        "than of the data, and the paper drops a covariate that is over 60% missing. Leave them "
        f"out of {option('covariates')}, or use {option('drop_incomplete', 'True')} instead."
    )


def filled_note(table: Table, names: Sequence[str], rows: Rows, fixed: Mapping) -> list[str]:
    """A warning, or none, of how many cells and whole subjects were filled in each column."""
    sizes = []
    for name in names:
        seen = table.values(name).notna().to_numpy()
        if n_cells := (~seen[rows.order]).sum():
            sources = (
                rows.owner[seen] if name in fixed else rows.owner[rows.order][seen[rows.order]]
            )
            n_subjects = len(np.setdiff1d(rows.owner[rows.order], sources))
            cells, subjects = counted(n_cells, "cell"), counted(n_subjects, "whole subject")
            sizes.append(f"'{name}' ({cells}, {subjects})")
    if not sizes:
        return []
    note = (
        f"Missing covariates were filled, and count as if they were measured. Among "
        f"{len(rows.order):,} rows and {len(rows.subjects):,} subjects, they were in "
        f"{', '.join(sizes)}. To leave such rows out, use {option('drop_incomplete', 'True')}."
    )
    if fixed:
        note += (
            " These were filled from each subject's own rows where there were any, since they do "
            f"not change within subjects: {listed(fixed, len(fixed))}."
        )
    return [note]
