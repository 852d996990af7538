"""The adaptive M-step for the curves, as the EM loop sees it.

Given the weights and the errors, the loss is quadratic in the coefficients and their prior is
Gaussian. So the M-step is a posterior mean, and the parts' variances are chosen by the marginal
likelihood, in `selection.py`.
"""

from dataclasses import dataclass

import numpy as np

from fmflcm.design import Design
from fmflcm.em import Curves, State
from fmflcm.errors import Errors
from fmflcm.extensions.adaptive.components import DIFFUSE, FIRST_DEPARTURE, N_PARTS, Rules
from fmflcm.extensions.adaptive.posterior import NormalEquations, Posterior
from fmflcm.extensions.adaptive.selection import select

# Each selection weighs at least this many covariates that are out, which it finds by their scores
# in the first few basis functions. A covariate that is passed over has its turn at the next one.
_LEAST_CANDIDATES, _SCREENED_FUNCTIONS = 8, 5
# The most steps between selections, and the most selections if they keep alternating. All four
# constants were chosen for speed, and seldom change the estimate.
_LONGEST_GAP, _MOST_SELECTIONS = 12, 15


@dataclass(frozen=True)
class AdaptiveCurves(Curves):
    """`variances` (A, 6) are the parts' prior variances.

    The log-likelihood less `penalty` is Laplace's approximation of the log marginal likelihood,
    plus the log prior of the forms.
    """

    variances: np.ndarray

    @property
    def differs(self) -> np.ndarray:
        """Whether each column is a covariate whose effect differs between the clusters."""
        return (self.variances[:, FIRST_DEPARTURE] > 0) & (self.columns > 0)

    def variances_on(self, columns: np.ndarray) -> np.ndarray:
        return (columns[:, None] == self.columns) @ self.variances


def curves_of(state: State | None) -> AdaptiveCurves:
    assert state and isinstance(state.curves, AdaptiveCurves)
    return state.curves


class AdaptiveUpdate:
    """Now and then a step selects the parts and their variances. The steps between only move the
    coefficients, which is cheap. A run ends when a selection repeats and the likelihood stays.

    `fixed` gives columns and their parts' variances, which then stay as they are.
    """

    def __init__(self, rules: Rules, fixed: tuple[np.ndarray, np.ndarray] | None = None) -> None:
        self._rules, self._fixed = rules, fixed
        self._choices: list[bytes] = []
        self._wait, self._has_selected = 0, False

    def __call__(
        self, errors: Errors, weights: np.ndarray, last: Curves | None
    ) -> tuple[Curves, np.ndarray]:
        design = errors.design
        if last is None:
            last = _intercepts(errors.n_clusters, design, self._rules)
        assert isinstance(last, AdaptiveCurves)
        if not self._choices:
            self._residuals = design.residuals(last.columns, last.coef)
        score = errors.score(self._residuals, weights)
        self._has_selected = self._wait <= 0
        self._wait -= 1
        if self._has_selected:
            self._select(errors, weights, last, score)
        else:
            self._newton_step(errors, weights, score)
        posterior, active = self.posterior, self._active
        # The coefficients are in units of their prior SD, so their log prior is −½ mean·mean.
        curves = AdaptiveCurves(
            posterior.equations.columns[active],
            posterior.to_coef(self._mean)[:, active],
            penalty=self._mean @ self._mean / 2 + posterior.half_log_det + self._form_penalty,
            df=self._df,
            variances=posterior.variances[active],
        )
        return curves, self._residuals

    def finished(self, settled: bool) -> bool:
        if settled and self._has_selected:
            repeated = self._choices[-1] in self._choices[:-1]
            return repeated or len(self._choices) >= _MOST_SELECTIONS
        if settled:
            self._wait = 0
        return False

    def _select(
        self, errors: Errors, weights: np.ndarray, last: AdaptiveCurves, score: np.ndarray
    ) -> None:
        """Form the normal equations anew, with some candidates, and choose every column's form."""
        design, rules = errors.design, self._rules
        if self._fixed:
            columns, variances = self._fixed
        else:
            shares = errors.curvature(weights)
            offered = (*last.columns, *rules.terms, *rules.required)
            columns = np.array(
                sorted({*offered, *_candidates(design, score, shares, last.columns)})
            )
            variances = last.variances_on(columns)
        equations = NormalEquations(errors, weights, columns, last.on(columns), score)
        prior = rules.prior(columns, errors.n_clusters, last.coef.shape[2])
        if self._fixed:
            self.posterior = Posterior(equations, variances)
        else:
            # A start may come from a model with other rules.
            variances = variances * prior.allowed
            forced = np.array([column in rules.forced for column in columns])
            self.posterior = select(equations, variances, prior, forced)
        forms = self.posterior.forms
        self._active = (forms > 0) | (columns == 0)
        self._x = design.take(columns[self._active])
        self._form_penalty = prior.total(forms)
        self._mean, self._df = self.posterior.mean, self.posterior.df
        self._residuals = self._residuals_at(design, self._mean)
        self._choices.append(np.array([columns, forms])[:, self._active].tobytes())
        self._wait = min(3 * len(self._choices), _LONGEST_GAP)

    def _newton_step(self, errors: Errors, weights: np.ndarray, score: np.ndarray) -> None:
        """Newton's direction under the last selection's curvature, with an exact line search."""
        design, posterior = errors.design, self.posterior
        gradient = np.zeros(posterior.equations.shape)
        gradient[:, :, self._active] = design.project(self._x, score, gradient.shape[1])
        ascent = posterior.to_inside(gradient) - self._mean
        direction = posterior.whitener @ ascent @ posterior.whitener
        residuals = self._residuals_at(design, self._mean + direction)
        change = self._residuals - residuals
        curvature = np.vdot(change, score - errors.score(residuals, weights))
        length = ascent @ direction / max(curvature + direction @ direction, 1e-12)
        self._mean, self._residuals = (
            self._mean + length * direction,
            self._residuals - length * change,
        )

    def _residuals_at(self, design: Design, mean: np.ndarray) -> np.ndarray:
        return design.residuals_on(self._x, self.posterior.to_coef(mean)[:, self._active])


def _intercepts(n_clusters: int, design: Design, rules: Rules) -> AdaptiveCurves:
    """Where the first run starts: at zero, with only the forced columns' levels in."""
    columns = np.unique([0, *rules.forced])
    variances = np.zeros((len(columns), N_PARTS))
    variances[np.isin(columns, rules.forced), 0] = DIFFUSE
    coef = np.zeros((n_clusters, len(columns), len(design.basis.knots)))
    return AdaptiveCurves(columns, coef, 0.0, 0.0, variances)


def _candidates(
    design: Design, score: np.ndarray, shares: np.ndarray, active: np.ndarray
) -> np.ndarray:
    """The columns outside `active` with the largest score statistics. Only they are weighed.

    Each basis function has two statistics, for a shared effect and for the clusters' departures.
    Both are squared scores over their variance among the subjects. `shares` (K,) is each cluster's
    part of the information.
    """
    count, outside = max(_LEAST_CANDIDATES, len(active) // 2), np.arange(design.n_columns)
    if len(outside := np.delete(outside, active[active < design.n_columns])) <= count:
        return outside
    size, shares = min(_SCREENED_FUNCTIONS, len(design.basis.knots)), shares / shares.sum()
    gradient, pooled = design.project(design.x, score, size), score.sum(axis=1)
    spread = np.concatenate(
        [(design.by_subject(x, pooled, size) ** 2).sum(axis=2) for x in design.pieces()], axis=1
    )
    shared = gradient.sum(axis=0) ** 2
    departures = np.tensordot(1 / shares, gradient**2, 1) - shared
    statistics = np.array([shared, departures]) / np.maximum(spread, 1e-300)
    excess = np.maximum(statistics - np.array([1, len(shares)])[:, None, None], 0)
    # A further function is a further part, so it must show more.
    merit = (excess / np.sqrt(np.arange(1, size + 1))[:, None]).sum(axis=(0, 1))
    return outside[np.argsort(-merit[outside], kind="stable")[:count]]
