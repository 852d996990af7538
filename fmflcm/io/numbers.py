"""Numbers and missing values as people type them."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa

from fmflcm._messages import as_list, counted

_MISSING_WORDS = [
    *("", ".", "..", "...", "-", "--", "–", "—", "?", ":"),
    *("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "missing"),
    *("suppressed", "unreliable", "not applicable", "not available"),
]
_SPACES = "\u00a0\u202f\u2009"
_CURRENCY = "$€£¥"
# Eurostat puts letters after a value, such as p for provisional, or after the ":" of a missing one.
FLAG = r" [bcdefimnprsuz]{1,4}"
_AMOUNT = rf"[{_CURRENCY}]? ?[.,]?\d[\d.,'’ ]*[%{_CURRENCY}]?"


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed text, empty where missing. Whole numbers lose the ".0" that a gap gives them."""
    if pd.api.types.infer_dtype(column) != "string":
        cells = [int(v) if isinstance(v, float) and v.is_integer() else v for v in column]
        column = pd.Series(cells, index=column.index, name=column.name, dtype=object)
    text = column.astype("string[pyarrow]").fillna("")
    if text.str.contains(r"[^ -~]").any():
        text = text.str.normalize("NFC").str.replace(f"[{_SPACES}]", " ", regex=True)
    return text.str.strip(" \t\r\n\0")


def dotted_twins(column: pd.Series) -> list[str]:
    """Two cells such as 1.1 and 1.10, which differ as codes but not as numbers, or none."""
    if column.dtype.kind != "O":
        return []
    cells = pd.Series(as_text(column).unique())
    dotted = cells[cells.str.fullmatch(r"\d+[.,]\d*[1-9]0*")]
    numbers = dotted.str.rstrip("0")
    again = numbers[numbers.duplicated()]
    return sorted(dotted[numbers == again.iloc[0]])[:2] if len(again) else []


def is_missing(text: pd.Series, codes: Sequence[object] = ()) -> np.ndarray:
    """Where text is empty, a usual word for a missing value, or a declared code."""
    words = _MISSING_WORDS + [str(code).strip().lower() for code in codes]
    return text.str.lower().isin(words).to_numpy(bool)


def parse_numbers(text: pd.Series, decimal: str = ".") -> np.ndarray:
    """Floats, NaN where text is no number. "1,234" is 1234, "12%" is 12 and "$5" is 5."""
    point = re.escape(decimal)
    mark = f"[{',' if decimal == '.' else '.'}'’ ]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{mark}\d{{3}})+)"
    number = rf"[+-]?(?:(?:{whole}(?:{point}\d*)?|{point}\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"
    text = text.str.replace("−", "-").str.lower()
    text = text.str.replace(rf"^([+-]?)[{_CURRENCY}] ?", r"\1", regex=True)
    text = text.str.replace(rf"(\d) ?[%{_CURRENCY}]$", r"\1", regex=True)
    text = text.where(text.str.fullmatch(number))
    text = text.str.replace(mark, "", regex=True).str.replace(decimal, ".")
    return np.array(pa.array(text).cast(pa.float64()))


def _without_flags(text: pd.Series) -> pd.Series:
    """Text less the flags of "5400 p" and ": c"."""
    flagged = text.str.fullmatch(rf"(?::|-?\d[\d.,]*){FLAG}").to_numpy(bool)
    if not flagged.any():
        return text
    # With no bare value beside them, letters may be units or grades. But a whole year's values
    # may be provisional, estimated or forecast.
    if (
        text.str.fullmatch(r"(?::.*|-?\d[\d.,]*)").any()
        or text[flagged].str.contains("[pef]").all()
    ):
        return text.mask(flagged, text.str.replace(f"{FLAG}$", "", regex=True))
    return text


def _with_signs(text: pd.Series) -> pd.Series:
    """Text with accountants' "(0.4)" and "0.4-" written as "-0.4"."""
    marked = text.str.fullmatch(rf"[{_CURRENCY}]? ?\({_AMOUNT}\)|{_AMOUNT}[-−]").to_numpy(bool)
    if not marked.any():
        return text
    # Whole numbers with no bare one beside them are categories, such as the ages 0-, 5- and 10-.
    if not (text.str.fullmatch(f"-?{_AMOUNT}").any() or text[marked].str.contains("[.,]").any()):
        return text
    return text.mask(marked, "-" + text.str.replace(r"[-−()]", "", regex=True).str.strip())


def without_marks(text: pd.Series, codes: Sequence[object]) -> pd.Series:
    """Text as `parse_numbers` takes it, and empty where it is a declared code, such as "(1)"."""
    return _with_signs(_without_flags(_without_declared(text, codes)))


def _without_declared(text: pd.Series, codes: Sequence[object]) -> pd.Series:
    return text.mask(text.isin(list(map(str, codes))), "") if codes else text


def mark_notes(columns: Iterable[pd.Series], codes: Sequence[object]) -> list[str]:
    """Warnings of the cells that `without_marks` changes in these columns."""
    flagged: list[str] = []
    negative: list[str] = []
    for column in columns:
        if column.dtype.kind == "O":
            text = _without_declared(as_text(column), codes)
            flagged += text[_without_flags(text) != text].tolist()
            negative += text[_with_signs(text) != text].tolist()
    notes = []
    if flagged:
        notes.append(
            f"The letters in {counted(len(flagged), 'cell')} such as '{flagged[0]}' were taken for "
            "flags, as Eurostat marks a provisional or estimated value, and were dropped."
        )
    if negative:
        notes.append(
            f"The numbers in {counted(len(negative), 'cell')} such as '{negative[0]}' were read as "
            "negative, as accountants mean them. If they mean something else, correct them."
        )
    return notes


def as_codes(missing: object) -> list[str]:
    """Codes for a missing value as a cell would spell them, so that -9.0 is "-9"."""
    return as_text(pd.Series(as_list(missing), dtype=object)).tolist()


def without_codes(values: np.ndarray, codes: Sequence[object]) -> np.ndarray:
    """Numbers with the declared codes for a missing value, such as -999, made NaN."""
    if not codes:
        return values
    return np.where(np.isin(values, _code_numbers(tuple(map(str, codes)))), np.nan, values)


@lru_cache(maxsize=1)  # Every column of a table asks for the same codes.
def _code_numbers(codes: tuple[str, ...]) -> np.ndarray:
    numbers = parse_numbers(as_text(pd.Series(codes)))
    # Stata and SAS often store single precision, in which -99.9 is -99.900002.
    return np.r_[numbers, numbers[(np.abs(numbers) < 1e6) & (numbers % 1 > 0)].astype("float32")]


def split_numbers(column: pd.Series, codes: Sequence[object] = ()) -> tuple[np.ndarray, list[str]]:
    """A column as floats, and the cells that are neither numbers nor missing."""
    if column.dtype.kind in "biuf":
        return without_codes(column.to_numpy(float, na_value=np.nan), codes), []
    text = without_marks(as_text(column), codes)
    absent = is_missing(text, codes)
    truth = text.str.lower()
    if truth[~absent].isin(["true", "false"]).all():
        return np.where(absent, np.nan, (truth == "true").to_numpy(float)), []
    values = parse_numbers(text)
    words = text[np.isnan(values) & ~absent].tolist()
    return without_codes(np.where(absent, np.nan, values), codes), words
