"""Choosing the rows and the covariates of a table that go into its panel."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from fmflcm._messages import InputError, as_list, listed, option
from fmflcm.io.covariates import (
    Levels,
    design_matrix,
    indicator_names,
    parents,
    read_covariate,
    word_note,
)
from fmflcm.io.duplicates import merge_repeats, refuse_repeats
from fmflcm.io.gaps import (
    complete_rows,
    filled_note,
    from_nearest_rows,
    from_same_subject,
    mostly_note,
)
from fmflcm.io.numbers import mark_notes
from fmflcm.io.rows import Rows, answered
from fmflcm.io.table import Table
from fmflcm.panel import FAMILIES


def check_options(
    power: float | None,
    family: str | None,
    log_response: bool,
    impute: bool,
    drop_incomplete: object,
) -> None:
    if impute and drop_incomplete:
        raise InputError(
            f"Give {option('impute', 'True')} or {option('drop_incomplete', 'True')}, and not both."
        )
    if power is not None and log_response:
        raise InputError(
            f"Give {option('power')} or {option('log_response', 'True')}, and not both. For a "
            "positive response, the power 0 is the log."
        )
    if power is not None and not (isinstance(power, Real) and np.isfinite(float(power))):
        raise InputError(f"{option('power')} takes a number such as 0.5, not {power!r}.")
    if family is not None and (power is None or family not in FAMILIES):
        raise InputError(f"family is one of {listed(FAMILIES)}, and needs {option('power')}.")


def choose_covariates(
    table: Table, covariates: Iterable[str] | None, levels: Mapping[str, Sequence[str]] | None
) -> tuple[dict[str, str], list[str] | None]:
    """Each covariate's column in the frame and, for prediction, the columns that `x` must have."""
    chosen = table.default_covariates() if covariates is None else [*map(str, as_list(covariates))]
    indicators = {name: indicator_names(name, known) for name, known in (levels or {}).items()}
    parent = parents(levels or {})
    labels = [parent.get(name, name) for name in chosen]
    sources = {label: table.find(label, "covariates") for label in labels}
    for role, name in table.roles.items():
        if name in sources.values():
            raise InputError(f"'{name}' is the {role}, so leave it out of {option('covariates')}.")
    if levels is None:
        return {name: name for name in sources.values()}, None
    # The fit's spelling is kept, so that it recognises its covariates.
    return sources, [child for name in chosen for child in indicators.get(name, [name])]


def choose_rows(
    table: Table, covariates: list[str], average_repeats: bool, drop_incomplete: Any
) -> Rows:
    """The rows with a response, once repeats are merged or refused, less any incomplete ones."""
    measured = [
        name
        for name in (table.roles["time"], table.roles.get("response"), *covariates)
        if name is not None
    ]
    numeric = [table.frame[name] for name in measured if name not in table.categorical]
    table.notes += mark_notes(numeric, table.missing)
    rows = Rows(table, answered(table))
    if average_repeats:
        merge_repeats(table, rows, covariates)
        rows = Rows(table, answered(table))
    refuse_repeats(table, rows)
    if not drop_incomplete:
        return rows
    further = [] if drop_incomplete is True else as_list(drop_incomplete)
    of_subjects = [table.find(name, "membership") for name in further]
    # An empty or constant covariate is left out of the panel, so its gaps cost no rows.
    needed = [name for name in covariates if table.values(name)[rows.order].nunique() > 1]
    table.reading["complete"] = of_subjects
    return Rows(table, complete_rows(table, answered(table), needed, of_subjects))


def read_covariates(
    table: Table,
    rows: Rows,
    sources: dict[str, str],
    levels: Mapping[str, Sequence[str]] | None,
    impute: bool,
) -> tuple[np.ndarray, list[str], Levels, dict[str, int]]:
    """What `design_matrix` gives for the covariates, each read from its column in `sources`."""
    fixed = from_same_subject(table, list(sources.values()), rows) if impute else {}
    columns = {
        label: read_covariate(
            label,
            fixed.get(name, table.frame[name]),
            rows.order,
            missing=table.missing,
            categorical=name in table.categorical,
            levels=levels,
            n_subjects=len(rows.subjects),
        )
        for label, name in sources.items()
    }
    fill = partial(from_nearest_rows, rows=rows, roles=table.roles) if impute else None
    words = [
        note
        for label, name in sources.items()
        if levels is None
        for note in word_note(table.frame[name], columns[label], rows.order, table.missing)
    ]
    table.notes += words
    x, names, found_levels, filled = design_matrix(
        columns,
        rows.order,
        screen=levels is None,
        fill=fill,
        where=rows.where,
        advice=words,
        notes=table.notes,
    )
    kept = {*names, *found_levels}
    table.reading["covariates"] = [name for label, name in sources.items() if label in kept]
    if impute and (note := filled_note(table, table.reading["covariates"], rows, fixed)):
        table.notes += note
        table.reading["imputed"] = True
    mostly = {name: n for name, n in filled.items() if n > len(x) / 2 and name in kept}
    if mostly and levels is None:
        table.notes.append(mostly_note(mostly, len(x)))
        parent = parents(found_levels)
        table.reading["mostly_imputed"] = [n for n in names if parent.get(n, n) in mostly]
    return x, names, found_levels, filled
