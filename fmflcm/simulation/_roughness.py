"""The M-step of the competitor RP, whose only penalty is λ Σ ‖β″‖²."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import eigh, qr, solve_triangular

from fmflcm.design import Design
from fmflcm.em import Degenerate
from fmflcm.errors import Errors
from fmflcm.m_step import Mode, MStep, PenalisedCurves

_PATH = np.logspace(-6, 6, 61)
# Weights that moved by less than this reuse the last decomposition.
_UNMOVED = 1e-5


class _Smoother:
    """One cluster's weighted regression, decomposed so that every λ is cheap.

    Straight lines are unpenalised, so they are projected out. What is left is a ridge regression,
    diagonalised over the coefficients or over the observations, whichever are fewer.
    """

    def __init__(self, design: Design, columns: np.ndarray, weights: np.ndarray) -> None:
        self.weights = weights
        slot, subject = (index[weights[design.rows[1]] > _UNMOVED] for index in design.rows)
        root = np.sqrt(weights[subject])
        self._x = design.x[slot, :, subject][:, columns] * root[:, None]
        self._y = design.y[slot, subject] * root
        psi = design.basis(design.times[slot, subject])
        self._unit = design.basis.roughness[2:] ** -0.5
        self._bends = psi[:, 2:] * self._unit
        lines = (self._x[:, :, None] * psi[:, None, :2]).reshape(len(root), -1)
        self.n_lines = lines.shape[1]
        self.count = weights @ design.counts - self.n_lines
        if self.count < 1:
            raise Degenerate("a cluster had fewer observations than parameters")

        self._dual = len(columns) * len(self._unit) > len(root) - self.n_lines
        q, r = qr(lines, mode="full" if self._dual else "economic", check_finite=False)
        self._q, self._r = q[:, : self.n_lines], r[: self.n_lines]
        rest = self._y - self._q @ (self._q.T @ self._y)
        if self._dual:
            others = q[:, self.n_lines :]
            kernel = (self._x @ self._x.T) * (self._bends @ self._bends.T)
            values, vectors = eigh(others.T @ kernel @ others, driver="evd", check_finite=False)
            self._vectors = others @ vectors
            self._pull = self._vectors.T @ rest
            self._explained = self._pull**2 * values
        else:
            rough = (self._x[:, :, None] * self._bends[:, None]).reshape(len(root), -1)
            along = self._q.T @ rough
            values, self._vectors = np.linalg.eigh(rough.T @ rough - along.T @ along)
            self._pull = self._vectors.T @ (rough.T @ rest)
            self._explained = self._pull**2
        self.values, self._total = np.maximum(values, 0), rest @ rest

    def criterion(self, lams: np.ndarray) -> np.ndarray:
        """−2 times the restricted log-likelihood, which stays sound close to saturation."""
        left = self._total - (self._explained / (self.values + lams[:, None])).sum(axis=1)
        misfit = self.count * np.log(np.maximum(left, 1e-12 * self._total))
        return misfit + np.log1p(self.values / lams[:, None]).sum(axis=1)

    def coef(self, lam: float) -> np.ndarray:
        solution = self._vectors @ (self._pull / (self.values + lam))
        if self._dual:
            solution = self._x.T @ (self._bends * solution[:, None])
        bends = solution.reshape(self._x.shape[1], -1)
        rest = self._y - (self._x @ bends * self._bends).sum(axis=1)
        return np.c_[solve_triangular(self._r, self._q.T @ rest).reshape(-1, 2), bends * self._unit]


@dataclass(frozen=True)
class RoughnessStep(MStep):
    """Every covariate stays in. One λ serves all clusters, chosen anew in each step."""

    _last: dict[int, _Smoother] = field(default_factory=dict, init=False)

    def __call__(
        self, errors: Errors, weights: np.ndarray, last: PenalisedCurves | None, mode: Mode
    ) -> tuple[PenalisedCurves, np.ndarray]:
        design = errors.design
        columns = np.arange(not self.intercept, design.n_columns)
        for k, posterior in enumerate(weights):
            if k not in self._last or np.abs(posterior - self._last[k].weights).max() > _UNMOVED:
                self._last[k] = _Smoother(design, columns, posterior)
        clusters = list(
            zip(self._last.values(), errors.variances / errors.variances.mean(), strict=True)
        )
        lam = _PATH[np.argmin(sum(s.criterion(_PATH * variance) for s, variance in clusters))]
        coef = np.stack([s.coef(lam * variance) for s, variance in clusters])
        df = sum(s.n_lines + (s.values / (s.values + lam * v)).sum() for s, v in clusters)
        curves = PenalisedCurves(columns, coef, 0.0, df, lam=np.array([lam]), scale=np.ones(1))
        return curves, design.residuals(columns, coef)
