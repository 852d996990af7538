"""Giving a table's columns their types: numbers, dates or text."""

from collections.abc import Collection, Sequence
from datetime import time, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fmflcm._messages import InputError, listed, option
from fmflcm.io.dates import date_order, parse_dates
from fmflcm.io.labels import labels_of, without_declared
from fmflcm.io.numbers import (
    as_text,
    dotted_twins,
    is_missing,
    mark_notes,
    parse_numbers,
    without_codes,
    without_marks,
)

# A leading zero, or more digits than a float holds, marks a code that must stay as typed.
_CODE = r"0\d+|\d{16,}"


def _plain_numbers(column: pd.Series) -> np.ndarray | None:
    """The quick way for a clean column: its numbers, unless there is any doubt about them."""
    try:
        text = pa.array(column, pa.string())
        absent = pc.is_in(text, pa.array(["", "NA"]))
        numbers = np.array(pc.if_else(absent, None, text).cast(pa.float64()))
    except (TypeError, ValueError):
        return None

    def has(pattern: str) -> bool:
        return bool(pc.any(pc.match_substring_regex(text, pattern)).as_py())

    # Three digits after every point might be thousands.
    sure = has(r"^-?0\.|\.(\d?\d?|\d{4,})$") or not has(rf"\.|^({_CODE})$")
    # Counting is quicker than looking for two spellings of one number, which few columns have.
    may_be_codes = len(text.unique()) > len(np.unique(numbers)) and dotted_twins(column)
    return numbers if sure and not may_be_codes else None


def _compact(numbers: np.ndarray) -> pd.Series:
    whole = (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
    return pd.Series(numbers.astype("int64") if whole else numbers)


class _Cells:
    """A column of text, or of a sheet's cells, read as numbers with each decimal mark."""

    def __init__(self, column: pd.Series, missing: Sequence[object]) -> None:
        self.typed = as_text(column)
        self.text = without_marks(self.typed, missing)
        self.absent = is_missing(self.text, missing)
        present = self.text.mask(self.absent, "")
        self.numbers = {mark: parse_numbers(present, mark) for mark in ".,"}
        if pd.api.types.infer_dtype(column) != "string":
            # A cell that is stored as a number has no decimal mark to doubt.
            stored = np.array([isinstance(cell, float) for cell in column]) & ~self.absent
            for numbers in self.numbers.values():
                numbers[stored] = column[stored].to_numpy(float)
        point, comma = (~np.isnan(self.numbers[mark]) for mark in ".,")
        self.words = ~(point | comma | self.absent)
        self.doubtful = point & comma & (self.numbers["."] != self.numbers[","])
        shown = {".": (point & ~comma).any(), ",": (comma & ~point).any()}
        self.marks = {mark for mark in shown if shown[mark]}
        self.is_numeric = self.words.sum() <= (point | comma).sum()

    def decimal_mark(self, file_marks: set[str], separator: str | None) -> str:
        """The mark that this column shows, or else the one that the rest of the file shows."""
        marks = self.marks or file_marks
        if len(marks) == 1:
            return min(marks)
        if not self.doubtful.any():
            return "."
        cells = self.text[self.doubtful]
        has_comma = cells.str.contains(",").any()
        if not marks and (separator == "," or not (has_comma or separator == ";")):
            return "."
        raise InputError(
            f"In column '{self.text.name}', the mark in '{cells.iloc[0]}' may set off decimals or "
            f"thousands. Say whether the decimal mark is '.' or ',' with {option('decimal')}."
        )


def _as_numbers(cells: _Cells, mark: str, missing: Sequence[object], notes: list[str]) -> pd.Series:
    text, numbers = cells.text, cells.numbers[mark]
    unread = np.isnan(numbers) & ~cells.absent
    numbers = without_codes(numbers, missing)
    percent = text.str.contains("%").to_numpy(bool)
    if percent.any() and (~percent & (np.abs(numbers) > 0)).any():
        notes.append(
            f"Only some numbers in '{text.name}' have a % sign, which was dropped, as in "
            f"'{text[percent].iloc[0]}'. Check that the others are percentages too."
        )
    if not (numbers < 0).any() and dotted_twins(text):
        # As text they stay different codes, and a panel that wants numbers still reads them.
        pointed = text.str.translate(str.maketrans(",.", ".,")) if mark == "," else text
        return _as_strings(pointed, np.isnan(numbers) & ~unread)
    if unread.any():
        # The words stay, for the panel to name if the column is used.
        return pd.Series(numbers, dtype=object).mask(unread, text.astype(object))
    return _compact(numbers)


def _as_strings(text: pd.Series, absent: np.ndarray) -> pd.Series:
    return pd.Series(text.astype(object).mask(absent, np.nan).tolist())


def seconds_note(names: Sequence[object]) -> str:
    return f"The durations or times of day in {listed(names)} were read as numbers of seconds."


def _seconds(column: pd.Series) -> pd.Series | None:
    """A column of durations, which sheets and SPSS show as times of day, as seconds."""
    is_duration = [isinstance(cell, time | timedelta) for cell in column.iloc[:1000]]
    if not any(is_duration):
        return None
    text = as_text(column)
    seconds = pd.to_timedelta(text.astype(object), errors="coerce").dt.total_seconds()
    return seconds if (seconds.notna() | is_missing(text)).all() else None


def typed_columns(
    frame: pd.DataFrame,
    *,
    separator: str | None,
    decimal: str | None,
    day_first: bool | None,
    missing: Sequence[object],
    text: Collection[str],
    times: Collection[str],
    notes: list[str],
) -> pd.DataFrame:
    """The frame with its text read as numbers or dates, wherever that is what it holds.

    A code for a missing value, such as -1, may be an ordinary time, so `times` keep theirs.
    """
    columns, numeric = [column for _, column in frame.items()], {}
    file_marks: set[str] = set()
    date_orders = {day_first}
    codes = [() if column.name in times else missing for column in columns]
    # By position, since names may repeat.
    for j, column in enumerate(columns):
        if column.name in text:
            strings = as_text(column)
            columns[j] = _as_strings(strings, (strings == "").to_numpy(bool))
        elif labels_of(column):
            columns[j] = without_declared(column, codes[j])
        elif column.dtype.kind in "iuf":
            values = without_codes(column.to_numpy(float, na_value=np.nan), codes[j])
            if column.dtype.kind != "f" and (np.abs(values) >= 2**53).any():
                # As floats, long codes would lose their last digits.
                columns[j] = column.convert_dtypes().mask(np.isnan(values))
            elif np.isnan(values).any():
                columns[j] = pd.Series(values)
        elif isinstance(column.dtype, pd.CategoricalDtype):
            columns[j] = column.mask(as_text(column).isin([str(code) for code in codes[j]]))
        elif column.dtype.kind == "O" and (plain := _plain_numbers(column)) is not None:
            columns[j] = _compact(without_codes(plain, codes[j]))
            if (np.modf(plain)[0] != 0).any(where=np.isfinite(plain)):
                file_marks.add(".")
        elif column.dtype == object and (seconds := _seconds(column)) is not None:
            columns[j] = seconds
            notes.append(seconds_note([column.name]))
        elif column.dtype.kind == "O":
            cells = _Cells(column, codes[j])
            is_code = cells.text[~cells.absent].str.fullmatch(_CODE).any() and not cells.marks
            if cells.is_numeric and not is_code:
                numeric[j] = cells
            elif (dates := parse_dates(cells.text.mask(cells.absent, ""), day_first)) is not None:
                columns[j] = dates
                date_orders.add(date_order(cells.text))
            else:
                # "NA" may be Namibia, so among words only blanks and declared codes are missing.
                declared = cells.text.isin(["", *map(str, codes[j])]).to_numpy(bool)
                columns[j] = _as_strings(cells.typed, declared)
    notes += mark_notes((cells.typed for cells in numeric.values()), missing)
    file_marks |= {mark for cells in numeric.values() for mark in cells.marks}
    for j, cells in numeric.items():
        mark = decimal or cells.decimal_mark(file_marks, separator)
        columns[j] = _as_numbers(cells, mark, codes[j], notes)
    typed = pd.DataFrame(dict(enumerate(columns))).set_axis(frame.columns, axis=1)
    # The cells no longer show these, and a panel needs them to read new rows in the same way.
    date_orders.discard(None)
    day_first = date_orders.pop() if len(date_orders) == 1 else None
    reading = {"missing": list(map(str, missing)), "decimal": decimal, "day_first": day_first}
    if (file_marks if decimal is None else {decimal}) == {","}:
        reading["has_decimal_comma"] = True
    elif not (decimal or file_marks):
        reading["assumed_point"] = [c.text.name for c in numeric.values() if c.doubtful.any()]
    if reading := {name: value for name, value in reading.items() if value not in (None, [])}:
        typed.attrs["fmflcm"] = reading
    return typed
