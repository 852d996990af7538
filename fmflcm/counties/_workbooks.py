"""Reading a folder of AHRQ's own yearly county workbooks."""

import os
import re
import warnings
from functools import partial
from pathlib import Path
from zipfile import BadZipFile

import pandas as pd

from fmflcm._messages import FMFLCMWarning, InputError, listed
from fmflcm._resources import with_progress
from fmflcm.counties._cache import cached
from fmflcm.counties._fetch import checksum
from fmflcm.counties._fips import as_fips, current_counties
from fmflcm.counties._manifest import KEYS, MANIFEST, OUTCOME, PAPER_YEARS, sources_of
from fmflcm.counties._sources import read_sheet
from fmflcm.io.numbers import split_numbers

_LAYOUT = MANIFEST["workbooks"]
_LEFT_OUT = re.compile("|".join(_LAYOUT["identifiers"] + _LAYOUT["health_outcomes"]))
# Excel's lock files, hidden files, and AHRQ's other downloads.
_OTHER_FILES = re.compile(r"^[~.]|codebook|tract|zip|zcta|block", re.IGNORECASE)


def read_workbooks(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """The workbooks' covariates and outcome, indexed by fips and the paper's year."""
    (source,) = sources_of(OUTCOME)
    rate = source.columns[OUTCOME][0].column
    files = _find(Path(folder).expanduser(), last=PAPER_YEARS[-1] - source.year_shift)
    progress = with_progress(files.items(), "Reading the workbooks")
    tables = [_read(path, year) for year, path in progress]
    if len({table.attrs["key"] for table in tables}) > 1:
        raise InputError(
            f"{folder} mixes the 2020 beta with a later release, and their variables have "
            "different names. Keep the workbooks of one release."
        )
    text = {name for table in tables for name in table.attrs["text"]}
    both = current_counties(pd.concat(tables, ignore_index=True).copy(), KEYS)
    rates = both.reindex(columns=[rate])[rate]
    rates = rates.rename(lambda year: year + source.year_shift, level="year")

    panel = both[both.index.isin(PAPER_YEARS, level="year")]
    panel = panel[[name for name in panel if not _LEFT_OUT.fullmatch(name)]]
    if panel.empty:
        raise InputError(
            f"The workbooks in {folder} hold no covariates for counties of the 50 states and DC in "
            f"{PAPER_YEARS[0]}–{PAPER_YEARS[-1]}. Use AHRQ's county files for those years."
        )
    if absent := [year for year in PAPER_YEARS if year not in files]:
        _warn(f"{folder} has no workbook for {listed(absent, 10, quote=False)}: left out.")
    if worded := sorted(text.intersection(panel)):
        _warn(f"Text in the workbooks' columns {listed(worded)} was read as missing.")
    return panel.copy().assign(**{OUTCOME: rates})


def _warn(message: str) -> None:
    warnings.warn(message, FMFLCMWarning, stacklevel=4)


def _find(folder: Path, last: int) -> dict[int, Path]:
    """The workbook of each year that we need, known by the year in its name."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Name the one that holds AHRQ's workbooks.")
    files: dict[int, Path] = {}
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() != ".xlsx" or _OTHER_FILES.search(path.name):
            continue
        years = re.findall(r"(?<!\d)20\d\d(?!\d)", path.stem)
        if len(set(years)) != 1:
            raise InputError(
                f"Cannot tell the year of {path}. Give it a name such as county_2018.xlsx, or "
                "move it out of the folder."
            )
        if (year := int(years[0])) in files:
            raise InputError(f"{files[year]} and {path.name} are both for {year}. Keep one.")
        if PAPER_YEARS[0] <= year <= last:
            files[year] = path
    if not files:
        raise InputError(
            f"{folder} has no county workbook for {PAPER_YEARS[0]}–{last}. Put AHRQ's .xlsx files "
            "there under their own names, such as SDOH_2018_COUNTY_1_0.xlsx. They are at "
            f"{MANIFEST['publishers'][sources_of(OUTCOME)[0].publisher]} ."
        )
    return dict(sorted(files.items()))


def _read(path: Path, year: int) -> pd.DataFrame:
    return cached(f"workbook-{year}", partial(_parse, path, year), (checksum(path), _LAYOUT))


def _parse(path: Path, year: int) -> pd.DataFrame:
    """One workbook as numbers. Its `attrs` name the key column and the columns that held text."""
    try:
        sheet = read_sheet(path, _LAYOUT["sheet"]).dropna(how="all").reset_index(drop=True)
    except (ValueError, KeyError, OSError, SyntaxError, BadZipFile) as error:
        raise InputError(
            f"{path} is not a readable Excel workbook. AHRQ's site may have sent an error page in "
            "its place: download it again in a browser."
        ) from error
    sheet.columns = [str(name).strip().upper() for name in sheet]
    key = next((name for name in _LAYOUT["keys"] if name in sheet), None)
    if key is None:
        raise InputError(
            f"{path} has neither of the columns {listed(_LAYOUT['keys'])}. Use AHRQ's county "
            "workbook unchanged, or move this file out of the folder."
        )
    fips = as_fips(sheet[key]).infer_objects()
    if (bad := fips.isna() | fips.duplicated()).any():
        raise InputError(
            f"{key} in {path} has bad or repeated codes: {listed(sheet[key][bad].unique())}. Use "
            "AHRQ's county workbook, which has one row per county."
        )
    parsed = {name: split_numbers(sheet[name]) for name in sheet}
    if "YEAR" in parsed and (parsed["YEAR"][0] != year).any():
        raise InputError(f"{path} is named for {year}, but its YEAR column differs. Rename it.")
    table = pd.DataFrame({"fips": fips, "year": year} | {n: v for n, (v, _) in parsed.items()})
    table.attrs = {"key": key, "text": [name for name, (_, words) in parsed.items() if words]}
    return table
