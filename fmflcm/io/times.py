"""Times as the model's numbers, and back."""

from collections.abc import Iterable
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fmflcm._messages import InputError, listed, option
from fmflcm.io import dates
from fmflcm.io.labels import stored_values
from fmflcm.io.numbers import as_text, dotted_twins, is_missing, split_numbers

_EPOCH = pd.Timestamp("1970-01-01")


class Spelling(NamedTuple):
    """How a table wrote its times. A fit stores this, and reads new times by it alone.

    `form` names the form of coded dates, such as "yyyyww". `unit` is the word beside numbered
    times, `baseline` says whether that word stood for 0, and `example` is for messages.
    """

    example: str = ""
    form: str = ""
    unit: str = ""
    baseline: bool = False

    def counts_in(self, unit: str, time_name: str) -> bool:
        """Whether numbers in `unit` are on this scale. Bare numbers are, and the column's name may
        say what the fit's numbers, or its single letter, stood for."""
        name = dates.unit_name(time_name)
        return unit in ("", self.unit) or (name.startswith(unit) and name.startswith(self.unit))

    def refusal(self, written: object, dated: bool) -> InputError:
        """The error for a new time that is `written` in another way."""
        if dated:
            kind, remedy = "dates", "in full, as in 2010-03-31"
        else:
            kind, remedy = "numbers", "as bare numbers in the fit's unit"
        if self.example:
            kind, remedy = f"written like '{self.example}'", f"like that, or {remedy}"
        return InputError(
            f"The fit's times are {kind}, and {_shown(written)} may be on another scale. Write the "
            f"new times {remedy}."
        )


def read_times(
    column: pd.Series,
    dated: bool | None = None,
    notes: list[str] | None = None,
    day_first: bool | None = None,
) -> tuple[np.ndarray, bool, Spelling]:
    """A column as floats, NaN where missing, whether it held dates, and how it wrote them.

    `dated` settles codes such as 201812 and 2007-08. Without it, the guess is added to `notes`.
    """
    column, spelling = _cells(column), Spelling()
    if column.dtype.kind == "m":
        spelling = Spelling(unit="day")
    elif column.dtype.kind != "M":
        notes = [] if notes is None or dated is not None else notes
        column, spelling = _decode(column, dated, day_first, notes)
    return _as_floats(column), column.dtype.kind == "M", spelling


def read_like(
    column: pd.Series, dated: bool, fitted: Spelling, day_first: bool | None = None
) -> pd.Series:
    """New times as numbers or dates, read as the `fitted` ones were. Nothing is guessed here, so a
    time means the same whichever others come with it."""
    column, name = _cells(column), str(column.name)
    if column.dtype.kind == "M" and dated:
        return column
    if column.dtype.kind == "m" and not dated and fitted.counts_in("day", name):
        return pd.Series(_as_floats(column), column.index)
    if column.dtype.kind in "mM":
        raise fitted.refusal(str(column.iloc[0]), dated)
    numbers, words = split_numbers(column)
    if not words:
        column = pd.Series(numbers, column.index)
        if not dated or column.isna().all():
            return column
        cells = column.dropna().unique().tolist()
    elif dated and (parsed := dates.parse_dates(column, day_first, dated)) is not None:
        return parsed
    else:
        cells = list(column[~is_missing(column)].unique())
    if not (meaning := _meaning_like(cells, dated, fitted, name)):
        odd = [cell for cell in cells if not _meaning_like([cell], dated, fitted, name)]
        raise fitted.refusal((odd or cells)[0], dated)
    return column.astype(object).map(meaning)


def _meaning_like(cells: list[Any], dated: bool, fitted: Spelling, name: str) -> dict[Any, Any]:
    if not isinstance(cells[0], str):
        # Eight digits can be nothing but a day, whereas 202001 may be a month or a week.
        return dates.from_digits(cells, fitted.form) or dates.from_digits(cells, "yyyymmdd")
    if dated:
        reading = dates.worded_dates(cells)
        return reading.meaning if reading.form in ("", fitted.form) else {}
    if fitted.unit == dates.SPANS:
        return dates.first_years(cells, sure=True)
    reading = dates.numbered(cells)
    is_known = fitted.counts_in(reading.unit, name) and (
        fitted.baseline or not _has_baseline(cells)
    )
    return reading.meaning if is_known else {}


def _has_baseline(cells: Iterable[object]) -> bool:
    return any(str(cell).lower() in dates.BASELINE for cell in cells)


def _cells(column: pd.Series) -> pd.Series:
    """The column as plain numbers, dates, durations or text."""
    column = stored_values(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind == "O":
        return as_text(column).str.replace(dates.ALIAS, "", regex=True)
    return column


def _as_floats(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "M":
        column = dates.local_clock(pd.to_datetime(column)) - _EPOCH
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    return column.to_numpy(float, na_value=np.nan)


def _decode(
    column: pd.Series, dated: bool | None, day_first: bool | None, notes: list[str]
) -> tuple[pd.Series, Spelling]:
    """Numbers or text as the numbers or dates that they stand for."""
    numbers, words = split_numbers(column)
    if words:
        cells = column
        if (parsed := dates.parse_dates(cells, day_first, dated)) is not None:
            return parsed, Spelling()
        meaning, caution, form, unit = dates.from_text(
            list(cells[~is_missing(cells)].unique()), dated
        )
        if not meaning:
            words = list(dict.fromkeys(words))
            odd = [w for w in words if dates.parse_dates(as_text(pd.Series([w])), True) is None]
            raise InputError(
                f"The times in '{column.name}' must be all of one kind, such as 2010, 2010-03-31, "
                f"2010Q1 or Week 4, but include {listed(odd or words, 3)}. Correct them or, if "
                f"they are the names of visits, list them in {option('time_order')}."
            )
    else:
        cells = pd.Series(numbers)
        distinct = np.unique(numbers[np.isfinite(numbers)])
        meaning, caution, form, unit = dates.from_numbers(distinct, dated, column.name)
        if _spans_a_century(column, distinct):
            caution = "If they are years, so that 00 comes after 99, write them in full."
        if twins := dotted_twins(column):
            raise InputError(
                f"The times {listed(twins)} in '{column.name}' are one number. If they are one "
                "time, write them alike. If not, give all as many decimals, as in 2010.01."
            )
    in_order = sorted(meaning, key=meaning.__getitem__)
    if caution:
        ends = [
            f"{_shown(cell)} as {_shown(meaning[cell])}" for cell in in_order[:1] + in_order[-1:]
        ]
        how = f"were read from {' to '.join(ends)}." if meaning else "were used as plain numbers."
        notes.append(f"The times in '{column.name}' {how} {caution}")
    if not meaning:
        return cells, Spelling()
    example = _shown(in_order[-1]).strip("'")
    return cells.astype(object).map(meaning), Spelling(example, form, unit, _has_baseline(meaning))


def _spans_a_century(column: pd.Series, distinct: np.ndarray) -> bool:
    """Whether the times are written as 96, 98, 00 and 02 are."""
    if (
        column.dtype.kind != "O"
        or len(distinct) < 2
        or not column.str.fullmatch(r"(?:\d\d)?").all()
    ):
        return False
    return bool(distinct[0] < 10 and distinct[-1] >= 90 and np.diff(distinct).max() > 50)


def _shown(time: Any) -> str:
    if isinstance(time, datetime):
        return str(time).removesuffix(" 00:00:00")
    return f"{time:.15g}" if isinstance(time, float) else f"'{time}'"


def encode_times(values: Any, dated: bool, spelling: dict[str, Any] | None = None) -> np.ndarray:
    """Times as floats: numbers as given, dates as days since 1970-01-01."""
    column = pd.Series(values if np.ndim(values) else [values], name="")
    times = _as_floats(read_like(column, dated, Spelling(**spelling or {})))
    if not np.isfinite(times).all():
        raise InputError("Some of the times are missing or infinite. Leave them out.")
    return times
