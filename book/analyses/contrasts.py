"""Home value's slope in a group of counties, less its slope elsewhere.

This is a spatial regression on county means. It shares no code with the mixture, and takes a
hundredth of a second, so every simulated data set can have it.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from patsy import dmatrix
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from book.analyses.county import HOME, narrow, places
from fmflcm import Panel, counties

RIVALS = ("curvature", "modifiers", "regions")
ADJUSTMENTS = ("none", *RIVALS, "all rivals", "weighted", "home value only")
OMISSIONS = ("no Alaska", "no influential", "no favourable")
N_OMITTED = 10
STRONGEST = 0.98


class Regression(NamedTuple):
    coefficients: np.ndarray
    standard_errors: np.ndarray
    strength: float


@cache
def neighbour_weights() -> csr_array:
    """W (n, n), which averages over a county's neighbours. An island has a row of zeros."""
    subjects = narrow().subjects
    pairs = counties.neighbours()
    pairs = pairs[pairs.isin(list(subjects)).all(axis=1)]
    rows = subjects.get_indexer(pairs["subject"])
    columns = subjects.get_indexer(pairs["neighbour"])
    touching = csr_array(
        (np.ones(len(pairs)), (rows, columns)), (len(subjects),) * 2
    )
    return diags_array(1 / touching.sum(axis=1).clip(1)) @ touching


def spatial_filter(strength: float) -> csr_array:
    """I − φW, which turns spatial errors into independent innovations."""
    weights = neighbour_weights()
    return eye_array(weights.shape[0]) - strength * weights


@cache
def log_determinant() -> CubicSpline:
    """log |I − φW| as a function of φ."""
    strengths = np.linspace(0, STRONGEST, 30)
    factors = (splu(spatial_filter(s).tocsc()).U for s in strengths)
    values = [np.log(np.abs(upper.diagonal())).sum() for upper in factors]
    return CubicSpline(strengths, values)


def likeliest_strength(x: np.ndarray, y: np.ndarray) -> float:
    """The maximum-likelihood φ in y = xβ + u, u = φWu + e, for x (n, p) and y (n, m).

    Each of the m columns of y has its own β. With β and the variance of e profiled out, the
    log-likelihood per column is log |I − φW| − (n/2) log RSS(φ).
    """
    both = np.c_[x, y]
    lagged = neighbour_weights() @ both
    plain, mixed, far = both.T @ both, both.T @ lagged, lagged.T @ lagged
    n, p = x.shape

    def loss(strength: float) -> float:
        gram = plain - strength * (mixed + mixed.T) + strength**2 * far
        explained = gram[p:, :p] @ np.linalg.solve(gram[:p, :p], gram[:p, p:])
        squares = np.trace(gram[p:, p:] - explained)
        return n / 2 * np.log(squares) - log_determinant()(strength)

    return minimize_scalar(loss, bounds=(0, STRONGEST)).x


def regress(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray | float = 1.0
) -> Regression:
    """Least squares of (I − φW)y on (I − φW)x, with heteroskedasticity-robust (HC0) errors.

    The `weights` (n,) apply to the filtered rows, and do not affect φ.
    """
    strength = likeliest_strength(x, y)
    roots = np.sqrt(np.broadcast_to(weights, len(y)))
    filtered = roots[:, None] * (spatial_filter(strength) @ np.c_[x, y])
    x, y = filtered[:, :-1], filtered[:, -1]
    influence = np.linalg.inv(x.T @ x) @ x.T
    coefficients = influence @ y
    variances = influence**2 @ (y - x @ coefficients) ** 2
    return Regression(coefficients, np.sqrt(variances), strength)


def influences(x: np.ndarray, y: np.ndarray, column: int) -> np.ndarray:
    """How much of one coefficient each county accounts for (n,): the estimate less the estimate
    without that county, at the same φ.

    With P = (I − φW)′(I − φW), A = (x′Px)⁻¹x′P and M = P − PxA, that is A_i (My)_i / M_ii.
    """
    filtering = spatial_filter(likeliest_strength(x, y))
    precision = filtering.T @ filtering
    weighted = precision @ x
    solution = np.linalg.solve(x.T @ weighted, weighted.T)
    residuals = precision @ (y - x @ (solution @ y))
    unexplained = precision.diagonal() - (weighted * solution.T).sum(axis=1)
    return solution[column] * residuals / unexplained


def omitted(
    x: np.ndarray, y: np.ndarray, column: int, omission: str
) -> np.ndarray:
    """The rows of Alaska, of the counties that move a coefficient most, or of those that move it
    furthest from zero."""
    if omission == "no Alaska":
        return np.flatnonzero(places(narrow())["state"] == "AK")
    pull = influences(x, y, column) * np.sign(
        regress(x, y).coefficients[column]
    )
    merit = np.abs(pull) if omission == "no influential" else pull
    return np.argsort(-merit)[:N_OMITTED]


def yearly_table(panel: Panel) -> pd.DataFrame:
    """The response less its year's mean, with a row per county and a column per year."""
    response = pd.Series(panel.y, [panel.subject_index, panel.time]).unstack()
    return response - response.mean()


def county_levels(panel: Panel) -> np.ndarray:
    return yearly_table(panel).mean(axis=1).to_numpy()


@cache
def county_means() -> pd.DataFrame:
    """Each county's mean of the paper's covariates, less the mean over counties."""
    panel = narrow()
    yearly = pd.DataFrame(panel.x, columns=panel.covariates)
    means = yearly.groupby(panel.subject_index).mean()
    return means - means.mean()


@cache
def centres() -> np.ndarray:
    """Each county's place (n, 2) on the book's map, in thousands of kilometres. Alaska and Hawaii
    lie where they are inset, south-west of the mainland."""
    points = counties.county_shapes().loc[narrow().subjects].centroid
    return np.c_[points.x, points.y] / 1e6


@cache
def rival_terms(rival: str) -> np.ndarray:
    """The columns (n, any) by which one population could mimic a difference in slopes."""
    means, table = county_means(), places(narrow())
    home = means[[HOME]].to_numpy()
    if rival == "curvature":
        # A natural cubic spline with five knots spans the constant and the line, which the
        # regression already has. So two of its columns are left out.
        knots = np.quantile(home, [0.05, 0.275, 0.5, 0.725, 0.95])
        spline = "cr(home, knots=k[1:-1], lower_bound=k[0], upper_bound=k[-1])"
        basis = dmatrix(f"0 + {spline}", {"home": home[:, 0], "k": knots})
        return np.asarray(basis)[:, 1:-1]
    if rival == "modifiers":
        traits = np.c_[np.log(table["population"]), table["metropolitan"]]
        return np.c_[traits, home * traits, home * means.drop(columns=HOME)]
    position = {"east": centres()[:, 0], "north": centres()[:, 1]}
    # Four knots from west to east and three from south to north lie about 1,500 km apart.
    surface = dmatrix("0 + te(cr(east, df=4), cr(north, df=3))", position)
    surface = np.asarray(surface)[:, 1:]
    return np.c_[surface, home * surface]


def shared_terms(adjustment: str = "none") -> np.ndarray:
    """The design of one population: the covariates, an intercept and any rivals."""
    means = county_means()
    rivals = [r for r in RIVALS if adjustment in (r, "all rivals")]
    return np.column_stack(
        [means, np.ones(len(means)), *map(rival_terms, rivals)]
    )


def contrast(
    levels: np.ndarray, group: np.ndarray, adjustment: str = "none"
) -> dict[str, float]:
    """Home value's slope in `group` less its slope elsewhere, with its standard error, and the
    largest |z| of any covariate. The group has its own intercept and, as a cluster has in the
    paper, its own slope for every covariate."""
    differing = county_means()
    if adjustment == "home value only":
        differing = differing[[HOME]]
    inside = group[:, None]
    x = np.c_[inside * differing, inside, shared_terms(adjustment)]
    home, weights = differing.columns.get_loc(HOME), 1.0
    if adjustment in OMISSIONS:
        # A county with a coefficient of its own has no say in the others.
        rows = omitted(x, levels, home, adjustment)
        x = np.c_[x, np.arange(len(x))[:, None] == rows]
    if adjustment == "weighted":
        weights = places(narrow())["population"].to_numpy(float)
    fit = regress(x, levels, weights)
    z = fit.coefficients / fit.standard_errors
    return {
        "gap": fit.coefficients[home],
        "se": fit.standard_errors[home],
        "largest_z": np.abs(z[: differing.shape[1]]).max(),
    }
