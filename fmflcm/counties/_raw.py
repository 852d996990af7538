"""Joining the sources into one row per county and year."""

import os

import numpy as np
import pandas as pd

from fmflcm._messages import InputError, counted
from fmflcm._resources import with_progress
from fmflcm.counties._cache import cached
from fmflcm.counties._fetch import fetch, obtainable
from fmflcm.counties._fips import as_fips, current_counties
from fmflcm.counties._manifest import KEYS, OUTCOME, YEARS, Source, sources_of, with_role
from fmflcm.counties._sources import read_file, read_source
from fmflcm.counties._workbooks import read_workbooks

Folder = str | os.PathLike[str]

_RURALITY = "AHRF_USDA_RUCC_2013"
# The population estimates already split Valdez-Cordova, Alaska, as was done in 2019.
_REUNITED = {"02063": "02261", "02066": "02261"}
_STROKE_BELT = ["AL", "AR", "GA", "LA", "MS", "NC", "SC", "TN"]


def load_raw(workbooks: Folder | None = None) -> pd.DataFrame:
    """The county panel as published, before any filtering or imputing.

    Parameters
    ----------
    workbooks : path, optional
        A folder of AHRQ's yearly county workbooks, all of one release. Their variables then
        replace ours, for those of the years 2009–2018 that the folder holds. The outcome comes
        from the following year's workbook, and from our own source where that has none.

    Returns
    -------
    DataFrame
        One row per county of the 50 states and DC and per year, 2010–2018 by default: `fips`
        (five-digit text), `year`, `stroke_rate` (deaths per 100,000 at ages 35 and over, in the
        three years centred on `year`) and the covariates in their own units.

        Only the outcome's file and the list of counties are essential. If another file cannot be
        had, its values are missing and a warning names it. ``attrs["missing_sources"]`` lists
        the files, and ``attrs["notes"]`` says the same in a sentence; otherwise both are empty.
    """
    lost = []
    if workbooks is None:
        wanted = with_role("panel")
        chosen = obtainable(wanted)
        lost = [source.file for source in wanted if source not in chosen]
        panel = cached("joined", lambda: _join(chosen), chosen)
        names = {name for source in wanted for name in source.columns} - {"population"}
        panel = panel.reindex(columns=sorted(names))
    else:
        panel = read_workbooks(workbooks)
        if panel[OUTCOME].isna().groupby("year").all().any():
            panel[OUTCOME] = panel[OUTCOME].fillna(_read(sources_of(OUTCOME)[0])[OUTCOME])
    # The copy gathers the columns into one block.
    panel = panel[[OUTCOME, *sorted(set(panel) - {OUTCOME})]].copy().reset_index()
    note = (
        f"{counted(len(lost), 'county file')} could not be had, and the values were treated as "
        f"missing: {', '.join(lost)}."
    )
    panel.attrs = {"missing_sources": lost, "notes": [note] if lost else []}
    return panel


def county_table() -> pd.DataFrame:
    """Facts about each county of the panel, indexed by `fips`.

    The columns are `name`; `state`, as a postal code; `metropolitan`, true for the USDA's 2013
    rural-urban codes 1–3; `population`, the American Community Survey's estimate for 2010–2014;
    and `stroke_belt`, true in Alabama, Arkansas, Georgia, Louisiana, Mississippi, the Carolinas
    and Tennessee. The paper does not define its Belt, and wider definitions are also in use.

    `yearly_population` has the population of each year.
    """
    (codes,), (people,) = sources_of(_RURALITY), sources_of("population")
    listing = read_file(codes, fetch(codes))
    names = {"name": listing["County_Name"], "state": listing["State"]}
    table = current_counties(pd.DataFrame({"fips": as_fips(listing[codes.fips])} | names), ["fips"])
    table.loc[["02158", "46102"], "name"] = ["Kusilvak Census Area", "Oglala Lakota County"]
    known = obtainable([people])
    return table.assign(
        metropolitan=_read(codes)[_RURALITY] <= 3,
        population=_read(people)["population"].droplevel("year").astype(int) if known else np.nan,
        stroke_belt=table["state"].isin(_STROKE_BELT),
    )


def yearly_population() -> pd.DataFrame:
    """The Census Bureau's estimate of each county's residents, by `fips` and (across) `year`."""
    (source,) = sources_of("residents")
    table = read_source(source).replace({"fips": _REUNITED}).groupby(KEYS, as_index=False).sum()
    return current_counties(table, KEYS)["residents"].astype(int).unstack("year")


def _read(source: Source) -> pd.DataFrame:
    """A source's values for today's counties, indexed by fips and, if it has one, the year."""
    table = read_source(source)
    keys = [key for key in KEYS if key in table]
    if "year" in keys:
        table = table[table["year"].between(YEARS[0] - 1, YEARS[-1])]
    if (twice := table.duplicated(keys)).any():
        first = table.loc[twice, keys].iloc[0].tolist()
        raise InputError(f"{source.file} has two rows for {first}. Check its keys in the manifest.")
    return current_counties(table, keys)


def _join(sources: list[Source]) -> pd.DataFrame:
    counties = _read(sources_of(_RURALITY)[0]).index
    grid = pd.MultiIndex.from_product([counties, YEARS], names=KEYS)
    columns: dict[str, pd.Series] = {}
    for source in with_progress(sources, "Reading the county files"):
        table = _read(source).drop(columns="population", errors="ignore")
        level = None if "year" in table.index.names else "fips"
        for name, values in table.reindex(grid, level=level).items():
            columns[name] = columns[name].fillna(values) if name in columns else values
    return pd.DataFrame(columns)
