"""Gaussian errors that are correlated within a subject."""

import numpy as np
from scipy.optimize import nnls

from fmflcm.design import Design
from fmflcm.errors import Errors, Predictive
from fmflcm.extensions.correlated import kernel
from fmflcm.extensions.correlated.covariance import Covariance
from fmflcm.extensions.extended_design import extended

# The least share of the variance left to noise, which keeps the covariance invertible.
_LEAST_NOISE = 1e-4
# Outside these multiples of the knots' gap and period, decay looks like noise or like a level.
_SHORTEST_RANGE, _LONGEST_RANGE = 0.25, 10.0
# The places of level, decay, noise and log range among the kernel's parameters.
_TERMS = np.array([kernel.NAMES.index(name) for name in ("level", "decay", "noise", "range")])


class Correlated(Errors):
    """Cov(ε(s), ε(t)) = level + decay · exp(−|s − t| / range) + noise · [s = t], per cluster.

    `parameters` (K, 4) holds level, decay, noise and range.
    """

    n_variances = 3

    def __init__(
        self,
        design: Design,
        n_clusters: int,
        parameters: np.ndarray | None,
        covariances: list[Covariance] | None = None,
    ) -> None:
        if parameters is None:
            # Mostly noise, so that the first steps are close to the independent model's.
            parameters = np.tile([0.1, 0.1, 0.8, np.ptp(design.basis.knots) / 3], (n_clusters, 1))
        self.design, self.n_clusters, self.parameters = design, n_clusters, parameters
        self.covariances = covariances or [self._covariance(row) for row in parameters]

    @property
    def variances(self) -> np.ndarray:
        return self.parameters[:, :3].sum(axis=1)

    def score(self, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._solve(residuals) * weights

    def log_density(self, residuals: np.ndarray) -> np.ndarray:
        log_det = np.array([covariance.log_det for covariance in self.covariances])
        squares = np.einsum("skn,skn->kn", residuals, self._solve(residuals))
        return -0.5 * (squares + log_det + np.log(2 * np.pi) * self.design.counts)

    def update(self, residuals: np.ndarray, weights: np.ndarray) -> "Correlated":
        parts = (np.split(residuals, self.n_clusters, axis=1), np.split(weights, self.n_clusters))
        moved = map(self._scoring_step, self.parameters, self.covariances, *parts)
        parameters, covariances = zip(*moved, strict=True)
        return Correlated(self.design, self.n_clusters, np.array(parameters), list(covariances))

    def predictive(self, residuals: np.ndarray) -> Predictive:
        found = map(
            Covariance.krige, self.covariances, np.split(residuals, self.n_clusters, axis=1)
        )
        mean, variance = (np.concatenate(values, axis=1) for values in zip(*found, strict=True))
        return Predictive(mean, variance, np.full(1, np.inf))

    def curvature(self, weights: np.ndarray) -> np.ndarray:
        """Σ_i ω_ik x_i′ V_k⁻¹ x_i, averaged over the columns x."""
        root = extended(self.design).mean_root
        each = [np.einsum("scn,scn->n", root, cov.solve(root)) for cov in self.covariances]
        return np.einsum("kn,kn->k", each, weights)

    def gram(self, columns: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
        x = self.design.x.take(columns, axis=1)
        clusters = zip(self.covariances, weights, strict=True)
        return np.concatenate([covariance.gram(x, w[None], size) for covariance, w in clusters])

    def _covariance(self, parameters: np.ndarray) -> Covariance:
        shape = np.zeros(len(kernel.NAMES))
        shape[_TERMS] = *parameters[:3], np.log(parameters[3] / np.ptp(self.design.basis.knots))
        return Covariance(self.design, shape)

    def _solve(self, residuals: np.ndarray) -> np.ndarray:
        parts = np.split(residuals, self.n_clusters, axis=1)
        return np.concatenate(list(map(Covariance.solve, self.covariances, parts)), axis=1)

    def _scoring_step(
        self, now: np.ndarray, covariance: Covariance, residuals: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, Covariance]:
        """One step of Fisher scoring within the bounds, shortened until the likelihood rises."""
        data = (residuals, weights, weights.sum(axis=0))
        step = self._step(now, *covariance.scoring(_TERMS, *data))
        before = covariance.deviance(*data)
        for _ in range(7):
            moved = np.append(now[:3] + step[:3], now[3] * np.exp(step[3]))
            trial = self._covariance(moved)
            if trial.deviance(*data) <= before + 1e-9:
                return moved, trial
            step /= 4
        return now, covariance

    def _step(self, now: np.ndarray, score: np.ndarray, information: np.ndarray) -> np.ndarray:
        """The scoring step in (level, decay, noise, log range).

        It maximises score·step − ½ step′ information step within the bounds. Writing
        step = bound + sign · x with x ≥ 0 makes that a non-negative least squares (NNLS) problem.
        """
        knots = self.design.basis.knots
        period = knots[-1] - knots[0]
        limits = np.array([_SHORTEST_RANGE * period / (len(knots) - 1), _LONGEST_RANGE * period])
        down, up = np.clip(np.log(limits / now[3]), -1, 1)
        total = now[:3].sum()
        # NNLS takes one bound a variable, so the range gets its nearer one and is clipped after.
        sign = np.array([total, total, total, 1.0 if -down <= up else -1.0])
        noise = max(_LEAST_NOISE * total, 0.05 * now[2])
        bound = np.array([-now[0], -now[1], noise - now[2], down if sign[3] > 0 else up])
        scaled = information * np.outer(sign, sign)
        # Damping settles the directions that the data cannot tell apart.
        scaled += np.diag(1e-6 * np.diag(scaled) + 1e-6 * scaled[0, 0] + 1e-12)
        root = np.linalg.cholesky(scaled)
        target = np.linalg.solve(root, sign * score) - root.T @ (bound / sign)
        step = bound + sign * nnls(root.T, target)[0]
        allowed = np.clip(step[3], down, up)
        return step * (allowed / step[3]) if abs(step[3] - allowed) > 1e-9 else step
