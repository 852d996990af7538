"""The ways in which times are written: 31/03/2010, 201812, 2010Q1, Nov-19, 2007-08, Visit 1.

A month, quarter or week stands for its first day, and a span of years for its first year. Each
reading gives what every distinct cell means, or nothing.
"""

import re
import warnings
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dateutil import parser

from fmflcm._messages import InputError, option
from fmflcm.io.numbers import as_text, is_missing


class Reading(NamedTuple):
    """The `meaning` of each cell, a `caution` if that was a guess, and what had to be settled: the
    `form` of coded dates, or the `unit` of numbered times."""

    meaning: dict[Any, Any]
    caution: str = ""
    form: str = ""
    unit: str = ""


# Saved results hold these names, and those of the forms of digits below.
SHORT_YEARS, SERIAL, SPANS = "two-digit years", "serial", "span of years"
BASELINE = ("baseline", "bl")
_UNITS = {"yr": "year", "mo": "month", "wk": "week", "hr": "hour", "min": "minute"}

_AS_DATES = "dated=True (--dated)"
_AS_NUMBERS = "If they are plain numbers, say so with dated=False (--no-dated)."
_MAY_BE_MONTHS = f"They seem to be spans of years. If they are months, give {_AS_DATES}."
_YEAR = r"(?P<year>(?:1[89]|20)\d\d)"
_NAME = r"(?P<name>jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_GAP = "[-/:_ ]?"
_PARTS = [
    r"q(?P<quarter>[1-4])",
    r"m(?P<month>\d\d?)",
    r"wk?(?P<week>\d\d?)",
    r"[hs](?P<half>[12])",
]
_WEEKDAY = "(?:[a-z]+,? )?"
_CLOCK = r"(?:,?[ T]\d{1,2}:\d\d.*)?"
_YEAR_LAST = re.compile(rf"(\d\d?)[./-] ?(\d\d?)(?:[./]\d\d|[./-] ?\d{{4}}){_CLOCK}")
# Days and months that dateutil reads, and that have only one reading.
_CALENDAR = [
    rf"\d{{4}}[./-]\d\d?[./-]\d\d?{_CLOCK}",
    r"\d{4}[/-](?:0[1-9]|1[0-2])|\d\d?/\d{4}",
    rf"{_WEEKDAY}\d\d?[a-z.]*[ -]?{_NAME},?[ -]?\d\d(?:\d\d)?{_CLOCK}",
    rf"{_WEEKDAY}{_NAME}(?: \d\d?[a-z]*)?,?[ -]\d{{4}}{_CLOCK}",
]
_WORDED = [
    *(f"{_YEAR}{_GAP}{part}" for part in (*_PARTS, _NAME)),
    *(f"{part}{_GAP}{_YEAR}" for part in (*_PARTS, _NAME, "(?P<quarter>[1-4])q")),
    f"(?P<month>\\d\\d?)[-.]{_YEAR}",
    f"{_YEAR}[-/](?P<month>\\d\\d?)",
]
_SHORT = [
    rf"{part}[-/ ']{{0,2}}(?P<short>\d\d)" for part in (_NAME, _PARTS[0], "(?P<quarter>[1-4])q")
]
_DAY = r"(?P<month>\d\d)(?P<day>\d\d)"
_DIGITS = {
    "yyyymm": rf"{_YEAR}(?P<month>\d\d)",
    "yyyymmdd": rf"{_YEAR}{_DAY}(?:(?P<hour>\d\d)(?P<minute>\d\d)?(?P<second>\d\d)?)?",
}
# Plain numbers take these forms more easily, so they count only if they run over a new year.
_DIGITS_OVER_YEARS = {
    "yyyyq": rf"{_YEAR}(?P<quarter>[1-4])",
    "yyyy.q": rf"{_YEAR}\.(?P<quarter>[1-4])",
    "yyyy.mm": rf"{_YEAR}\.(?P<month>0[1-9]|1[0-2])",
    "yyyyww": rf"{_YEAR}(?P<week>\d\d)",
    "yyyyddd": rf"{_YEAR}(?P<of_year>[0-3]\d\d)",
}
_DIGITS_IN_DOUBT = [
    rf"(?P<month>\d\d?){_YEAR}",
    rf"(?P<day>\d\d?)(?P<month>\d\d){_YEAR}",
    rf"(?P<month>\d\d?)(?P<day>\d\d){_YEAR}",
    rf"(?P<short>\d\d){_DAY}",
]
_SPAN = rf"{_YEAR} ?(?:[-–—/_]|to) ?(?P<end>(?:\d\d)?\d\d)"
# The World Bank repeats each time as a code, as in "2010 [YR2010]".
ALIAS = r" \[YR\w+\]$"
# A spreadsheet counts days from here. The range is that of 1970 to 2059.
_SHEET_EPOCH, _SHEET_DAYS = datetime(1899, 12, 30), (25_569, 58_440)


def _any_of(*forms: str) -> str:
    return re.sub(r"\((\?P<\w+>|(?!\?))", "(?:", "|".join(forms))


_DATE = re.compile(_any_of(_YEAR_LAST.pattern, *_CALENDAR), re.IGNORECASE)
# Every form but a bare number, for finding the time in the name of a column.
# There a word beside a date is a variable and no weekday, and "married" is not March.
PERIOD = _any_of(_DATE.pattern, *_WORDED, *_SHORT, _SPAN).replace(_WEEKDAY, "")
PERIOD = PERIOD.replace("dec)[a-z]*", "dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?")


def parse_dates(
    text: pd.Series, day_first: bool | None = None, dated: bool | None = None
) -> pd.Series | None:
    """Text as dates, or None if some of it is neither a date nor missing.

    A column such as 2007-08, 2008-09 holds spans of years, and not months, unless `dated`.
    """
    cells = list(text[~is_missing(text)].unique())
    if not cells or not all(map(_DATE.fullmatch, cells)):
        return None
    if not dated and first_years(cells, sure=dated is False):
        return None
    day_first = date_order(text) if day_first is None else day_first
    dates = {}
    for cell in cells:
        if year_last := _YEAR_LAST.fullmatch(cell):
            _check_order(year_last, day_first, text.name)
        try:
            with warnings.catch_warnings(action="ignore", category=parser.UnknownTimezoneWarning):
                swap = bool(day_first and year_last)
                dates[cell] = parser.parse(cell, default=datetime(1970, 1, 1), dayfirst=swap)
        except (ValueError, OverflowError):
            return None
        if not re.search(r"\d{4}", cell):
            dates[cell] = dates[cell].replace(full_year(dates[cell].year % 100))
    clock = pd.Series([date.replace(tzinfo=None) for date in dates.values()], list(dates))
    instants = pd.to_datetime(pd.Series(dates, dtype=object), utc=True)
    return text.astype(object).map(local_clock(instants, clock))


def date_order(column: pd.Series) -> bool | None:
    """Whether text dates such as 13/01/2010 show that the day comes first. None if none shows."""
    if column.dtype.kind != "O":
        return None
    dates = [date for cell in as_text(column).unique() if (date := _YEAR_LAST.fullmatch(cell))]
    if any(int(date[1]) > 12 for date in dates):
        return True
    return False if any(int(date[2]) > 12 for date in dates) else None


def _check_order(date: re.Match[str], day_first: bool | None, name: object) -> None:
    if day_first is None and int(date[1]) != int(date[2]):
        raise InputError(
            f"In column '{name}', '{date[0]}' may have its day or its month first. Say which "
            "with day_first=True or False (--day-first or --no-day-first)."
        )
    # dateutil would swap the day and the month of this one cell without a word.
    if int(date[2 if day_first else 1]) > 12:
        raise InputError(
            f"Column '{name}' has the date '{date[0]}', which cannot have its "
            f"{'day' if day_first else 'month'} first. Write all dates one way, or change "
            f"{option('day_first')}."
        )


def local_clock(instants: pd.Series, clock: pd.Series | None = None) -> pd.Series:
    """Times with a zone as the clocks there showed them, so that each keeps its own date."""
    clock = instants.dt.tz_localize(None) if clock is None else clock
    if clock.nunique() < instants.nunique():
        # An hour came twice as the clocks went back, so all times keep to winter time.
        universal = instants.dt.tz_convert(None)
        return universal + (clock - universal).min()
    return clock


def full_year(short: int) -> int:
    """The latest year with these two digits that is not over ten years ahead."""
    last = datetime.now().year + 10
    return last - (last - short) % 100


def _first_day(found: dict[str, str]) -> datetime:
    name = found.pop("name", "")
    parts = {key: int(digits) for key, digits in found.items() if digits}
    year = parts.pop("year", None) or full_year(parts.pop("short"))
    if "week" in parts:
        return datetime.fromisocalendar(year, parts["week"], 1)
    if "of_year" in parts:
        return datetime.strptime(f"{year} {parts['of_year']}", "%Y %j")
    month = 1 + 3 * (parts.pop("quarter", 1) - 1) + 6 * (parts.pop("half", 1) - 1)
    month += "janfebmaraprmayjunjulaugsepoctnovdec".index(name) // 3
    return datetime(year, **{"month": month, "day": 1, **parts})  # type: ignore[arg-type]


def _dates(cells: list[Any], forms: list[str], spell: Callable[[Any], str] = str.lower) -> dict:
    """The cells as dates, by the first form that all of them have."""
    for form in forms:
        dates = {}
        for cell in cells:
            try:
                found = re.fullmatch(form, spell(cell))
                dates[cell] = _first_day(found.groupdict())  # type: ignore[union-attr]
            except (AttributeError, ValueError):  # It has not this form, or there is no such day.
                break
        else:
            return dates
    return {}


def first_years(cells: list[str], sure: bool) -> dict[str, float]:
    """Spans such as 2007-08 or 2008-2010. Unless `sure`, those that may be months are not."""
    form = f"(?:[A-Za-z]+ ?)?{_SPAN}"
    years, lengths, like_months = {}, set(), True
    for cell in cells:
        if not (found := re.fullmatch(form, cell)):
            return {}
        start, end = int(found["year"]), int(found["end"])
        years[cell] = float(start)
        lengths.add(end - start if end > 99 else (end - start) % 100)
        like_months &= 1 <= end <= 12
    # As months, spans of one length would lie 13 months apart, which nobody plans.
    in_step = lengths == {1} or (len(lengths) == 1 and len(cells) > 2)
    is_spans = all(0 < length <= 20 for length in lengths) and (sure or in_step or not like_months)
    return years if is_spans else {}


def plain_minus(text: str) -> str:
    """Text with a hyphen for the minus sign of a typesetter, and for a dash before a digit."""
    return re.sub(r"−|(?<!\d)–(?=\d)", "-", text)


def unit_name(word: str) -> str:
    """One name for "Weeks", "week_" and "wk". A single letter may mean several units, and stays."""
    word = word.lower().strip("_. ")
    word = word.removesuffix("s") or word
    return _UNITS.get(word, word)


def numbered(cells: list[str]) -> Reading:
    """Numbers under one word, as in "Week 4" or "6 months". A baseline is 0."""
    form = r"""
        (?P<before> [^\W\d]\D*? )??
        (?P<number> (?: ^- | (?<=[ _])- )? \d+ (?:\.\d+)? )    # the hyphen of V-1 is no sign
        [ ]? (?P<after> [^\W\d]* )
    """
    numbers, wordings = {}, set()
    for cell in cells:
        if found := re.fullmatch(form, plain_minus(cell), re.VERBOSE):
            numbers[cell] = float(found["number"])
            wordings.add((unit_name(found["before"] or ""), unit_name(found["after"])))
        elif cell.lower() not in BASELINE:
            return Reading({})
    # FY99 comes before FY00, and M201812 is no count.
    values = set(numbers.values())
    wraps = 99 in values and any(re.search(r"\D00$", cell) for cell in cells)
    is_code = wraps or max(values, default=0) > 1e5
    if len(wordings) > 1 or is_code:
        return Reading({})
    if len(numbers) < len(cells) and not 0 < min(values, default=1) < 1000:
        return Reading({})
    caution = "The curves take these numbers as the distances between the times."
    unit = " ".join(min(wordings, default=())).strip()
    return Reading(dict.fromkeys(cells, 0.0) | numbers, caution, unit=unit)


def worded_dates(cells: list[str]) -> Reading:
    """Dates such as 2010Q1 or Nov-19."""
    if dates := _dates(cells, _WORDED):
        return Reading(dates)
    caution = "If the two digits are not those years, write the dates in full."
    return Reading(_dates(cells, _SHORT), caution, SHORT_YEARS)


def from_text(cells: list[str], dated: bool | None) -> Reading:
    """What the distinct cells of a column of text mean."""
    if not dated and (years := first_years(cells, sure=dated is False)):
        return Reading(years, _MAY_BE_MONTHS, unit=SPANS)
    dates = worded_dates(cells)
    return dates if dates.meaning else numbered(cells)


def from_digits(numbers: list[float], form: str) -> dict[float, datetime]:
    """Numbers as dates of the named form, or nothing if any is not of that form."""
    if form == SERIAL:
        if not all(0 < day < 100_000 for day in numbers):
            return {}
        return {day: _SHEET_EPOCH + timedelta(seconds=round(day * 86_400)) for day in numbers}
    decimals = len(form.partition(".")[2])
    pattern = (_DIGITS | _DIGITS_OVER_YEARS).get(form)
    if pattern is None or any(round(number, decimals) != number for number in numbers):
        return {}
    return _dates(numbers, [pattern], f"{{:.{decimals}f}}".format)


def from_numbers(numbers: np.ndarray, dated: bool | None, name: object) -> Reading:
    """What the distinct, sorted numbers of a column mean, if they are codes."""
    if dated is False or not len(numbers) or numbers[0] < 1800:
        return Reading({})
    cells, whole = numbers.tolist(), not (numbers % 1).any()
    # 2010.1 is a first quarter among tenths, and October among hundredths.
    digits = 0 if whole else next((n for n in (1, 2) if (numbers.round(n) == numbers).all()), 6)
    spell = f"{{:.{digits}f}}".format
    spans = [f"{text[:4]}-{text[4:]}" for text in map(spell, cells)]
    in_step = len(cells) > 2 and set(np.diff(numbers) % (101 if numbers[0] < 1e6 else 10001)) == {0}
    if not dated and in_step and first_years(spans, sure=False):
        # 200708, 200809 and so on rise in even steps, and so serve as they are.
        return Reading({}, _MAY_BE_MONTHS)
    # 201101, 201102 and so on are months, though they could be days of November 2020.
    plain = dated or (len(set(numbers % 100)) > 1 and _dates(cells, [*_DIGITS.values()], spell))
    is_long = len(cells) > 2 and numbers[-1] > 1e5
    if not plain and is_long and _dates(cells, _DIGITS_IN_DOUBT, spell):
        raise InputError(
            f"The times in '{name}', such as {spell(cells[0])}, look like dates written as digits. "
            f"Write them year first and in full, as in 2010-03-31. {_AS_NUMBERS}"
        )
    several = dated or (len(cells) > 2 and spell(cells[0])[:4] != spell(cells[-1])[:4])
    for form in _DIGITS | (_DIGITS_OVER_YEARS if several else {}):
        if len(form.partition(".")[2]) == digits and (dates := from_digits(cells, form)):
            return Reading(dates, _AS_NUMBERS, form)
    if _SHEET_DAYS[0] <= numbers[0] and numbers[-1] <= _SHEET_DAYS[1]:
        dates = from_digits(cells, SERIAL)
        caution = (
            f"They look like a spreadsheet's serial dates, with {cells[0]:g} for "
            f"{dates[cells[0]]:%Y-%m-%d}. To read them so, give {_AS_DATES}."
        )
        return Reading(dates, caution, SERIAL) if dated else Reading({}, caution)
    return Reading({})
