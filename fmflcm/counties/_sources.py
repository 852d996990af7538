"""Reading one source file as the manifest describes it."""

import gc
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
import xlrd

from fmflcm._messages import InputError, as_list, listed
from fmflcm.counties._cache import cached
from fmflcm.counties._fetch import fetch
from fmflcm.counties._fips import as_fips
from fmflcm.counties._manifest import Column, Source
from fmflcm.io.numbers import split_numbers


def read_source(source: Source) -> pd.DataFrame:
    """The file's rows, territories and retired codes included: fips, year if any, our columns."""
    path = fetch(source)
    return cached(source.file, lambda: _tidy(source, path), source)


def read_file(source: Source, path: Path) -> pd.DataFrame:
    """The file as its publisher laid it out. Of a CSV file, only the manifest's columns."""
    if path.suffix == ".csv":
        needed = _needed(source)
        # Some files have rows longer than their header, in columns that we do not take.
        return pd.read_csv(
            path,
            dtype=str,
            encoding=source.encoding,
            skiprows=source.skip_rows,
            index_col=False,
            usecols=lambda name: name in needed,
        )
    if path.suffix == ".xls":
        # Read directly, because pandas has deprecated its own use of xlrd.
        sheet = xlrd.open_workbook(path).sheet_by_index(0)
        header, *rows = (sheet.row_values(row) for row in range(sheet.nrows))
        return pd.DataFrame(rows, columns=header)
    if path.suffix == ".xlsx":
        return read_sheet(path)
    contents = read_r(path)
    if isinstance(contents, dict):
        (contents,) = [contents[source.table]] if source.table else contents.values()
    return contents.rename(columns=str).reset_index(drop=True)


def read_sheet(path: Path, sheet: str | None = None) -> pd.DataFrame:
    """The named sheet of a workbook, or its first if it has none of that name."""
    with warnings.catch_warnings():
        # These are about page headers and styles, not cells.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        with pd.ExcelFile(path) as book:
            return pd.read_excel(book, sheet if sheet in book.sheet_names else 0)


def read_r(path: Path) -> Any:
    """The contents of an R data file."""
    import rdata

    with warnings.catch_warnings(), ExitStack() as stack:
        # The parser makes millions of objects, which the collector would search again and again.
        if gc.isenabled():
            gc.disable()
            stack.callback(gc.enable)
        # A tibble or a fitted model is read as the data frame or list beneath it.
        warnings.filterwarnings("ignore", "Missing constructor for R class")
        read = rdata.read_rds if path.suffix == ".rds" else rdata.read_rda
        return read(path, default_encoding="utf-8")


def _needed(source: Source) -> list[str]:
    """The file's columns that the manifest names."""
    specs = [spec for parts in source.columns.values() for spec in parts]
    values = [name for spec in specs for name in (spec.column, spec.per)]
    return [name for name in (*as_list(source.fips), source.year, *values) if isinstance(name, str)]


def _tidy(source: Source, path: Path) -> pd.DataFrame:
    table = read_file(source, path)
    if absent := [name for name in _needed(source) if name not in table]:
        raise InputError(f"{source.file} has no column {listed(absent)}. Correct the manifest.")
    fips = _county_codes(source, table)

    def numbers(name: str) -> pd.Series:
        values, words = split_numbers(table[name], source.missing)
        if words:
            raise InputError(
                f"'{name}' in {source.file} holds {listed(dict.fromkeys(words))}. If that means "
                "missing, add it to the source's missing codes in the manifest."
            )
        return pd.Series(values)

    def measure(spec: Column) -> pd.Series:
        values = numbers(spec.column).mask(fips.isin(spec.missing_in))
        if spec.per:
            values /= numbers(spec.per).where(lambda total: total > 0)
        # Rounding removes the binary dust of, say, 100 − 85.3.
        return (spec.offset + spec.scale * values).round(10)

    # One block of rows for each year that has columns of its own; most files are a single block.
    blocks: dict[int | str | None, dict[str, Any]] = {}
    for name, parts in source.columns.items():
        for spec in parts:
            blocks.setdefault(spec.year or source.year, {})[name] = measure(spec)
    tables = []
    for year, columns in blocks.items():
        keys: dict[str, Any] = {"fips": fips}
        if year is not None:
            years = numbers(year).astype(int) if isinstance(year, str) else year
            keys["year"] = years + source.year_shift
        tables.append(pd.DataFrame(keys | columns))
    return pd.concat(tables, ignore_index=True)


def _county_codes(source: Source, table: pd.DataFrame) -> pd.Series:
    if isinstance(source.fips, list):
        state, county = source.fips
        codes = table[state].astype(int) * 1000 + table[county].astype(int)
    elif source.fips_prefix:
        codes = table[source.fips].str.removeprefix(source.fips_prefix)
    else:
        codes = table[source.fips]
    fips = as_fips(codes).infer_objects()
    if (bad := fips.isna()).any():
        raise InputError(
            f"'{source.fips}' in {source.file} holds {listed(codes[bad])}, which is no county "
            "code. Correct the source's fips or skip_rows in the manifest."
        )
    return fips
