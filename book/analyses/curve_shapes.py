"""How far a fit's curves move, and whether they turn in the same year.

Curves are the columns (cluster, covariate) of a table with a row for each time,
per standard deviation of the covariate, as in the authors' saved fit.
"""

import numpy as np
import pandas as pd

from book.analyses.contrasts import county_means, yearly_table
from fmflcm import Panel, Result


def curves_of(result: Result, panel: Panel) -> pd.DataFrame:
    """The selected curves of a two-cluster fit. Cluster 2 is the noisier."""
    times = np.linspace(panel.time.min(), panel.time.max(), 100)
    table = result.coefficients(times, result.selected)
    spread = pd.Series(panel.x.std(axis=0), panel.covariates)
    table["estimate"] *= table["covariate"].map(spread)
    table["cluster"] = 1 + (table["cluster"] == result.variances.idxmax())
    curves = table.pivot(
        index="time", columns=["cluster", "covariate"], values="estimate"
    )
    return curves.loc[:, (curves != 0).any()]


def turning(curves: pd.DataFrame, year: int) -> pd.Series:
    """Whether each curve is highest or lowest within half a year of `year`."""
    extremes = pd.concat([curves.idxmin(), curves.idxmax()], axis=1)
    return ((extremes - year).abs() <= 0.5).any(axis=1)


def shapes(curves: pd.DataFrame) -> dict[str, float]:
    """Cluster 2's median range over cluster 1's; its number of curves; and the
    most of them that turn in any one year but the first and the last."""
    ranges = (curves.max() - curves.min()).groupby("cluster").median()
    if len(ranges) < 2:  # A cluster selected no covariate.
        return {}
    years = range(round(curves.index[0]) + 1, round(curves.index[-1]))
    return {
        "range_ratio": ranges[2] / ranges[1],
        "n_curves": curves[2].shape[1],
        "n_turning": max(turning(curves[2], year).sum() for year in years),
    }


def yearly_slopes(panel: Panel, group: np.ndarray) -> pd.DataFrame:
    """Unsmoothed curves: least squares on the covariates' county means, for each
    year, outside `group` (cluster 1) and inside it (cluster 2)."""
    rates, means = yearly_table(panel), county_means()
    x = np.c_[means / means.std(), np.ones(len(means))]
    complete = rates.notna().all(axis=1).to_numpy()
    curves = {}
    for cluster, rows in ((1, complete & ~group), (2, complete & group)):
        slopes = np.linalg.lstsq(x[rows], rates[rows])[0][:-1]
        curves[cluster] = pd.DataFrame(slopes.T, rates.columns, means.columns)
    return pd.concat(curves, axis=1, names=["cluster", "covariate"])
