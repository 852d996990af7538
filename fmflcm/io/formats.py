"""Excel, Parquet, Stata, SPSS and SAS files, each through its library."""

import io
import re
import warnings
import zipfile
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd

from fmflcm._messages import counted
from fmflcm.io.codes import choose
from fmflcm.io.columns import seconds_note
from fmflcm.io.delimited import decode
from fmflcm.io.labels import with_labels
from fmflcm.io.layout import Grid, has_table

# SPSS and SAS store a date as a number, which only its display format tells from others. Each
# entry has such formats, the day from which they count, and the seconds in one unit.
_SPSS_DATES = [(r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS", "1582-10-14", 1)]
_SAS_DAYS = (
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|(WEEK|WORD)DAT[EX]"
    r"|WEEKDAY|(YY)?WEEK[UVW]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(B|E|IS)8601DA"
    r"|NLDATE\w*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO"
)
_SAS_MOMENTS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601D[NTXZ]|NLDATM\w*"
    r"|EURDFDT"
)
_SAS_DATES = [(_SAS_DAYS, "1960-01-01", 86_400), (_SAS_MOMENTS, "1960-01-01", 1)]
_DURATIONS = r"[DM]?TIME|TIMEAMPM|HHMM|HOUR|MMSS|TOD|(B|E|IS)8601T[MZ]"


def _excel_cell(cell: Any) -> Any:
    if cell.value is None:
        return ""
    # A code such as 01001 is often the number 1001 with the format 00000.
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    # Some releases of openpyxl give a duration of over a day as a date in 1900.
    if isinstance(cell.value, datetime) and re.search(r"\[[hms]+\]", cell.number_format):
        from openpyxl.utils.datetime import to_excel

        return timedelta(seconds=round(to_excel(cell.value) * 86_400, 3))
    return cell.value


def _sheets(data: bytes, values: bool) -> dict[str, list[Any]]:
    """Each sheet's rows of cells, which hold either their formulas or the values of those."""
    import openpyxl

    sheets = {}
    # openpyxl warns of styles and charts that it does not keep.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for page in openpyxl.load_workbook(io.BytesIO(data), True, data_only=values).worksheets:
            page.reset_dimensions()  # Some programs record the wrong size.
            sheets[page.title] = list(page.rows)
    return sheets


def _never_computed(values: list[Any], formulas: list[Any]) -> list[Any]:
    """Programs that write formulas but cannot compute them store nothing, or 0 for all."""
    pairs = (
        pair for rows in zip(values, formulas, strict=True) for pair in zip(*rows, strict=True)
    )
    cells = [cell for cell, twin in pairs if twin.data_type == "f"]
    if len(cells) > 5 and all(cell.value == 0 for cell in cells):
        return cells
    return [cell for cell in cells if cell.value is None and cell.data_type != "str"]


def read_excel(data: bytes, sheet: str | None, encoding: str | None, notes: list[str]) -> Grid:
    """The rows of the chosen sheet, or of the only one that holds a table."""
    if is_zip := data.startswith(b"PK"):
        cells = _sheets(data, values=True)
        sheets = {name: [list(map(_excel_cell, row)) for row in cells[name]] for name in cells}
    else:
        xlrd = {"logfile": io.StringIO(), "encoding_override": encoding}
        pages = pd.read_excel(
            io.BytesIO(data), None, header=None, dtype=object, na_filter=False, engine_kwargs=xlrd
        )
        sheets = {name: page.fillna("").to_numpy().tolist() for name, page in pages.items()}
    grids = {}
    for name, rows in sheets.items():
        width = max(map(len, rows), default=0)
        grids[name] = {i: row + [""] * (width - len(row)) for i, row in enumerate(rows, 1)}
    # The World Bank describes its series in further sheets, which are tables too.
    data_sheets = (name for name in grids if sheet is None and "metadata" not in name.lower())
    tables = [name for name in data_sheets if has_table(grids[name])] or grids
    name = choose({name: name for name in tables}, sheet, "sheet")
    if is_zip and _has_formulas(data):
        lost = _never_computed(cells[name], _sheets(data, values=False)[name])
        for cell in lost:
            grids[name][cell.row][cell.column - 1] = ""
        if lost:
            notes.append(
                f"A formula has no stored value in {counted(len(lost), 'cell')} of sheet '{name}', "
                f"from {lost[0].coordinate} on, so they were read as missing. Open the file in "
                "Excel and save it, which computes the formulas."
            )
    return grids[name]


def _has_formulas(data: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(data)) as book:
        parts = (book.read(name) for name in book.namelist() if "sheets/" in name)
        return any(re.search(rb"</(\w+:)?f>", part) for part in parts)


def read_parquet(data: bytes) -> pd.DataFrame:
    """A Parquet file, with a named index as columns."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    table = pq.ParquetFile(pa.BufferReader(data)).read()
    table.validate(full=True)
    frame = table.to_pandas()
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(named) if named else frame


def read_stata(data: bytes, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    """Through pandas, which unlike pyreadstat knows Stata's months and quarters."""
    options = {"convert_categoricals": False, "preserve_dtypes": False, "iterator": True}
    with pd.read_stata(io.BytesIO(data), **options) as reader:
        frame, label_sets = reader.read(), reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        labels = [label_sets.get(name, {}) for name in reader._lbllist]
    if not is_unicode_stata(data):
        # Such a file does not record its encoding, and pandas takes it for Latin-1.
        cells = [
            cell
            for name in frame.select_dtypes(["object", "string"])
            for cell in frame[name].unique()
        ]
        texts = [*frame, *cells, *(text for labelled in labels for text in labelled.values())]
        accented = [text for text in texts if isinstance(text, str) and not text.isascii()]
        decoded = decode("\0".join(["text", *accented]).encode("latin-1"), encoding, notes)
        spelt = dict(zip(accented, decoded.split("\0")[1:], strict=True))
        frame = frame.replace(spelt).rename(columns=spelt)
        labels = [{v: spelt.get(text, text) for v, text in labelled.items()} for labelled in labels]
    return _labelled(frame, dict(zip(frame, labels, strict=True)))


def is_unicode_stata(data: bytes) -> bool:
    """Whether it is a file of Stata 14 or later, whose text is always UTF-8."""
    return data.startswith(b"<stata_dta>") and b"<release>117" not in data[:40]


def read_spss_or_sas(data: bytes, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    """SPSS's declared missing values and SAS's special ones are missing."""
    import pyreadstat

    is_spss = data.startswith(b"$FL")
    if is_spss:
        read: Any = pyreadstat.read_sav
    elif data.startswith(b"HEADER"):
        read = pyreadstat.read_xport
        if len(data) % 80:  # The format has no count of rows that would show this.
            raise ValueError("it is cut short")
    else:
        read = pyreadstat.read_sas7bdat
    # pyreadstat's conversion passes over months and quarters, and wraps durations at 24 hours.
    frame, about = read(io.BytesIO(data), disable_datetime_conversion=True, encoding=encoding)
    durations = []
    for name in frame.select_dtypes("number"):
        shown_as = (about.original_variable_types.get(name) or "").upper().rstrip("0123456789.")
        for formats, epoch, seconds in _SPSS_DATES if is_spss else _SAS_DATES:
            if re.fullmatch(formats, shown_as):
                milliseconds = (frame[name].to_numpy() * seconds * 1000).round()
                frame[name] = np.datetime64(epoch) + milliseconds.astype("timedelta64[ms]")
        if re.fullmatch(_DURATIONS, shown_as):
            durations.append(name)
    if durations:
        notes.append(seconds_note(durations))
    return _labelled(frame, about.variable_value_labels)


def _labelled(frame: pd.DataFrame, labels: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(
        {n: with_labels(c, labels[n]) if labels.get(n) else c for n, c in frame.items()}
    )
