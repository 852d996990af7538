"""Wide tables, with a column for each time or for each variable and time, made long."""

from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from fmflcm._messages import InputError, counted, find_name, folded, listed, option
from fmflcm._resources import free_memory
from fmflcm.io.dates import unit_name
from fmflcm.io.headings import Heading, group_by_stem, is_unit, split_name, stems_in_style
from fmflcm.io.labels import labels_of, stored_values, with_labels
from fmflcm.io.numbers import as_text, is_missing
from fmflcm.io.times import Spelling
from fmflcm.io.unread import named_like

# About the bytes that a panel takes on its way, for each cell of the long table and for each row.
_CELL_BYTES, _ROW_BYTES = 16, 250


def looks_wide(names: Sequence[str], response: str | None) -> list[str]:
    """Columns that suggest a wide table: the response's, or bare times, or three with years."""
    heading = split_name(response or "")
    stems = {folded(response or ""), folded(heading.stem) if heading else "", ""}
    for stem, group in group_by_stem(names, (), stems).items():
        has_years = len(group) > 2 and all(heading.is_dated for heading in group)
        if len(group) > 1 and (stem in stems or has_years):
            return [heading.column for heading in group]
    return []


def find_variables(
    names: Sequence[str], response: str | None, visits: Sequence[str]
) -> dict[str, str]:
    """The name of each variable that has a column for each time, by its stem.

    The response's columns show how this table writes a time. So beside bmi_w1 and bmi_w2, the
    columns pc1, pc2 and pc3 are three covariates, and not one at three times.
    """

    def repeated(stems: Collection[str]) -> dict[str, list[Heading]]:
        groups = group_by_stem(names, visits, stems)
        return {stem: group for stem, group in groups.items() if len(group) > 1}

    groups = repeated([] if response is None or response in names else [folded(response)])
    if not groups:
        raise InputError(
            f"{option('wide', 'True')} needs columns named by their times, such as 2010 or bmi_w1, "
            f"but they are {listed(names)}. If visits have names, list them in "
            f"{option('time_order')}."
        )
    response = str(response or max(groups.values(), key=len)[0].stem or "value")
    if folded(response) in groups:
        lead = folded(response)
    elif "" in groups or len(groups) == 1:
        lead = min(groups)
        others = set(names) - {heading.column for heading in groups[lead]}
        if len(alike := named_like(response, [name for name in names if name in others])) > 1:
            raise InputError(f"No time could be read in {listed(alike, 4)}.")
    else:
        stems = [group[0].stem for group in groups.values()]
        lead = folded(find_name(response, stems, "response", "variable"))
    if lead:
        groups = repeated({lead, *stems_in_style(names, groups[lead])})
    times = {heading.key for heading in groups[lead]}
    styles = {heading.style for heading in groups[lead] if heading.stem}

    def is_variable(group: list[Heading]) -> bool:
        """Whether it has the response's very times, or some of them as years or in its style."""
        shared = [heading for heading in group if heading.key in times]
        is_alike = any(heading.style in styles or heading.is_dated for heading in shared)
        return is_alike or len(shared) == len(group) == len(times)

    variables = {stem: g[0].stem for stem, g in groups.items() if stem and is_variable(g)}
    variables[lead] = groups[lead][0].stem if lead == folded(response) else response
    return variables


def find_headings(
    names: Sequence[str], time: str, variables: dict[str, str], visits: Sequence[str]
) -> tuple[dict[str, list[Heading]], Spelling]:
    """The columns of the `variables` of `find_variables`, by their stems, and their unit."""
    groups = group_by_stem(names, visits, variables)
    groups = {stem: group for stem, group in groups.items() if stem in variables}
    if not groups:
        raise InputError(f"There is no column '{time}', nor are there the fit's columns by time.")
    spelling = spelling_of(groups, variables)
    for stem, group in groups.items():
        if folded(variables[stem]) == folded(time):
            raise InputError(
                f"The columns {listed((heading.column for heading in group), 4)} hold each "
                f"subject's own '{time}', but {option('wide', 'True')} takes the times from the "
                "names of the columns."
            )
        if not visits:
            _check_signs([heading for heading in group if heading.is_count])
        twice = pd.Index([heading.key for heading in group]).duplicated(keep=False)
        if twice.any():
            columns = [heading.column for heading, same in zip(group, twice, strict=True) if same]
            raise InputError(f"The columns {listed(columns, 2)} have the same time. Keep one.")
    return groups, spelling


def _check_signs(counts: list[Heading]) -> None:
    """Refuse a mark that may be a minus sign: a hyphen, the point that R makes of it, or an m."""
    parted = [heading for heading in counts if heading.before in ("-", ".")]
    marked = parted or [heading for heading in counts if heading.unit == heading.before == "m"]
    times = [float(heading.time) for heading in marked]
    runs_back = len(times) > 1 and min(times) >= 0 and all(a > b for a, b in pairwise(times))
    if runs_back or 0 < len(parted) < len(counts):
        stem, time = marked[0].stem, marked[0].time
        raise InputError(
            f"The '{marked[0].before}' in '{marked[0].column}' may be a minus sign. Name such "
            f"columns as in '{stem}_-{time}' if it is, and as in '{stem}_{time}' if it is not."
        )


def spelling_of(groups: dict[str, list[Heading]], variables: dict[str, str]) -> Spelling:
    """The unit in which the headings count time. For columns such as "Week 4" it is their stem."""
    headings = [
        heading._replace(unit=unit_name(stem))
        if is_unit(stem) and stem != folded(variables[stem])
        else heading
        for stem, group in groups.items()
        for heading in group
    ]
    numbered = [heading for heading in headings if heading.unit and heading.time.strip("0")]
    if unlike := [heading for heading in numbered if heading.unit != numbered[0].unit]:
        raise InputError(
            f"'{numbered[0].column}' and '{unlike[0].column}' count time in different units. "
            f"Rename the columns, or list the times as they are written in {option('time_order')}."
        )
    first = (numbered or [heading for heading in headings if heading.is_count] or headings)[0]
    return Spelling(example=first.column, unit=first.written_unit)


def lengthen(
    frame: pd.DataFrame,
    subject: str,
    time: str,
    groups: dict[str, list[Heading]],
    variables: dict[str, str],
    series: str | None,
    account: list[str],
) -> pd.DataFrame:
    """A row for each subject and time, under the index of the row that it came from.

    `groups` is as `find_headings` gives it. With `series`, there is one variable, and each value of
    that column makes a variable of it. What was done is added to `account`.
    """
    headings = [heading for group in groups.values() for heading in group]
    fixed = frame.drop(columns=[heading.column for heading in headings])
    # Each source is a variable's headings, and for each row of `fixed`, its row of the frame.
    sources = {variables[stem]: (group, np.arange(len(frame))) for stem, group in groups.items()}
    for name, (group, _) in sources.items():
        span = f"{counted(len(group), 'column')}, '{group[0].column}' to '{group[-1].column}'"
        account.append(f"Made long: {f'each {series}' if series else name} from {span}")
    if series is not None:
        if len(groups) > 1:
            raise InputError(
                f"With {option('series')} the table needs one column for each time, but it has "
                f"several variables: {listed(sources)}. Remove the option, or the columns."
            )
        fixed, rows = _spread_series(
            fixed, subject, series, frame[[h.column for h in headings]], account
        )
        sources = {name: (headings, places) for name, places in rows.items()}
    if clash := [name for name in (time, *sources) if name in fixed or time in sources]:
        raise InputError(
            f"Making the table long would add a column '{clash[0]}', and it has one. Choose "
            f"another name in {option('time')} or {option('response')}, or rename that column."
        )

    times = {heading.key: heading.time for heading in headings}
    _check_memory(len(fixed) * len(times), fixed.shape[1] + len(sources))
    long = fixed.iloc[np.repeat(np.arange(len(fixed)), len(times))]
    made = {time: np.tile(list(times.values()), len(fixed)).astype(object)}
    stacks: dict[str, pd.Series] = {}
    for name, (group, places) in sources.items():
        if group[0].column not in stacks:
            stacks[group[0].column] = _stack([frame[heading.column] for heading in group])
        columns = pd.Index([heading.key for heading in group]).get_indexer(list(times))
        # A variable may lack a time, and a subject may lack a series.
        is_absent = (places[:, None] < 0) | (columns < 0)
        cells = np.where(is_absent, -1, places[:, None] + len(frame) * columns).ravel()
        made[name] = stacks[group[0].column].reindex(cells).infer_objects().array
    if repeated := [name for name in fixed if name != subject]:
        account.append(f"The same at every time: {listed(repeated, quote=False)}")
    return pd.concat([long, pd.DataFrame(made, long.index)], axis=1)


def _check_memory(n_rows: int, n_columns: int) -> None:
    need, free = n_rows * (_ROW_BYTES + _CELL_BYTES * n_columns), free_memory()
    if need > free:
        raise InputError(
            f"Made long, the table has {n_rows:,} rows of {n_columns:,} columns, which need about "
            f"{need / 2**30:.1f} GiB, and {free / 2**30:.1f} GiB is free. Remove the columns and "
            f"times that you do not need from the table, or keep fewer rows with {option('where')}."
        )


def _stack(columns: Collection[pd.Series]) -> pd.Series:
    """The columns end to end, with their labels or categories."""
    labels: dict[object, str] = {}
    for column in columns:
        for label in labels_of(column):
            if folded(labels.setdefault(label.stored, label)) != folded(label):
                raise InputError(
                    f"In '{column.name}' the value of '{label}' is that of "
                    f"'{labels[label.stored]}' at another time. Code every time alike."
                )
    if labels:
        return with_labels(pd.concat(map(stored_values, columns), ignore_index=True), labels)
    # An empty column has no say in the type.
    stacked = pd.concat(
        [c.astype(object) if c.isna().all() else c for c in columns], ignore_index=True
    )
    if all(isinstance(column.dtype, pd.CategoricalDtype) for column in columns):
        levels = dict.fromkeys(level for column in columns for level in column.cat.categories)
        return stacked.astype(pd.CategoricalDtype(list(levels)))
    return stacked


def _spread_series(
    keys: pd.DataFrame, subject: str, series: str, values: pd.DataFrame, account: list[str]
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """A row of keys for each subject, and for each series the places of its rows, -1 for none.

    A subject whom other keys repeat stays repeated, for the panel to name those keys.
    """
    names = as_text(keys[series])
    named = (names != "").to_numpy(bool)
    if not is_missing(as_text(_stack([column[~named] for _, column in values.items()]))).all():
        raise InputError(f"Some rows have values but no '{series}'. Fill it in, or remove them.")
    keys, names, places = keys[named], names[named], np.flatnonzero(named)

    def varies(name: str, within: str) -> bool:
        return keys[name].groupby(keys[within], observed=True).nunique(dropna=False).max() > 1

    # A column such as the series' full name or its unit says nothing of the subject.
    of_series = [name for name in keys if varies(name, subject) and not varies(name, series)]
    keys = keys.drop(columns=[series, *of_series])
    # A record is a distinct row of keys, and a series that comes again starts another.
    record = keys.groupby(list(keys), dropna=False, observed=True).ngroup().to_numpy()
    repeat = names.groupby([record, names.to_numpy()]).cumcount().to_numpy()
    record = pd.factorize(record + repeat * len(keys))[0]
    rows = pd.Series(places, [record, names.to_numpy()]).unstack(fill_value=-1)
    account.append(f"Variables from {series}: {listed(names.unique(), 12, quote=False)}")
    if described := [name for name in of_series if name != series]:
        account.append(f"Left out as describing them: {listed(described, quote=False)}")
    first = np.unique(record, return_index=True)[1]
    return keys.iloc[first], {name: rows[name].to_numpy() for name in names.unique()}
