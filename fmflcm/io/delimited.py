"""From the bytes of a CSV or TSV file to rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice

from fmflcm._messages import InputError, LayoutError, option
from fmflcm.io.layout import JOINED_KEYS, Grid, is_rule

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Western text has accents here and there. Runs of such bytes are another script, or UTF-8.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{4}|[\xc2-\xc5][\x80-\x9f\xa1-\xbf]|\xe2\x80|[\x81\x8d\x8f\x90\x9d]"
)


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text, in the given encoding or else the one that the bytes show."""
    encoding = encoding or next((e for mark, e in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding or _NOT_WESTERN.search(data):
            raise InputError(
                f"Line {line} is not {encoding or 'UTF-8 or Windows-1252'} text. Save the file as "
                f"UTF-8, or give its {option('encoding')}, such as 'cp1251' or 'gbk'."
            ) from None
        sample = data[max(error.start - 10, 0) : error.start + 10].decode("cp1252")
        notes.append(
            f"The file was read as Windows-1252, so line {line} has {sample!r}. "
            f"If that is garbled, give its {option('encoding')}."
        )
        return data.decode("cp1252")


def _find_separator(text: str) -> str:
    def regular_cuts(separator: str) -> int:
        lines = islice(io.StringIO(text[:2_000_000], newline=""), 200)
        widths = Counter(len(next(csv.reader([line], delimiter=separator), [])) for line in lines)
        return max(((width - 1) * count for width, count in widths.items() if width), default=0)

    if JOINED_KEYS.fullmatch(text[:1000].partition("\t")[0]):
        return "\t"
    best = max("\t;|,", key=regular_cuts)
    return best if regular_cuts(best) else " "


def split_cells(text: str, separator: str | None) -> tuple[Grid, str]:
    """The rows by line number, and the separator that divides them."""
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text, re.IGNORECASE):
        text, separator = text[declared.end() :], separator or declared[1]
    separator = "\t" if separator in ("tab", r"\t") else separator
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f"{option('separator')} must be one character such as ';', or 'tab'.")
    grid: Grid = {}
    line = 1
    try:
        separator = separator or _find_separator(text)
        lines = io.StringIO(text, newline="")
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        for row in reader:
            grid[line] = row
            line = reader.line_num + 1
    except csv.Error as error:
        # Notes under a rule are free text, and need not pair their quotes.
        if not any(map(is_rule, list(grid.values())[3:])):
            raise LayoutError(
                f"Line {line} cannot be split into cells ({error}).",
                f"Check its quotation marks, or give the {option('separator')}.",
            ) from None
    return grid, separator or ","
