"""From the raw panel to the rows that we fit: filter, impute, treat the tails, take logs."""

import numpy as np
import pandas as pd

from fmflcm._messages import InputError, listed
from fmflcm.counties._cache import cached, fingerprint
from fmflcm.counties._manifest import KEYS, MANIFEST, OUTCOME
from fmflcm.counties._raw import Folder, load_raw
from fmflcm.imputation import drop_mostly_missing, impute

_CAP_DEVIATIONS = 5
_CHOICES = {"imputation": ("knn", "interpolate", "mean"), "tails": ("cap", "winsorize", "none")}
# Each 0/1 covariate, with the coded column and the level that it stands for.
INDICATORS = {
    f"{code}_{word}": (code, level)
    for code, levels in MANIFEST["codes"].items()
    for word, level in levels.items()
}


def load_panel(
    workbooks: Folder | None = None, imputation: str = "knn", tails: str = "cap"
) -> pd.DataFrame:
    """The county panel with complete covariates.

    Values from before a break in a series are set aside. Covariates that are then over 60% missing
    are dropped, as are constant ones and one part of each set that sums to 100; `variables` names
    them. A workbook's code for unordered categories is replaced by 0/1 columns, or dropped. The
    rest are imputed, and their tails treated. The outcome is neither changed nor used.
    The slow steps are cached on disk, and redone whenever their inputs or their code change.

    Parameters
    ----------
    workbooks : path, optional
        A folder of AHRQ's own workbooks; see `load_raw`.
    imputation : {"knn", "interpolate", "mean"}
        "knn" is the paper's method: `fmflcm.impute` on the covariates and the year. "interpolate"
        is more accurate. It draws a line between the county's own years, and holds it level beyond
        the first and the last, since a slope from two noisy years can lead anywhere. Only a county
        with no value at all is left to KNN. "mean" is the covariate's mean over all county-years.
    tails : {"cap", "winsorize", "none"}
        "cap" moves values in to at most 5 standard deviations from the covariate's mean.
        "winsorize" is harsher: it moves them in to the 1st and 99th percentiles, and caps a
        covariate for which those are equal.

    Returns
    -------
    DataFrame
        `fips`, `year`, `stroke_rate` and the covariates in their own units. These and its `attrs`
        are as in `load_raw`.
    """
    for name, value in (("imputation", imputation), ("tails", tails)):
        if value not in _CHOICES[name]:
            raise InputError(f"{name} must be one of {listed(_CHOICES[name])}, not {value!r}.")
    raw = load_raw(workbooks)
    covariates = candidates(raw)
    covariates = covariates.loc[:, reasons_to_drop(covariates) == ""]
    if covariates.empty:
        raise InputError("Every covariate is constant or over 60% missing. Check the workbooks.")
    covariates = _treat_tails(_fill(raw[KEYS], covariates, imputation), tails)
    panel = pd.concat([raw[[*KEYS, OUTCOME]], covariates], axis=1).copy()
    panel.attrs = raw.attrs
    return panel


def analysis_frame(
    workbooks: Folder | None = None, imputation: str = "knn", tails: str = "cap"
) -> pd.DataFrame:
    """The rows ready to fit: `fips`, `year`, `log_stroke_rate` and the covariates.

    A county-year is left out if its rate is missing, or is zero and so has no logarithm. The
    county's other years stay. The options and `attrs` are those of `load_panel`.
    """
    panel = load_panel(workbooks, imputation, tails)
    rows = panel[panel[OUTCOME] > 0].reset_index(drop=True)
    rows[OUTCOME] = np.log(rows[OUTCOME])
    return rows.rename(columns={OUTCOME: f"log_{OUTCOME}"})


def candidates(raw: pd.DataFrame) -> pd.DataFrame:
    """The covariates before filtering: values at a break made missing, and codes spelt out."""
    covariates = raw.drop(columns=[*KEYS, OUTCOME])
    for name, rule in MANIFEST["breaks"].items():
        if name in covariates:
            broken = raw["year"].isin(rule["years"])
            if "value" in rule:
                broken &= raw[name] == rule["value"]
            covariates.loc[broken, name] = np.nan
    for name, (code, level) in INDICATORS.items():
        if code in covariates:
            covariates[name] = (covariates[code] == level).astype(float).mask(raw[code].isna())
    return covariates


def reasons_to_drop(covariates: pd.DataFrame) -> pd.Series:
    """Why each covariate is left out of the panel; empty for those that stay."""
    reasons = pd.Series("", index=covariates.columns)
    for name, whole in MANIFEST["reference_parts"].items():
        reasons[reasons.index == name] = f"reference part of {whole}"
    reasons[covariates.min() == covariates.max()] = "constant"
    reasons[~reasons.index.isin(drop_mostly_missing(covariates).columns)] = "over 60% missing"
    reasons[reasons.index.isin(MANIFEST["codes"])] = "a code, not a quantity"
    return reasons


def _fill(keys: pd.DataFrame, covariates: pd.DataFrame, imputation: str) -> pd.DataFrame:
    """The covariates without gaps. `load_panel` describes the methods."""
    if imputation == "mean":
        return covariates.fillna(covariates.mean())

    def build() -> pd.DataFrame:
        known = _interpolate(keys, covariates) if imputation == "interpolate" else covariates
        return impute(pd.concat([keys["year"], known], axis=1)).drop(columns="year")

    name = f"{imputation}-{covariates.shape[1]}-columns"
    return cached(name, build, (fingerprint(keys), fingerprint(covariates)))


def _interpolate(keys: pd.DataFrame, covariates: pd.DataFrame) -> pd.DataFrame:
    """Straight lines in time within each county. Rows are in order of year."""
    seen = covariates.notna().mul(keys["year"], axis=0).where(covariates.notna())
    values, years = covariates.groupby(keys["fips"]), seen.groupby(keys["fips"])
    before, after, start, end = values.ffill(), values.bfill(), years.ffill(), years.bfill()
    line = before + (after - before) * start.rsub(keys["year"], axis=0) / (end - start)
    return line.fillna(before).fillna(after)


def _treat_tails(covariates: pd.DataFrame, tails: str) -> pd.DataFrame:
    if tails == "none":
        return covariates
    reach = _CAP_DEVIATIONS * covariates.std()
    low, high = covariates.mean() - reach, covariates.mean() + reach
    if tails == "winsorize":
        first, last = covariates.quantile(0.01), covariates.quantile(0.99)
        low, high = first.where(first < last, low), last.where(first < last, high)
    values = covariates.to_numpy().clip(low.to_numpy(), high.to_numpy())
    return pd.DataFrame(values, index=covariates.index, columns=covariates.columns)
