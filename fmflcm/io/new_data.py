"""Reading new rows as those of a fitted panel were read."""

import re
import warnings
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from fmflcm._messages import FMFLCMWarning, InputError, folded, listed, option
from fmflcm.io.dates import SPANS
from fmflcm.io.duplicates import merge_repeats
from fmflcm.io.gaps import complete_rows
from fmflcm.io.headings import group_by_stem
from fmflcm.io.labels import relabelled
from fmflcm.io.numbers import as_codes, split_numbers
from fmflcm.io.rows import Rows, answered, without_missing
from fmflcm.io.table import Table, as_choices, visit_times
from fmflcm.io.times import Spelling, read_like, read_times
from fmflcm.io.wide import spelling_of
from fmflcm.panel import Panel, as_frame, decode_times


def spelling(fitted: Panel) -> Spelling:
    """How the panel's times were written. Formats 1 and 2 do not say, and so allow no codes."""
    return Spelling(**fitted._reading.get("time", {}))


def from_format_3(reading: dict[str, Any], times: np.ndarray, dated: bool) -> dict[str, Any]:
    """The entries that format 3 lacks. It kept some of the times as they were typed, and its
    account quotes the first and last column of each variable of a wide table."""
    cells, typed, has_signs = pd.Series(reading.get("times", []), dtype=object), Spelling(), False
    if len(cells):
        again, _, typed = read_times(cells, dated, None, reading.get("day_first"))
        has_signs = bool((again < 0).any())
    if "variables" in reading and "visits" not in reading:
        account, variables = "\n".join(reading["account"]), reading["variables"]
        ends = chain(*re.findall(r"'(.+?)' to '(.+)'$", account, re.MULTILINE))
        groups = group_by_stem(list(ends), (), variables)
        if groups := {stem: groups[stem] for stem in variables if stem in groups}:
            wide = spelling_of(groups, variables)
            typed = typed._replace(example=wide.example, unit=typed.unit or wide.unit)
            has_signs |= any(h.time.startswith("-") for h in chain(*groups.values()))
    return {"time": typed._asdict(), "signs_lost": has_signs and bool(times.min() >= 0)}


def file_options(fitted: Panel, missing: Iterable[object] = ()) -> dict[str, Any]:
    """The options of `read_file` that say what cells mean, and so hold for a new file too."""
    reading = fitted._reading
    options = {name: reading.get(name) for name in ("day_first", "decimal")}
    codes = [fitted.subject_name, *reading.get("dotted", ())]
    # On its own, the span 2006-08 would be read as a month.
    codes += [fitted.time_name] * (spelling(fitted).unit == SPANS)
    options |= {"codes": codes, "time": fitted.time_name}
    return options | {"missing": [*reading.get("missing", ()), *as_codes(missing)]}


def as_long(
    data: Any,
    fitted: Panel,
    *,
    missing: Iterable[object] = (),
    wide: bool = False,
    series: str | None = None,
    where: Mapping[str, Any] | None = None,
    time_order: Any = None,
) -> Table:
    """The chosen rows, made long if that is asked for, or if the fit's were and these are not."""
    before, roles = fitted._reading, {"subject": fitted.subject_name, "time": fitted.time_name}
    codes = file_options(fitted, missing)["missing"]
    table = Table(data, roles, codes, fitted.dated, day_first=None)
    # What `read_table` was told of the new file comes first.
    table.reading.setdefault("day_first", before.get("day_first"))
    table.reading["ordinary"] = {role: [*kept] for role, kept in before.get("ordinary", {}).items()}
    for name in table.present(before.get("dotted", ())):
        if table.frame[name].dtype.kind == "f":
            raise InputError(
                f"The fit's '{name}' held codes that differ only as text, as 1.1 and 1.10 do, but "
                f"here it holds numbers. Read it as text, with read_table's {option('text')}."
            )
    given = as_choices(where)
    inherited = {
        name: values
        for name, values in before.get("where", {}).items()
        if table.present([name]) and folded(name) not in map(folded, given)
    }
    table.select(inherited | given, inherited)
    if wide or series or ("variables" in before and not table.present([fitted.time_name])):
        # The fit says what the variables are, so that one new time is enough.
        names = [str(fitted.response_name), *before.get("covariates", ())]
        variables = {"": names[0]} | before.get("variables", {folded(n): n for n in names})
        if series is None and before.get("series") and table.present([before["series"]]):
            series = before["series"]
        table.lengthen(series, list(_visits(fitted, time_order)), variables, names[0])
    table.refuse_wide(fitted.response_name)
    return table


def as_fitted(
    data: Any,
    fitted: Panel,
    used: Iterable[str],
    *,
    average_repeats: bool | None = None,
    drop_incomplete: bool | None = None,
    **layout: Any,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The new rows as a long table under their own index, and the options that
    `Panel.from_frame` needs for it.

    Only the covariates in the columns `used` must be complete, and agree between repeats. `layout`
    is for `as_long`. Whatever is not given is as in the fit, and any codes for a missing value are
    added to the fit's.
    """
    data, before = as_frame(data), fitted._reading
    table = as_long(data, fitted, **layout)
    if before.get("has_decimal_comma") and (doubtful := table.reading.get("assumed_point")):
        table.notes.append(
            f"The decimal mark in {listed(doubtful)} was taken to be a point, but the fitted file "
            f"had a comma. If this file has too, read it with {option('decimal')}."
        )
    for name, pairs in before.get("labels", {}).items():
        if table.present([name]):
            name = table.find(name, "covariates")
            table.frame[name] = relabelled(table.frame[name], dict(pairs))
    # If the subject or the time is absent, the prediction names all the absent columns at once.
    if len(table.present(table.roles.values())) == 2:
        table.find_roles(table.present(before.get("categorical", ())))
        _read_times(table, fitted, _visits(fitted, layout.get("time_order")))
        covariates = table.present(used)
        if before.get("average_repeats") if average_repeats is None else average_repeats:
            merge_repeats(table, Rows(table, answered(table)), covariates)
        if "complete" in before if drop_incomplete is None else drop_incomplete:
            of_subjects = table.present(before.get("complete", ()))
            table.frame = table.frame[
                complete_rows(table, answered(table), covariates, of_subjects)
            ]
    for note in [*(f"{line}." for line in table.left_out), *table.notes]:
        warnings.warn(note, FMFLCMWarning, stacklevel=4)
    frame = table.frame.set_axis(data.index[table.frame.index])
    frame.attrs = {"fmflcm": {"ordinary": table.reading["ordinary"]}}
    return frame, {
        "subject": fitted.subject_name,
        "time": fitted.time_name,
        "levels": fitted.levels,
        "dated": fitted.dated,
        "day_first": table.reading.get("day_first"),
        "missing": table.missing,
        "log_response": fitted.log_response,
        "power": fitted.power,
        "family": fitted.family,
    }


def _read_times(table: Table, fitted: Panel, visits: dict[str, float]) -> None:
    """Put the times on the fit's scale in place of those that were written."""
    column, written = without_missing(table, "time"), spelling(fitted)
    is_numeric = not split_numbers(column)[1]
    if visits and not (is_numeric and _numbers_are_times(fitted, visits)):
        table.order_visits(visits)
    else:
        if table.headings and not written.counts_in(table.headings.unit, fitted.time_name):
            if written.unit or "variables" in fitted._reading:
                raise written.refusal(table.headings.example, fitted.dated)
            table.notes.append(
                f"The number in '{table.headings.example}' was taken to be in the unit of the "
                f"fit's '{fitted.time_name}'. If it is in another, convert it."
            )
        day_first = table.reading["day_first"]
        table.frame[column.name] = read_like(column, fitted.dated, written, day_first).array
        if (
            fitted._reading.get("signs_lost")
            and not fitted.dated
            and table.frame[column.name].min() < 0
        ):
            raise InputError(
                f"An earlier release saved this result, and read times such as '{written.example}' "
                "without their minus signs, so its curves may run backwards. Repeat the fit."
            )
    # What was missing has been taken out, so every number that is left is a time.
    codes = split_numbers(pd.Series(table.missing, dtype=object))[0]
    table.reading["ordinary"]["time"] = codes.tolist()


def _numbers_are_times(fitted: Panel, visits: dict[str, float]) -> bool:
    """Whether a bare number can only be a time. Among BL, 1 and 2, or BL, V1 and V2, it cannot."""
    numbers = (
        (float(number), time)
        for name, time in visits.items()
        for number in re.findall(r"-?\d+(?:\.\d+)?", name)
    )
    return not fitted._reading.get("stored_visits") and all(a == b for a, b in numbers)


def check_times(fitted: Panel, rows: Panel) -> None:
    """Refuse a panel that the user built, if its times were read in another way than the fit's."""
    before, now = spelling(fitted), spelling(rows)
    other_unit = before.unit and not before.counts_in(now.unit, fitted.time_name)
    other_form = before.form and now.form not in ("", "yyyymmdd", before.form)
    if rows.dated != fitted.dated or other_unit or other_form:
        raise before.refusal(now.example or decode_times(rows.time, rows.dated)[0], fitted.dated)
    visits = _visits(fitted, rows._reading.get("visits"))
    if "visits" not in rows._reading and not _numbers_are_times(fitted, visits):
        raise InputError(
            f"The fit's times were the visits {listed(visits, 20)}. Build the panel with "
            f"time_order={visits}, or pass the DataFrame itself."
        )


def _visits(fitted: Panel, time_order: Any) -> dict[str, float]:
    """The fit's named visits, and any that `time_order` adds to them."""
    before, given = fitted._reading.get("visits", {}), visit_times(time_order)
    times = {folded(name): time for name, time in before.items()}
    if moved := [name for name, time in given.items() if times.get(folded(name), time) != time]:
        raise InputError(
            f"{option('time_order')} moves {listed(moved)} from its time in the fit. List the "
            f"fit's visits first, and in their order: {listed(before, 20)}."
        )
    return visit_times(before | {n: t for n, t in given.items() if folded(n) not in times})
