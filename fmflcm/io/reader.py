"""Reading a table from a file as people really save it."""

import codecs
import os
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from fmflcm._messages import FMFLCMWarning, InputError, as_list, find_name, folded, option
from fmflcm._resources import free_memory
from fmflcm.io import formats
from fmflcm.io.columns import typed_columns
from fmflcm.io.delimited import decode, split_cells
from fmflcm.io.layout import Grid, find_table
from fmflcm.io.numbers import as_codes
from fmflcm.io.packed import unpack

# A file is known by its first bytes, whatever its name.
_SIGNATURES = {
    "Excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1[\0-\x1f]",
    "Stata": rb"<stata_dta>|[f-s][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"HEADER RECORD\*{7}|\0{12}\xc2\xea\x81\x60",
    "R": rb"RD[XAB][23]\r?\n|[XB]\n[\0-\3]\0\0|A\r?\n[23]\r?\n\d{6}\r?\n",
}
_SUFFIXES = {
    **{".xlsx": "Excel", ".parquet": "Parquet", ".dta": "Stata", ".sav": "SPSS"},
    **{".xpt": "SAS", ".sas7bdat": "SAS", ".rds": "R", ".rda": "R", ".rdata": "R"},
}
_FORMATS = "CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R"
# About the bytes of memory that reading takes, for each byte of text.
_TEXT_GROWTH = 16


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    missing: Iterable[object] = (),
    text: Iterable[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R file into a DataFrame.

    A title above the header, empty rows, and notes or totals below are left out. ``1,234`` is
    read as 1234, ``12%`` as 12 and ``(0.4)`` as −0.4. Among numbers, ``NA``, ``.``, ``:``,
    ``Suppressed`` and the like are missing. A column with a leading zero, or with both ``1.1`` and
    ``1.10``, stays text, and Eurostat's joined keys become columns. The options are needed only
    where a file is ambiguous, and then the error names the one that settles it.

    Parameters
    ----------
    path : str or path
        The file, which may be compressed as .gz, .bz2, .xz or .zip.
    sheet : str, optional
        The sheet of an Excel file, the data frame of an R file or the file in a zip, if there are
        several.
    header : int, optional
        The line or row that holds the column names, counting from 1.
    encoding : str, optional
        The encoding of text, if it is not UTF-8, UTF-16 or Windows-1252.
    separator : str, optional
        The character between cells, or "tab".
    decimal : {".", ","}, optional
        The decimal mark.
    day_first : bool, optional
        Whether 01/02/2010 is the first of February.
    missing : list
        More codes for a missing value, such as -999 or "refused". A value with a label may be
        given either way.
    text : list of str
        Columns to keep as typed, such as the subjects' codes.

    Returns
    -------
    pandas.DataFrame

    Raises
    ------
    InputError
        If the file cannot be read, or could be read in two ways.
    """
    return read_file(path, sheet, header, encoding, separator, decimal, day_first, missing, text)


def read_file(
    path: str | os.PathLike[str],
    sheet: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    missing: Iterable[object] = (),
    text: Iterable[str] = (),
    codes: Collection[str] = (),
    time: str | None = None,
) -> pd.DataFrame:
    """`read_table`, which also keeps as typed those of the columns `codes` that the file has, and
    leaves it to the panel to judge what is missing in the column `time`."""
    if decimal not in (None, ".", ","):
        raise InputError(f"{option('decimal')} must be '.' or ','.")
    notes: list[str] = []
    cells, separator = read_cells(path, sheet, encoding, separator, notes)
    if isinstance(cells, dict):
        with _naming_damage(Path(path).name, "tabular"):
            cells = find_table(cells, header, notes)
    elif header not in (None, 1):
        notes.append(f"The file stores its column names, so {option('header')} was not used.")
    names = [str(label).strip() for label in cells.columns]
    as_typed = {find_name(name, names, "text") for name in as_list(text)}
    as_typed |= {name for name in names if folded(name) in map(folded, codes)}
    with _naming_damage(Path(path).name, "tabular"):
        frame = typed_columns(
            cells.set_axis(names, axis=1).reset_index(drop=True),
            separator=separator,
            decimal=decimal,
            day_first=day_first,
            missing=as_codes(missing),
            text=as_typed,
            times={name for name in names if time and folded(name) == folded(time)},
            notes=notes,
        )
    for note in notes:
        warnings.warn(note, FMFLCMWarning, stacklevel=3)
    return frame


def read_cells(
    path: str | os.PathLike[str],
    sheet: str | None,
    encoding: str | None,
    separator: str | None,
    notes: list[str],
) -> tuple[Grid | pd.DataFrame, str | None]:
    """The rows of a text file or a sheet, or another format's table, and the separator of text."""
    path = Path(path).expanduser()
    try:
        _check_memory(path.name, 2 * path.stat().st_size)
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot open '{path}': {error.strerror}. Check the path.") from None
    with _naming_damage(path.name, _SUFFIXES.get(path.suffix.lower(), "compressed")):
        data, name, sheet = unpack(data, path.name, sheet)
    kind = _kind(data, name)
    if sheet is not None and kind not in ("Excel", "R"):
        raise InputError(f"'{name}' holds only one table. Remove {option('sheet')}.")
    if separator is not None and kind != "text":
        notes.append(f"'{name}' is not a text file, so {option('separator')} was not used.")
    if encoding is not None:
        is_unicode = data.startswith((b"PAR1", b"PK")) or formats.is_unicode_stata(data)
        notes += _check_encoding(encoding, name, kind != "text" and is_unicode)
    with _naming_damage(name, kind):
        if kind == "text":
            _check_memory(name, _TEXT_GROWTH * len(data))
            return split_cells(decode(data, encoding, notes), separator)
        if kind == "Excel":
            return formats.read_excel(data, sheet, encoding, notes), None
        if kind == "Parquet":
            return formats.read_parquet(data), None
        if kind == "Stata":
            return formats.read_stata(data, encoding, notes), None
        if kind == "R":
            from fmflcm.io.r_data import read_r

            return read_r(data, sheet, encoding, notes), None
        return formats.read_spss_or_sas(data, encoding, notes), None


@contextmanager
def _naming_damage(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # Each library has errors of its own for a damaged file.
        reason = " ".join(str(error).split())[:160] or type(error).__name__
        remedy = f"Save it again as a {_FORMATS} file."
        if isinstance(error, MemoryError):
            remedy = "It is damaged, or too large for the memory that is free: save fewer columns."
        elif isinstance(error, UnicodeError) or "encoding" in reason:
            remedy = f"Give its {option('encoding')}, such as 'cp1252', or save it again."
        raise InputError(f"Cannot read '{name}' as {kind} data ({reason}). {remedy}") from error


def _check_encoding(encoding: str, name: str, is_unicode: bool) -> list[str]:
    """Refuse an unknown encoding, and give a warning, or none, of one that the file cannot have."""
    if is_unicode:
        note = f"The text in '{name}' is always Unicode, so {option('encoding')} was not used."
        return [] if re.match(r"(?i)utf[-_]?8", encoding) else [note]
    try:
        codecs.lookup(encoding)
    except LookupError:
        raise InputError(
            f"'{encoding}' is not an encoding. Give {option('encoding')} one such as 'cp1252'."
        ) from None
    return []


def _kind(data: bytes, name: str) -> str:
    if kind := next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, data)), None):
        return kind
    # Of all text, only UTF-16 and UTF-32 have NULs near the start, and they have little else.
    start = data[:512]
    is_wide = start[:2] in (b"\xff\xfe", b"\xfe\xff") or start.startswith(b"\0\0\xfe\xff")
    is_binary = not is_wide and (sum(0 < byte < 9 for byte in start) > 2 or b"\0\0" in start)
    named = _SUFFIXES.get(Path(name).suffix.lower())
    if is_binary or named not in (None, "Excel"):
        raise InputError(
            f"'{name}' is damaged, or is not a {_FORMATS} file. Unpack it, or save it as one."
        )
    return "text"


def _check_memory(name: str, need: int) -> None:
    if need > (free := free_memory()):
        raise InputError(
            f"Reading '{name}' needs about {need / 2**30:.1f} GiB, and {free / 2**30:.1f} GiB "
            "is free. Save fewer columns, or save it as Parquet."
        )
