"""The adaptive estimator's errors: correlated, heavy-tailed, with outliers and own slopes."""

from copy import copy

import numpy as np
from scipy.special import digamma, gammaln, zeta

from fmflcm.design import Design
from fmflcm.errors import Errors, Predictive
from fmflcm.extensions.adaptive.outliers import Outliers, find_outliers
from fmflcm.extensions.adaptive.own_slopes import OwnSlopes
from fmflcm.extensions.correlated import kernel
from fmflcm.extensions.correlated.covariance import Covariance
from fmflcm.extensions.extended_design import extended

#: The leading columns of `parameters`. The last two keep the names that users know them by.
NAMES = ("scale", *kernel.NAMES, "tail_df", "wild_share", "wild_variance")
_SHAPE, _TAILS = slice(1, 11), slice(11, 14)
_START = (1.0, *kernel.START, 10.0, 0.005, 50.0)

# ν stays where the variance is finite, and below where a t is a Gaussian for all purposes.
_LEAST_DF, _MOST_DF = 2.5, 300.0
# These two define an outlier, and so are part of the model: it is rare, and it is many times as
# variable as an ordinary value is, given the rest of its record. Both are our choice.
_MOST_OUTLYING, _LEAST_OUTLIER_RATIO = 0.05, 30.0
# Once a scoring step gains less than this in log-likelihood, the next few are skipped, for speed.
_WORTHWHILE, _SKIPPED = 1.0, 3


class Robust(Errors):
    """A subject's errors are multivariate t with ν = `df`, and the scale matrix `scale` · V.

    Equivalently they are Gaussian with that matrix divided by a gamma variable u of the subject's
    own, with mean 1. Each value is an outlier with the chance `outlier_share`, which adds
    `outlier_variance` to its entry of V. The clusters share all but the scale.

    `parameters` has the columns of `NAMES`, and then those of the own slopes of the design's
    columns `slopes`.
    """

    def __init__(
        self,
        design: Design,
        n_clusters: int,
        parameters: np.ndarray | None,
        slopes: tuple[int, ...] = (),
    ) -> None:
        if parameters is None:
            q = len(slopes)
            small = OwnSlopes.of(slopes, np.full(q, 0.05), np.zeros((q, 1 + q)))
            parameters = with_slopes(np.tile(_START, (n_clusters, 1)), small)
        self.design, self.n_clusters = design, n_clusters
        self.scale, self.shape = parameters[:, :1], parameters[0, _SHAPE].copy()
        self.df, self.outlier_share, self.outlier_variance = parameters[0, _TAILS]
        self.slopes = slopes_of(parameters, slopes)
        self.covariance = Covariance(design, self.shape, self.slopes.factors(design))
        #: The E-step's expectation of u / scale (K, n), and the outliers that it found.
        self.precision = np.ones(len(design.counts)) / self.scale
        self.outliers = Outliers(*np.zeros((5, 1, 1)))
        self._residuals: np.ndarray | None = None
        self._wait = 0

    @property
    def parameters(self) -> np.ndarray:  # type: ignore[override]
        tails = [self.df, self.outlier_share, self.outlier_variance]
        shared = np.tile([*self.shape, *tails], (self.n_clusters, 1))
        return with_slopes(np.hstack([self.scale, shared]), self.slopes)

    @property
    def variances(self) -> np.ndarray:
        return self.scale[:, 0] * (self.covariance.mean_variance * self.df / (self.df - 2))

    @property
    def efficiency(self) -> float:
        """A t in m dimensions has (ν + m) / (ν + m + 2) of the information that known u give."""
        total = self.df + self.design.counts
        return float(np.mean(total / (total + 2)))

    @property
    def residuals(self) -> np.ndarray:
        """The last E-step's residuals (S, K, n), less their outliers."""
        assert self._residuals is not None
        return self._residuals - self.outliers.shift

    def given(self, residuals: np.ndarray, weights: np.ndarray | None = None) -> "Robust":
        new = copy(self)
        new._e_step(residuals)
        return new

    def log_density(self, residuals: np.ndarray) -> np.ndarray:
        """The t density of m values, times the prior chance of the outliers that were found:

        log Γ((ν + m) / 2) − log Γ(ν / 2) − ½ log |π ν scale V|
            − ½ (ν + m) log(1 + r′V⁻¹r / (ν scale)).
        """
        outliers = (self if residuals is self._residuals else self.given(residuals)).outliers
        counts, df = self.design.counts, self.df
        sizes, size_of = extended(self.design).distinct_counts
        constant = gammaln((df + sizes) / 2) - gammaln(df / 2)
        constant += sizes * np.log1p(-self.outlier_share)
        spread = counts * np.log(np.pi * df * self.scale) + self.covariance.log_det
        tail = (df + counts) * np.log1p(outliers.squares / (df * self.scale))
        return constant[size_of] - (spread + tail) / 2 - outliers.cost

    def score(self, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if residuals is self._residuals:
            return self.outliers.solved * (weights * self.precision)
        solved = self.covariance.solve(residuals - self.outliers.shift)
        solved *= weights * self.precision
        return solved

    def pooled_score(self, weights: np.ndarray) -> np.ndarray:
        """The score at the last E-step's residuals, summed over the clusters: (S, n)."""
        pooled = np.einsum("skn,kn->sn", self.residuals, weights * self.precision)
        return self.covariance.solve(pooled[:, None])[:, 0]

    def gram(self, columns: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
        x = self.design.take(columns)
        return self.covariance.gram(x, weights * self.precision, size)

    def predictive(self, residuals: np.ndarray) -> Predictive:
        """A subject's own spread tells of its u, and so widens or narrows its interval."""
        seen = self.given(residuals)
        mean, variance = self.covariance.krige(seen.residuals)
        return Predictive(mean, variance / seen.precision, self.df + self.design.counts)

    def curvature(self, weights: np.ndarray) -> np.ndarray:
        return (weights * self.precision) @ self.covariance.diagonal.sum(axis=0)

    def update(self, residuals: np.ndarray, weights: np.ndarray) -> "Robust":
        """Update V, find the outliers anew, and then update their prior, the scales and ν."""
        new = copy(self)
        new._wait -= 1
        if self._wait <= 0:
            new._update_covariance(residuals - self.outliers.shift, weights)
        new._e_step(residuals)
        new._update_outlier_prior(weights)
        new._update_scale(weights)
        new._update_df(weights)
        new.precision = new._expected_precision()
        return new

    def _e_step(self, residuals: np.ndarray) -> None:
        """Find the outliers, and the expected precision without them."""
        power = (self.df + self.design.counts) / 2
        offset = np.full(residuals.shape[1], self.df * self.scale[:, 0])
        prior = (self.outlier_variance, self.outlier_share)
        self.outliers = find_outliers(self.covariance, residuals, *prior, power, offset)
        self._residuals, self.precision = residuals, self._expected_precision()

    def _expected_precision(self) -> np.ndarray:
        """E(u) / scale = (ν + m) / (ν scale + r′V⁻¹r)."""
        return (self.df + self.design.counts) / (self.df * self.scale + self.outliers.squares)

    def _update_covariance(self, residuals: np.ndarray, weights: np.ndarray) -> None:
        """One step of Fisher scoring, shortened until the likelihood rises."""
        # An outlier says nothing about V.
        mass = (weights * (1 - self.outliers.number / self.design.counts)).sum(axis=0)
        data, now = (residuals, weights * self.precision, mass), self.covariance
        free = np.arange(len(self.shape))
        step = kernel.scoring_step(*now.scoring(free, *data), kernel.limits(self.shape))
        if self.slopes.columns:
            of_slopes = kernel.scoring_step(*self.slopes.scoring(now, *data), self.slopes.limits())
            step = np.concatenate([step, of_slopes])
        before, gain = now.deviance(*data), 0.0
        for _ in range(4):
            shape, slopes = self.shape + step[: len(free)], self.slopes.moved(step[len(free) :])
            trial = Covariance(self.design, shape, slopes.factors(self.design))
            if (gain := (before - trial.deviance(*data)) / 2) > 0:
                self.shape, self.slopes, self.covariance = shape, slopes, trial
                break
            step /= 4
        self._wait = 0 if gain > _WORTHWHILE else _SKIPPED

    def _update_outlier_prior(self, weights: np.ndarray) -> None:
        """The outliers' share and mean square. Half an imaginary one keeps both away from zero."""
        count, shift = np.vdot(weights, self.outliers.number), self.outliers.shift
        least = _LEAST_OUTLIER_RATIO * self.design.counts.sum() / self.covariance.diagonal.sum()
        squares = np.vdot(np.einsum("skn,skn->kn", shift, shift), weights * self.precision)
        self.outlier_share = min((count + 0.5) / self.design.n_observations, _MOST_OUTLYING)
        self.outlier_variance = max((squares + 0.5 * least) / (count + 0.5), least)

    def _update_scale(self, weights: np.ndarray) -> None:
        """scale = Σ ω u r′V⁻¹r / Σ ω m. Dividing that by the mean of u, which is 1 at the optimum,
        only speeds EM up."""
        weighted = weights * self.precision * self.scale
        sums = (
            np.vecdot(weighted, self.outliers.squares),
            weights @ self.design.counts,
            weights.sum(axis=1),
            weighted.sum(axis=1),
        )
        # If subjects move, there is a row for each path, and one scale for all of them.
        squares, count, mass, u = np.array(sums).reshape(4, self.n_clusters, -1).sum(axis=2)
        self.scale = (squares / count * mass / u)[:, None]

    def _update_df(self, weights: np.ndarray) -> None:
        """A scoring step on the t likelihood in 1 / ν, in which it is nearly quadratic."""
        df, counts, mass = self.df, self.design.counts, weights.sum(axis=0)
        sizes, size_of = extended(self.design).distinct_counts
        squares, by_size = self.outliers.squares / self.scale, np.bincount(size_of, mass)
        each = (squares - counts) / (df + squares) - np.log1p(squares / df)
        total = df + sizes
        score = by_size @ (digamma(total / 2) - digamma(df / 2)) + np.vdot(weights, each)
        trigamma = zeta(2, df / 2) - zeta(2, total / 2)
        expected = trigamma / 2 - sizes * (total + 4) / (df * total * (total + 2))
        inverse = 1 / df - score / (by_size @ expected) / df**2
        self.df = 1 / max(min(inverse, 1 / df + 0.1, 1 / _LEAST_DF), 1 / _MOST_DF)


def slopes_of(parameters: np.ndarray, columns: tuple[int, ...]) -> OwnSlopes:
    """The own slopes of `columns` among the `parameters`."""
    return OwnSlopes(columns, parameters[0, len(NAMES) :])


def with_slopes(parameters: np.ndarray, slopes: OwnSlopes) -> np.ndarray:
    """The `parameters` with other own slopes."""
    return np.hstack(
        [parameters[:, : len(NAMES)], np.tile(slopes.parameters, (len(parameters), 1))]
    )


def variances(parameters: np.ndarray) -> np.ndarray:
    """Each cluster's variance of a value, averaged over the period, but for outliers and own
    slopes."""
    df = parameters[0, _TAILS.start]
    return parameters[:, 0] * (kernel.mean_variance(parameters[0, _SHAPE]) * df / (df - 2))


def slope_variances(parameters: np.ndarray, columns: tuple[int, ...]) -> np.ndarray:
    """The variance (K, q) of each own slope in each cluster: its scale times ν / (ν − 2)."""
    df = parameters[0, _TAILS.start]
    return parameters[:, :1] * slopes_of(parameters, columns).slope_variances * df / (df - 2)


def in_own_units(parameters: np.ndarray, first: float, last: float) -> dict[str, np.ndarray]:
    """The parameters by name, with the scale taken into the variances, and with times in their own
    units for a period from `first` to `last`."""
    table = dict(zip(NAMES, parameters.T[: len(NAMES)].copy(), strict=True))
    scale = table.pop("scale")
    for name in (*kernel.NAMES[: kernel.N_VARIANCES], "wild_variance"):
        table[name] *= scale
    table["slope"] /= (last - first) ** 2
    table["pivot"] = first + table["pivot"] * (last - first)
    return table | {name: np.exp(table[name]) * (last - first) for name in ("range", "width")}
