"""The linear algebra of the covariance V within each subject's record.

V = V₀ + Σ_j z_j z_j′. The formula of V₀ is in `kernel.py`. Each z_j is a combination of
covariates whose slope is a random effect. Arrays of `values` have the shape (S, any, n).
"""

from functools import cached_property

import numpy as np

from fmflcm.design import NEGLIGIBLE, Design
from fmflcm.extensions.correlated import fisher, gram, kalman, kernel
from fmflcm.extensions.extended_design import extended

# The own slopes' cross-products are summed over this many subjects at a time, to save memory.
_PIECE = 4096


class Covariance:
    """V for the kernel's `parameters` (10,) and the `factors` z (S, q, n).

    The Kalman filter deals with V₀, and gives one small matrix that serves all complete records.
    The factors are added one at a time by the Sherman–Morrison formula, which leaves
    V⁻¹ = V₀⁻¹ − Σ_j c_j c_j′, with the `corrections` c (S, q, n).
    """

    def __init__(
        self, design: Design, parameters: np.ndarray, factors: np.ndarray | None = None
    ) -> None:
        self.design, self.parameters, self.records = design, parameters, extended(design).records
        records, (n_slots, n_subjects) = self.records, design.observed.shape
        self.table = kalman.tabulate(parameters, records.times, records.starts)
        if not (variances := self.table[:, kalman.VARIANCE]).min(initial=1) > 0:
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        sums = np.concatenate([[0], np.log(variances).cumsum()])[records.starts]
        #: log |V| for each subject: (n,).
        self.log_det = (sums[1:] - sums[:-1])[records.pattern]

        self.factors = np.empty((n_slots, 0, n_subjects)) if factors is None else factors
        # `_lifted` holds V₀ c.
        self.corrections, self._lifted = np.zeros((2, *self.factors.shape))
        for j in range(self.factors.shape[1]):
            z = self.factors[:, j, None] * design.observed[:, None]
            solved, lifted = self.solve(z), self.without_slopes(z)
            pivot = 1 + np.einsum("scn,scn->n", z, solved)
            self.corrections[:, j, None] = solved / np.sqrt(pivot)
            self._lifted[:, j, None] = lifted / np.sqrt(pivot)
            self.log_det += np.log(pivot)

    @cached_property
    def base(self) -> "Covariance":
        """V₀."""
        return Covariance(self.design, self.parameters)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal of V⁻¹, which is zero in the empty slots: (S, n)."""
        of_table = kalman.precision_diagonal(self.table, self.records.starts)
        diagonal = of_table.take(extended(self.design).table_rows)
        return diagonal - (self.corrections**2).sum(axis=1) if self.corrections.size else diagonal

    @cached_property
    def mean_variance(self) -> float:
        """The variance of a value under V₀, averaged over the period."""
        return kernel.mean_variance(self.parameters)

    def solve(self, values: np.ndarray) -> np.ndarray:
        """V⁻¹ times `values`."""
        solved = self._apply(kalman.SOLVE, values)
        if self.corrections.size:
            sizes = np.einsum("sjn,scn->jcn", self.corrections, values)
            solved -= np.einsum("sjn,jcn->scn", self.corrections, sizes)
        return solved

    def without_slopes(self, values: np.ndarray) -> np.ndarray:
        """The errors `values`, less the expected part of the random slopes: V₀ V⁻¹ values."""
        if not self.corrections.size:
            return values
        sizes = np.einsum("sjn,scn->jcn", self.corrections, values)
        return values - np.einsum("sjn,jcn->scn", self._lifted, sizes)

    def draw_slopes(
        self, errors: np.ndarray, spreads: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """A draw (S, 1, n) of the part of the `errors` that is due to random slopes, given those
        errors, if each subject's have the covariance `spreads`² V."""
        doubt = self._lifted * rng.standard_normal(self._lifted.shape[1:]) * spreads
        return errors - self.without_slopes(errors) + doubt.sum(axis=1, keepdims=True)

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """The standardised innovations of `values` under V₀."""
        return self._apply(kalman.WHITEN, values)

    def colour(self, values: np.ndarray) -> np.ndarray:
        """The errors whose standardised innovations under V₀ are `values`."""
        return self._apply(kalman.COLOUR, values)

    def precisions(self, subjects: np.ndarray) -> np.ndarray:
        """The whole of V₀⁻¹ for each of `subjects`: (subjects, S, S)."""
        n_slots, patterns = len(self.design.observed), self.records.pattern[subjects]
        distinct, place = np.unique(patterns, return_inverse=True)
        identity = np.repeat(np.eye(n_slots)[:, :, None], len(distinct), axis=2)
        solved, records = np.zeros(identity.shape), self.records._replace(pattern=distinct)
        kalman.apply(self.table, records, np.arange(len(distinct)), identity, solved, kalman.SOLVE)
        return solved.transpose(2, 0, 1)[place]

    def gram(self, x: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
        """Σ_i weight_i Z_i′ V⁻¹ Z_i, (K, L·A, L·A), for `weights` (K, n).

        The regressors Z are the products of the first `size` basis functions with `x` (S, A, n).
        """
        design, records, width = self.design, self.records, size * x.shape[1]
        by_moments = np.zeros(x.shape[2], dtype=bool)
        if gram.moments_are_cheaper(len(x), len(records.complete), size):
            by_moments[records.complete] = True
        matrices = np.zeros((len(weights), width, width))
        for matrix, weight in zip(matrices, weights, strict=True):
            present = weight > NEGLIGIBLE
            if len(subjects := np.flatnonzero(present & by_moments)):
                matrix += gram.by_moments(design, self._precision, x, weight, subjects, size)
            if len(subjects := np.flatnonzero(present & ~by_moments)):
                matrix += gram.by_filter(design, self.table, x, weight, subjects, size)
        for first in range(0, x.shape[2], _PIECE):
            some = slice(first, first + _PIECE)
            for c in self.corrections.swapaxes(0, 1):
                projected = design.by_subject(x, c, size, some).reshape(width, -1)
                for matrix, weight in zip(matrices, weights[:, some], strict=True):
                    rooted = projected * np.sqrt(weight)
                    matrix -= rooted @ rooted.T
        return matrices

    def krige(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distribution of a new error in every slot, given the observed `residuals` (S, K, n).

        With k the covariance of the new error with the observed ones, the mean (S, K, n) is k′V⁻¹r,
        and the variance (S, 1, n) is the prior variance less k′V⁻¹k. The noise is not in k.
        """
        times, factors = self.design.basis.unit(self.design.times), self.factors
        between = kernel.lasting(self.parameters, times[:, None], times)
        between += np.einsum("sjn,rjn->srn", factors, factors)
        prior = np.einsum("ssn->sn", between).copy()
        between *= self.design.observed[:, None]
        gain = self.solve(between)
        left = np.maximum(prior - np.einsum("srn,srn->rn", gain, between), 0)
        variance = left + kernel.noise(self.parameters, times)
        return np.einsum("srn,skn->rkn", gain, residuals), variance[:, None]

    def deviance(self, residuals: np.ndarray, weights: np.ndarray, mass: np.ndarray) -> float:
        """Σ_i mass_i log |V_i| + Σ_ik weight_ki r_ki′ V_i⁻¹ r_ki: −2 log L, but for a constant."""
        squares = np.einsum("skn,skn->kn", residuals, self.solve(residuals))
        return float(mass @ self.log_det + np.vdot(weights, squares))

    def scoring(
        self, free: np.ndarray, residuals: np.ndarray, weights: np.ndarray, mass: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Twice the score (D,) and information (D, D) of `deviance` in the `free` parameters.

        Random slopes are treated as missing data: V₀ sees the residuals without them, and their
        posterior variance as further residuals. The score is then exact, and the information is
        that with known slopes, which makes the steps a little cautious.
        """
        records, parameters = self.records, self.parameters
        values = self.without_slopes(residuals) * np.sqrt(weights)
        if self.corrections.size:
            values = np.concatenate([values, self._lifted * np.sqrt(mass)], axis=1)

        total = np.zeros((1 + len(free), len(free)))
        if len(records.ragged):
            values = np.ascontiguousarray(values)
            fisher.add_ragged(total, parameters, free, self.table, records, values, mass)
        if len(complete := records.complete):
            values = values.take(complete, axis=2) if len(records.ragged) else values
            white = self._whitener @ values.reshape(len(values), -1)
            rows = records.rows(complete[0])
            record = (self.table[rows], records.times[rows], mass[complete].sum())
            fisher.add_expected(total, parameters, free, *record, white @ white.T)
        return total[0], total[1:]

    def _apply(self, operation: int, values: np.ndarray) -> np.ndarray:
        records, values = self.records, np.ascontiguousarray(values)
        if len(records.complete):
            matrix = self._precision if operation == kalman.SOLVE else self._whitener
            matrix = np.linalg.inv(matrix) if operation == kalman.COLOUR else matrix
            out = (matrix @ values.reshape(len(values), -1)).reshape(values.shape)
            if not len(records.ragged):
                return out
            out[:, :, records.ragged] = 0
        else:
            out = np.zeros(values.shape)
        kalman.apply(self.table, records, records.ragged, values, out, operation)
        return out

    @cached_property
    def _whitener(self) -> np.ndarray:
        """The matrix W (S, S) of a complete record, for which V₀⁻¹ = W′W."""
        matrix = np.eye(len(self.design.observed))
        kalman.whiten(self.table[self.records.rows(self.records.complete[0])], matrix, False)
        return matrix

    @cached_property
    def _precision(self) -> np.ndarray:
        return self._whitener.T @ self._whitener
