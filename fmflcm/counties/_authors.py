"""The fit that Luo et al. saved in their repository."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fmflcm.counties._fetch import fetch
from fmflcm.counties._fips import RENAMED, as_fips
from fmflcm.counties._manifest import PAPER_YEARS, SOURCES
from fmflcm.counties._sources import read_file, read_r

# The saved response is log(rate + _OFFSET) − _CENTRE, times a weight. The centre is not saved; this
# value puts the rates back on the one-decimal grid on which the CDC publishes them.
_OFFSET = 0.1
_CENTRE = 3.69178703


@dataclass(frozen=True)
class AuthorsFit:
    """The authors' saved fit with two clusters."""

    labels: pd.Series
    variances: pd.Series
    stroke_rate: pd.DataFrame
    curves: pd.DataFrame


def authors_fit() -> AuthorsFit:
    """The fit in the history of the authors' repository, which is not the paper's final run.

    Returns
    -------
    AuthorsFit
        `labels`, each county's cluster, indexed by `fips`; `variances`, the error variance of the
        log rate, indexed by cluster; and `stroke_rate`, their all-ages outcome per 100,000, with a
        row per county and a column per year. It covers their 3,226 areas, territories included.
        `curves` has a row per time, and a column for each cluster and covariate selected in it, per
        standard deviation of the covariate. The covariates have numbers, as no names were saved.
    """
    atlas = SOURCES["cdc_atlas_counties.csv"]
    codes = as_fips(read_file(atlas, fetch(atlas))[atlas.fips]).sort_values().replace(RENAMED)
    fips = pd.Index(codes, name="fips", dtype="str")
    saved = read_r(fetch(SOURCES["luo_saved_fit.Rdata"]))["res0"][1]
    fit = saved["res_alpha"]
    variances = np.ravel(fit["sigmasq"])
    clusters = pd.RangeIndex(1, len(variances) + 1, name="cluster")
    rates = _recover_rates(fit["M_step_res"]["fit"]["y"], fit["M_step_res"]["weights"])
    return AuthorsFit(
        labels=pd.Series(np.asarray(fit["Z_new"], int), index=fips, name="cluster"),
        variances=pd.Series(variances, index=clusters, name="variance"),
        stroke_rate=pd.DataFrame(rates, index=fips, columns=pd.Index(PAPER_YEARS, name="year")),
        curves=_selected_curves(np.asarray(saved["beta_est"])),
    )


def _selected_curves(values: np.ndarray) -> pd.DataFrame:
    """From `values` (covariate, time, cluster), whose times run evenly over the paper's years."""
    times = np.linspace(min(PAPER_YEARS), max(PAPER_YEARS), values.shape[1])
    selected = np.argwhere(values.any(axis=1).T)
    curves = pd.DataFrame({(k + 1, j + 1): values[j, :, k] for k, j in selected}, times)
    return curves.rename_axis(index="time", columns=["cluster", "covariate"])


def _recover_rates(response: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Undo the weighting of the last M-step, whose response holds each county once per cluster."""
    roots = np.sqrt(np.asarray(weights).T)[:, :, None]
    weighted = np.reshape(response, (*roots.shape[:2], -1))
    first, second = np.divide(weighted, roots, out=np.zeros_like(weighted), where=roots > 0)
    # The second copy carries one more factor, which counties with weight in both clusters reveal.
    in_both = roots.min(axis=0)[:, 0] > 0.1
    factor = np.median(second[in_both] / first[in_both])
    return np.exp(np.where(roots[0] > roots[1], first, second / factor) + _CENTRE) - _OFFSET
