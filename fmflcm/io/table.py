"""From the table that the user gave to a long one, and the columns that have a role in it."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd

from fmflcm._messages import InputError, as_list, counted, find_name, folded, listed, option
from fmflcm.io import wide
from fmflcm.io.codes import look_alikes, plain_code
from fmflcm.io.covariates import cell_values
from fmflcm.io.dates import date_order, parse_dates
from fmflcm.io.labels import labels_of, stored_values
from fmflcm.io.numbers import as_codes, as_text, dotted_twins, is_missing, split_numbers
from fmflcm.io.times import Spelling, read_times
from fmflcm.io.unread import constant_note, pandas_advice, stray_note
from fmflcm.panel import as_frame


def as_choices(where: Mapping[str, Any] | None) -> dict[str, list[str]]:
    """The values to keep in each column, as text."""
    if not isinstance(where, Mapping | None):
        raise InputError("where takes columns and their values, as in {'unit': 'EUR'}.")
    return {str(name): as_codes(values) for name, values in (where or {}).items()}


def visit_times(time_order: Sequence[object] | Mapping[Any, float] | None) -> dict[str, float]:
    """Each named visit's time, which is its place from 1 unless a time is given."""
    names = [] if time_order is None else as_codes(time_order)
    times = np.arange(1.0, len(names) + 1)
    if isinstance(time_order, Mapping):
        times = split_numbers(pd.Series(list(time_order.values()), dtype=object))[0]
    n_distinct = min(len(set(map(folded, names))), len(set(times[np.isfinite(times)])))
    if n_distinct < len(names):
        raise InputError(
            f"{option('time_order')} needs each visit once, and if it gives times, a different "
            "number for each."
        )
    return dict(zip(names, times.tolist(), strict=True))


def _without_midnight(text: pd.Series) -> pd.Series:
    """Text in which a date is written as it would be typed."""
    return text.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", r"\1", regex=True)


class Table:
    """A table on its way to one row for each subject and time.

    The index of `frame` numbers the user's rows from 0 throughout, so that a message can name them.
    `roles` has the column of the subject, the time and so on: as given, until `find_roles` has
    run. Each step adds its warnings to `notes`, what it did to `account`, and what new rows would
    need to be read in the same way to `reading`.
    """

    def __init__(
        self,
        table: Any,
        roles: Mapping[str, Any],
        missing: Iterable[object],
        dated: bool | None,
        day_first: bool | None,
    ) -> None:
        frame = as_frame(table)
        if frame.empty:
            raise InputError("The table has no data. It needs a row for each subject and time.")
        roles = {k: v for k, v in roles.items() if v is not None or k in ("subject", "time")}
        for role, name in roles.items():
            if not np.isscalar(name) and not isinstance(name, tuple):
                raise InputError(
                    f"{option(role)} takes the name of a column, not a {type(name).__name__}. Put "
                    "the values in one column of the table, and give its name."
                )
        self.roles = {role: str(name) for role, name in roles.items()}
        self.missing, self.dated = as_codes(missing), dated
        self.categorical: list[str] = []
        self.notes: list[str] = []
        self.account: list[str] = []
        self.left_out: list[str] = []
        self._constant: list[str] = []
        # How the names of a wide table's columns wrote the times.
        self.headings: Spelling | None = None
        # `read_table` leaves word of the options that its cells no longer show.
        self.reading: dict[str, Any] = deepcopy(frame.attrs.get("fmflcm", {}))
        self.reading["missing"] = [*dict.fromkeys(self.reading.get("missing", []) + self.missing)]
        if day_first is not None:
            self.reading["day_first"] = day_first

        keys = (roles["subject"], roles["time"])
        if indexed := [name for name in frame.index.names if name in keys and name not in frame]:
            frame = frame.reset_index(indexed)
        self.frame = frame.copy(deep=False)
        names = frame.columns
        if isinstance(names, pd.MultiIndex) and not isinstance(roles["subject"], tuple):
            # A pivot of several variables names a column by the variable and the time.
            names = ["_".join(str(part) for part in name if part != "") for name in names]
        self.frame.columns = pd.Index([str(name).strip() for name in names])
        self.frame.index, self.frame.attrs = pd.RangeIndex(len(frame)), {}

    def find(self, name: object, argument: str) -> str:
        """The column that a name in `argument` means."""
        return find_name(str(name), list(self.frame.columns), argument)

    def present(self, names: Iterable[object]) -> list[str]:
        """The columns for those of `names` that the table has."""
        spelling = {folded(name): name for name in self.frame}
        return [spelling[folded(name)] for name in names if folded(name) in spelling]

    def values(self, name: str) -> pd.Series:
        """A column's numbers or text, with NaN where it is missing."""
        return cell_values(self.frame[name], self.missing, name in self.categorical)

    def note_codes(self, name: str) -> None:
        """Remember a column of codes that new rows must not give as numbers."""
        if dotted_twins(self.frame[name]):
            self.reading["dotted"] = sorted({*self.reading.get("dotted", ()), name})

    def select(self, choices: dict[str, list[str]], inherited: Collection[str] = ()) -> None:
        """Keep the rows with a chosen value in each column. A label or its value will do.

        Of the values that a column has `inherited` from a fit, new rows need only one.
        """
        self.reading["where"] = choices
        for name, values in choices.items():
            column = self.frame[self.find(name, "where")]
            self.note_codes(str(column.name))
            text, stored = (_without_midnight(as_text(c)) for c in (column, stored_values(column)))
            known = [*dict.fromkeys([*text.unique(), *stored.unique()])]
            values = [self._as_cell(value, column) for value in values]
            if name in inherited:
                present = set(map(folded, known))
                if not (found := [value for value in values if folded(value) in present]):
                    raise InputError(
                        f"The fit kept only the rows whose '{name}' is {listed(values)}, and no "
                        f"new row is such a one. To predict others, choose them with "
                        f"{option('where')}, as in '{name}={known[0]}'."
                    )
                values = found
            chosen = [find_name(value, known, "where", "value") for value in values]
            codes = set(map(plain_code, chosen))
            if len(alike := [value for value in known if plain_code(value) in codes]) > len(
                {*chosen}
            ):
                self.notes += look_alikes(column.name, alike, "values")
            kept = (text.isin(chosen) | stored.isin(chosen)).to_numpy(bool)
            if not kept.all():
                self.left_out.append(
                    f"Rows left out because {column.name} is not {' or '.join(chosen)}: "
                    f"{(~kept).sum():,} of {len(kept):,}"
                )
                self.frame = self.frame[kept]
        self.account += self.left_out

    def _as_cell(self, value: str, column: pd.Series) -> str:
        """A value as the column shows it, since a date may be typed in many ways."""
        cell = as_text(pd.Series([value], name=column.name))
        if column.dtype.kind == "M":
            date = parse_dates(cell, self.reading.get("day_first"), dated=True)
            cell = cell if date is None else as_text(date)
        return str(_without_midnight(cell)[0])

    def lengthen(
        self,
        series: str | None,
        visits: list[str],
        variables: dict[str, str] | None = None,
        response: str | None = None,
    ) -> None:
        """Make a wide table long. A fit may give its `variables` and its `response`."""
        if len(repeated := self.frame.columns[self.frame.columns.duplicated()]):
            raise InputError(
                f"More than one column is named '{repeated[0]}'. Rename or remove the extras."
            )
        subject, time = self.find(self.roles["subject"], "subject"), self.roles["time"]
        if series is not None:
            series = self.find(series, "series")
            self.notes += look_alikes(series, as_text(self.frame[series]).unique(), "variables")
        names = [name for name in self.frame if name not in (subject, series)]
        response = response or self.roles.get("response")
        try:
            variables = variables or wide.find_variables(names, response, visits)
            groups, self.headings = wide.find_headings(names, time, variables, visits)
            headings = [heading for group in groups.values() for heading in group]
            if "response" in self.roles and not visits:
                # An unreadable time is a fault of the columns' names, and so needs their advice.
                cells = pd.Series([heading.time for heading in headings], name=time)
                read_times(cells, self.dated, day_first=self.reading.get("day_first"))
        except InputError as error:
            advice = pandas_advice(names, subject, time, response or "value")
            raise InputError(f"{error} {advice}") from None
        used = {heading.column for heading in headings}
        for stem, group in groups.items():
            if series or folded(variables[stem]) == folded(response):
                others = [name for name in names if name not in used]
                self.notes += stray_note(stem, variables[stem], group[-1].column, others)
        self.frame = wide.lengthen(
            self.frame, subject, time, groups, variables, series, self.account
        )
        self.reading |= {"variables": variables, "series": series}
        self._constant = [name for name in names if name not in used]

    def refuse_wide(self, response: str | None) -> None:
        time = self.roles["time"]
        if not self.present([time]) and (columns := wide.looks_wide(list(self.frame), response)):
            raise InputError(
                f"There is no column '{time}', and the table looks wide, with a column for each "
                f"time: {listed(columns, 3)}. If it is, add {option('wide', 'True')}."
            )

    def find_roles(self, categorical: Iterable[str]) -> None:
        """Find the columns of the long table, and note how it writes dates and labels."""
        self.refuse_wide(self.roles.get("response"))
        self.roles = {role: self.find(name, role) for role, name in self.roles.items()}
        if len(set(self.roles.values())) < len(self.roles):
            raise InputError(f"Give different columns to {', '.join(map(option, self.roles))}.")
        self.categorical = [self.find(name, "categorical") for name in as_list(categorical)]
        self.reading["categorical"] = self.categorical
        for name in (self.roles["subject"], *self.categorical):
            self.note_codes(name)
        if self.reading.get("day_first") is None:
            self.reading["day_first"] = date_order(self.frame[self.roles["time"]])
        self.reading["labels"] = {
            name: [[np.asarray(label.stored).item(), str(label)] for label in labels]
            for name, column in self.frame.items()
            if name not in self.roles.values() and (labels := labels_of(column))
        }

    def order_visits(self, visits: dict[str, float]) -> None:
        """Put each named visit's time in place of its name."""
        name = self.roles["time"]
        self.note_codes(name)
        text = _without_midnight(as_text(self.frame[name]))
        names = _without_midnight(as_text(pd.Series(list(visits))))
        by_name = dict(zip(map(folded, names), visits.values(), strict=True))
        times = text.astype(object).map({cell: by_name.get(folded(cell)) for cell in text.unique()})
        is_unlisted = times.isna().to_numpy() & ~is_missing(text, self.missing)
        if is_unlisted.any():
            raise InputError(
                f"'{name}' has {listed(text[is_unlisted].unique())}, which {option('time_order')} "
                f"does not list: it has {listed(visits, 20)}. List every visit, or choose some "
                f"with {option('where')}."
            )
        sizes = {visit: counted((times == time).sum(), "row") for visit, time in visits.items()}
        shown = (f"{visit} = {time:g} ({sizes[visit]})" for visit, time in visits.items())
        self.account.append(f"Visits: {', '.join(shown)}")
        self.reading["visits"] = visits
        self.reading["stored_visits"] = bool(labels_of(self.frame[name]))
        self.frame = self.frame.assign(**{name: times.to_numpy(float)})

    def default_covariates(self) -> list[str]:
        """The columns with no role, but for the keys and names that a published table repeats."""
        chosen = [name for name, values in self.reading["where"].items() if len(values) == 1]
        taken = {*self.roles.values(), *self.present(chosen)}
        names = [name for name in self.frame if name not in taken]
        if self.headings is None:
            return names
        if aliases := list(filter(self._names_subject, names)):
            self.account.append(f"Left out as naming the subject: {listed(aliases, quote=False)}")
            names = [name for name in names if name not in aliases]
        constant = [name for name in names if name in self._constant]
        variables = [name for name in names if name not in self._constant]
        visits = list(self.reading.get("visits", ()))
        self.notes += constant_note(constant, variables, visits, self.headings.example)
        return names

    def _names_subject(self, name: str) -> bool:
        """Whether a column is text with a value for each subject, as a country's name is."""
        if name in self.categorical or self.values(name).dtype.kind == "f":
            return False
        pairs = self.frame[[self.roles["subject"], name]].dropna().drop_duplicates()
        return len(pairs) > 2 and bool((pairs.nunique() == len(pairs)).all())
