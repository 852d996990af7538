"""The fitted curves as time series, for forecasts at times that the fit saw little or not at all.

Each curve goes on by itself, as `drift` describes. That is reasonable only if an error in one curve
says little about another, so the covariates are first centred and made uncorrelated. A cluster's
mean is then Σ_j z_j f_j(t), with z_0 = 1, and f_0 holds the shocks that its subjects share.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fmflcm.basis import SplineBasis, choose_knots
from fmflcm.design import Scaling
from fmflcm.extensions.estimate import ExtendedEstimate
from fmflcm.extensions.extended_design import ExtendedDesign
from fmflcm.extensions.forecasts.drift import Drift
from fmflcm.fitted import Applied
from fmflcm.panel import Panel

# A longer or an irregular record is read at this many of its quantiles, for speed.
_MOST_TIMES = 40
# With fewer rows than this near a time, the mean there has a standard error of over a fifth of the
# errors' own. It is a rule of thumb, and only decides which of two close forecasts is given.
_FEW_ROWS = 25
# Where the curves are worked out, with the period as [0, 1]. Other times are interpolated.
_BEYOND = np.geomspace(0.01, 100, 50)
_WANTED = np.r_[-_BEYOND, np.linspace(0, 1, 25), 1 + _BEYOND]


@dataclass(frozen=True, eq=False)
class Trends:
    """The `curves` f_j (K, A, G) at G `times`, with their `score` (K, A, G) and `information`
    (K, A, G, G). `whitening` (A, A) takes a row (1, x) to z. Only a curve that is `time_varying`
    (A,) can drift.
    """

    times: np.ndarray
    whitening: np.ndarray
    time_varying: np.ndarray
    curves: np.ndarray
    score: np.ndarray
    information: np.ndarray

    def at(self, times: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's expected mean, and that mean's variance, in rows with the selected
        covariates `x`: (N, K) each."""
        wanted, means, variances = self._extended
        z = np.c_[np.ones(len(x)), x] @ self.whitening
        mean, variance = np.zeros((2, len(x), len(means)))
        for k, j in np.ndindex(means.shape[:2]):
            mean[:, k] += z[:, j] * np.interp(times, wanted, means[k, j])
            variance[:, k] += z[:, j] ** 2 * np.interp(times, wanted, variances[k, j])
        return mean, variance

    @cached_property
    def _extended(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """W times, and each curve's posterior mean and variance there: (K, A, W)."""
        first, period = self.times[0], np.ptp(self.times)
        unit = (self.times - first) / period
        wanted = np.union1d(unit, _WANTED)
        drift = Drift.of(unit, wanted)
        means, variances = np.zeros((2, *self.curves.shape[:2], len(wanted)))
        for k, j in np.ndindex(means.shape[:2]):
            # Clusters that share a curve pool what they know of it.
            sharing = _are_equal(self.curves[:, j], self.curves[k, j]).all(axis=1)
            score, information = self.score[sharing, j].sum(0), self.information[sharing, j].sum(0)
            if not information.sum() > 0:
                means[k, j] = np.interp(wanted, unit, self.curves[k, j])
            elif self.time_varying[j]:
                means[k, j], variances[k, j] = drift.extend(self.curves[k, j], score, information)
            else:
                means[k, j], variances[k, j] = self.curves[k, j, 0], 1 / information.sum()
        return first + period * wanted, means, variances


def thinly_seen(times: np.ndarray, fitted: Panel, knots: np.ndarray) -> np.ndarray:
    """Which `times` lie outside the fitted period, or have few fitted rows within half the usual
    gap between knots. In a small panel, half of the subjects are enough."""
    seen, reach = np.sort(fitted.time), 0.499 * np.ptp(knots) / (len(knots) - 1)
    near = np.searchsorted(seen, times + reach) - np.searchsorted(seen, times - reach)
    return (times < seen[0]) | (times > seen[-1]) | (near < min(_FEW_ROWS, fitted.n_subjects / 2))


def learn_trends(estimate: ExtendedEstimate, panel: Panel, applied: Applied) -> Trends:
    """What the fitted `panel` says of each curve at each time, given the labels and the other
    curves. It takes one pass over the residuals in `applied`, and no refit."""
    selected, times = estimate.restrict(panel), choose_knots(panel.time, _MOST_TIMES)
    curves = estimate.values @ estimate.from_knots(times).T
    whitening, time_varying = _uncorrelated(selected.x, curves)

    # The error model may refer to the covariates as they were, so z comes after them.
    z = whitening[0, 1:] + selected.x @ whitening[1:, 1:]
    widened = replace(selected, x=np.c_[selected.x, z], covariates=2 * selected.covariates)
    design = ExtendedDesign(widened, SplineBasis(times), Scaling.none(widened.n_covariates))
    columns = np.r_[0, np.arange(len(whitening), design.n_columns)]
    weights = applied.chances * design.weights
    errors = estimate.models(design, panel)[0].given(applied.residuals, weights)
    to_basis, size = np.linalg.inv(design.basis(times)), len(times)
    # `gram` passes over weights that look negligible, as all do if the response's units are large.
    unit = max(errors.variances.max(), 1)

    def score_of(residuals: np.ndarray) -> np.ndarray:
        by_row = errors.score(residuals, weights)
        return design.project(design.x[:, columns], by_row, size).mT @ to_basis

    def information_of(column: int, n_functions: int) -> np.ndarray:
        gram = errors.gram(np.array([column]), weights * unit, n_functions) / unit
        gram = gram if gram.ndim == 3 else np.einsum("kkab->kab", gram)
        return to_basis[:n_functions].T @ gram @ to_basis[:n_functions]

    sizes = np.where(time_varying, size, 1)
    information = np.stack(list(map(information_of, columns, sizes)), axis=1)
    score = score_of(applied.residuals)
    if time_varying[1:].any():
        # A shared shock must not be counted again for each covariate that has a trend of its own.
        shocks = np.linalg.pinv(information[:, 0], 1e-10, hermitian=True) @ score[:, 0, :, None]
        less_shocks = design.residuals(columns[:1], (to_basis @ shocks).mT) - design.y[:, None]
        score[:, 1:] = score_of(applied.residuals + less_shocks)[:, 1:]
    return Trends(
        times, whitening, time_varying, np.linalg.solve(whitening, curves), score, information
    )


def _uncorrelated(x: np.ndarray, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix (A, A) that takes (1, x) to uncorrelated z, and which of z's curves vary in time.

    This is Gram–Schmidt, in which a curve is mixed only with those that come after it. Constant
    effects come last, and so stay constant.
    """
    effects, (n_rows, n_covariates) = curves[:, 1:], x.shape
    varies = ~_are_equal(effects, effects[..., :1]).all(axis=(0, 2))
    differs = ~_are_equal(effects, effects[:1]).all(axis=(0, 2))
    order = np.lexsort((~differs, ~varies))
    scaling = Scaling.of(x, np.zeros(1), centre=True)
    standard = ((x - scaling.x_centre) / scaling.x_spread)[:, order]
    # The ridge lets collinear covariates through. Any invertible matrix gives the same means.
    root = np.linalg.cholesky(standard.T @ standard / n_rows + 1e-6 * np.eye(n_covariates))
    whitening = np.eye(1 + n_covariates)
    whitening[1:, 1:] = np.diag(1 / scaling.x_spread)[:, order] @ np.linalg.inv(root).T
    whitening[0, 1:] = -scaling.x_centre @ whitening[1:, 1:]
    return whitening, np.r_[True, np.take(varies, order)]


def _are_equal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether values along curves (..., G) are equal but for rounding."""
    return np.abs(first - second) <= 1e-9 * np.abs(first).max(axis=-1, keepdims=True)


#: The names under which a saved result holds this addition, and their places in its record.
SAVED = {
    "trend_times": "trends.times",
    "trend_turn": "trends.whitening",
    "trend_moves": "trends.time_varying",
    "trend_curves": "trends.curves",
    "trend_score": "trends.score",
    "trend_information": "trends.information",
}
