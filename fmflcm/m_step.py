"""The paper's M-step for the curves: which covariates to look at, and how λ is found.

The step minimises Σ_k Loss_k / c_k + Penalty(β), which is equation (10) of Luo et al. (2025) but
for the constants c_k. The book's chapter on REM derives it, and `fmflcm.plain` solves it with no
shortcut. The shapes are those of `design.py`.

This is step 3 of REM. The loop calls `Schedule`, which decides whether λ is tuned in this step, and
then calls `MStep`. That gathers the loss with `concurrent.py`, and hands it to `solver.py`.
Start reading at `MStep.__call__`, and then `MStep._solve`.

Most covariates stay at zero, and the step saves time by not solving for them. The *active set* is
the columns that are in the model. The *working set* adds the few that are nearest to entering.

The solver sees M regressions, each with its own curves. There are three ways to form them.

* Usually each cluster is one regression, so that M = K.
* The null model (`shared`) is one regression, with K intercept curves and then the shared curves.
* If subjects move between clusters (`coupled`), one record involves several clusters' curves. That
  is one regression too, in which a covariate's K curves are joined into one of K · L coefficients.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from fmflcm import concurrent
from fmflcm.em import Curves
from fmflcm.errors import Errors
from fmflcm.loss import Quadratic
from fmflcm.penalty import Penalty
from fmflcm.solver import Solution, Solver, solve_ridge

#: How an M-step comes by its λ:
#:   tune        walks the path, and takes the λ of least BIC;
#:   active set  keeps the last λ and covariates, which is cheap;
#:   path        walks down to the user's λ;
#:   fixed       goes on at the user's λ from the last curves, at a frozen scale;
#:   warm-up     lowers λ until a few covariates are in, as the first steps from random labels need.
Mode = Literal["tune", "active set", "path", "fixed", "warm-up"]

# Our choice of how many covariates a warm-up forces in. It can change which optimum a start finds.
_WARM_UP_COVARIATES = 12
# The working set holds at least this many covariates beyond the active set. It is there for speed,
# though a path over a larger set can, rarely, choose another λ.
_SPARE = 4
# The solver stops when no block moves by this much, which is far below any standard error.
_TOLERANCE = 1e-6
# A run whose choices have not repeated after this many paths holds its last choice until the next
# check. It is a guard against wandering, and matters to such a run alone.
_MAX_PATHS = 20


# 1. One M-step


@dataclass(frozen=True)
class PenalisedCurves(Curves):
    """The curves after one M-step, with what the next step needs to go on from them.

    `lam` has one value per separately penalised regression, and so has `scale`, the constant c by
    which the loss was divided. `penalty` is c times the penalty.

    `kkt_ratio` (1 + p,) is the norm of a column's gradient over the threshold for entering. Above
    1 it violates the Karush–Kuhn–Tucker (KKT) conditions for a minimum, and should enter.
    """

    lam: np.ndarray
    scale: np.ndarray
    converged: bool = True
    kkt_ratio: np.ndarray | None = None


@dataclass(frozen=True)
class MStep:
    """Updates the curves for given weights and errors, in the first `size` basis functions.

    `keep` lists the columns that are never selected out, and `shared` makes the null model.
    `lam` is the user's λ, one or one per cluster, or None to tune it. `coupled` says that subjects
    may move between clusters.
    """

    penalty: Penalty
    size: int
    intercept: bool = True
    keep: tuple[int, ...] = ()
    shared: bool = False
    lam: tuple[float, ...] | None = None
    coupled: bool = False

    @property
    def unpenalised(self) -> np.ndarray:
        """The columns with no SCAD part."""
        return np.array([0] * self.intercept + list(self.keep), dtype=int)

    def __call__(
        self, errors: Errors, weights: np.ndarray, last: PenalisedCurves | None, mode: Mode
    ) -> tuple[PenalisedCurves, np.ndarray]:
        """The new curves and their residuals (S, K, n).

        Only a working set of columns is solved for. It grows until no column outside it violates
        the KKT conditions, so the solution is one of the whole problem.
        """
        design = errors.design
        # A frozen scale gives all the steps at one λ a single objective.
        scale = last.scale if last and mode == "fixed" else self.scale(errors, weights)
        weights = weights / scale[:, None]
        if self.lam is not None and not any(self.lam) and mode != "warm-up":
            # λ = 0 leaves weighted least squares, which is solved directly.
            everything = np.arange(not self.intercept, design.n_columns)
            support = np.ones((errors.n_clusters, len(everything)), dtype=bool)
            curves = self.refit(errors, weights, everything, support, 0.0)
            return replace(curves, scale=scale), design.residuals(everything, curves.coef)

        columns = self._working_set(errors, weights, last, mode)
        while True:
            curves = self._solve(errors, weights, scale, columns, last, mode)
            residuals = concurrent.residuals(design, curves.columns, curves.coef)
            if last and mode == "active set":
                # The other columns are not checked now. The schedule does that at convergence.
                return replace(curves, kkt_ratio=last.kkt_ratio), residuals
            kkt_ratio = self._kkt_ratio(errors, weights, residuals, curves.lam)
            kkt_ratio[curves.columns] = 0
            # The solver has dealt with the working set, so only a column outside it can violate.
            outside = kkt_ratio.copy()
            outside[columns] = 0
            violated = outside.max() > 1 + 1e-6
            # If nearly all the working set was selected, BIC might have chosen more from a larger.
            used_up = mode == "tune" and len(curves.columns) > len(columns) - 2
            if mode == "warm-up" or not (violated or (used_up and outside.any())):
                return replace(curves, kkt_ratio=kkt_ratio), residuals
            # The set grows by half, so that few rounds are needed. Then it is solved anew.
            columns = np.r_[columns, _largest(outside, max(_SPARE, len(columns) // 2))]

    def scale(self, errors: Errors, weights: np.ndarray) -> np.ndarray:
        """The constant c of each regression, which gives a smooth curve a curvature near 1.

        Under independent errors c_k is about the cluster's number of observations over σ_k².

        The loss grows with the sample and the curves' norms do not. Undivided, it would need a λ so
        large that no curve reached the flat part of SCAD, which would then shrink like the lasso.
        Clusters that share a λ share one c, so that their losses keep their relative weights.
        """
        by_cluster = errors.curvature(weights)
        if self.shared:
            return by_cluster.sum(keepdims=True)
        return by_cluster.mean(keepdims=True) if self.penalty.grouped else by_cluster

    def refit(
        self,
        errors: Errors,
        weights: np.ndarray,
        columns: np.ndarray,
        support: np.ndarray,
        ridge: float,
    ) -> PenalisedCurves:
        """The curves in `support` (K, A) with no SCAD part, and `ridge` in place of (1 − ρ) λ.

        `support` says which of the A `columns` each cluster has a curve for. What is left is a
        weighted ridge regression, so it needs no descent.
        """
        loss, n_intercepts = self._loss(errors, weights, columns)
        # ‖β‖_r² = Σ_l factor_l² b_l². An intercept pays for roughness alone: factor_l² − 1.
        ridges = np.tile(ridge * self._factor(errors) ** 2, (loss.rhs.shape[2], 1))
        ridges[:n_intercepts] -= ridge
        # Every coefficient counts as free. The null model has its covariates' curves only once.
        if self.shared:
            n_curves = support[0].sum() + (errors.n_clusters - 1) * self.intercept
        else:
            n_curves = support.sum()
        df = float(n_curves * self.size)
        support = self._to_regressions(support[:, :, None]).sum(axis=2) > 0
        coef = self._to_clusters(solve_ridge(loss, ridges, support), errors.n_clusters)
        return PenalisedCurves(columns, coef, 0.0, df, lam=np.zeros(1), scale=np.ones(1))

    def _working_set(
        self, errors: Errors, weights: np.ndarray, last: PenalisedCurves | None, mode: Mode
    ) -> np.ndarray:
        """The unpenalised columns, the active set, and the nearest to entering of the rest.

        The active set is the columns that the `last` step selected. The unpenalised columns come
        first, as the solver needs.
        """
        if last is None or last.kkt_ratio is None:
            # With no earlier curves, the columns are ranked by their gradients at zero.
            response = np.repeat(errors.design.y[:, None], errors.n_clusters, axis=1)
            active = self.unpenalised
            kkt_ratio = self._kkt_ratio(errors, weights, response, np.ones(1))
        else:
            active, kkt_ratio = last.columns, last.kkt_ratio
        if mode in ("active set", "fixed"):
            return active
        selected = active[len(self.unpenalised) :]
        # A warm-up must have enough columns on offer to bring its quota in.
        least = _WARM_UP_COVARIATES + _SPARE if mode == "warm-up" else 0
        spare = max(_SPARE, len(selected) // 2, least - len(selected))
        return np.r_[self.unpenalised, np.sort(np.r_[selected, _largest(kkt_ratio, spare)])]

    def _kkt_ratio(
        self, errors: Errors, weights: np.ndarray, residuals: np.ndarray, lam: np.ndarray
    ) -> np.ndarray:
        """‖g‖ / (ρ λ) for every column (1 + p,), where g is the loss's gradient in its α = D b.

        A block that is zero may stay so while this is at most 1. Under FS and FS-Net a column has
        a block in each cluster, and its largest ratio counts.
        """
        design = errors.design
        gradient = concurrent.project(design, errors.score(residuals, weights), self.size)
        if self.shared:
            gradient = gradient.sum(axis=0, keepdims=True)
        factor = design.basis.factor(self.penalty.smoothness)[: self.size]
        # The gradient in α is D⁻¹ times that in b, and D is diagonal.
        squares = factor**-2.0 @ gradient**2  # (K, 1 + p)
        if self.penalty.grouped:
            squares = squares.sum(axis=0, keepdims=True)
        threshold = np.maximum(self.penalty.rho * lam, 1e-12)
        ratio = (np.sqrt(squares) / threshold[:, None]).max(axis=0)
        # The intercept and the kept covariates are never candidates for entering.
        ratio[0] = ratio[self.unpenalised] = 0
        return ratio

    def _loss(
        self, errors: Errors, weights: np.ndarray, columns: np.ndarray
    ) -> tuple[Quadratic, int]:
        """The loss on `columns`, and the number of intercepts with which its curves begin."""
        loss = concurrent.quadratic(errors, columns, weights, self.size)
        if self.shared:
            return loss.pooled(self.intercept), errors.n_clusters * self.intercept
        return loss, int(self.intercept)

    def _solve(
        self,
        errors: Errors,
        weights: np.ndarray,
        scale: np.ndarray,
        columns: np.ndarray,
        last: PenalisedCurves | None,
        mode: Mode,
    ) -> PenalisedCurves:
        """Minimise the penalised loss over `columns`: for all clusters at once under FGS-Net, and
        for each alone under FS and FS-Net.

        `weights` (K, n) have already been divided by `scale`. `mode` says how λ is found.
        """
        design, n_clusters = errors.design, errors.n_clusters
        if not len(columns):
            # With no intercept and nothing selected, one column stands in and stays at zero.
            columns = np.ones(1, dtype=int)
        loss, n_intercepts = self._loss(errors, weights, columns)
        factor = self._factor(errors)
        previous = last.on(columns) if last else np.zeros((n_clusters, len(columns), self.size))
        # Only BIC reads the counts, and on long records they cost a pass over the data.
        counts = errors.effective_count(columns, previous, weights) if mode == "tune" else 0
        log_n = np.log(design.n_observations)
        # Shrinkage makes a barely selected block almost free, so its selection counts too. In BIC
        # this adds log N + 2 log p, where 2 log p is about the largest χ² among p null covariates.
        selection_df = 1 + 2 * np.log(max(design.n_columns - 1, 1)) / log_n

        together = self.penalty.grouped or self.shared
        # Each slice takes the regressions that share one λ, and so are solved as one problem.
        problems = [slice(None)] if together else [slice(k, k + 1) for k in range(n_clusters)]
        solutions: list[Solution] = []
        for k, regressions in enumerate(problems):
            n_unpenalised = n_intercepts + len(self.keep)
            solver = Solver(loss[regressions], self.penalty, factor, n_intercepts, n_unpenalised)
            # One branch for each way to come by λ. See `Mode`.
            if last and mode in ("active set", "fixed"):
                solver.warm_start(self._to_regressions(previous)[regressions])
                lam = last.lam[k]
            elif mode == "warm-up":
                lam = solver.walk_until(_WARM_UP_COVARIATES)
            elif self.lam is not None:
                lam = solver.walk_to(self.lam[k % len(self.lam)])
            else:
                # The weights had been divided by the scale.
                count = (counts * scale)[regressions].sum()
                lam = solver.tune(count, log_n, selection_df * log_n)
            # The walks are rough, so the chosen λ is now solved in full, unless in a warm-up.
            solutions.append(solver.solve(lam, 0.1 * lam if mode == "warm-up" else _TOLERANCE))

        coef = self._to_clusters(np.concatenate([s.coef for s in solutions]), n_clusters)
        # Only the columns that are in the model are passed on.
        active = np.count_nonzero(coef, axis=(0, 2)) > 0
        active[: len(self.unpenalised)] = True
        return PenalisedCurves(
            columns[active],
            coef[:, active],
            # Times c, the penalty is on the scale of the log-likelihood from which it is taken.
            penalty=float(scale @ [s.penalty for s in solutions]),
            df=sum(s.df + selection_df * s.n_groups for s in solutions),
            lam=np.array([s.lam for s in solutions]),
            scale=scale,
            converged=all(s.converged for s in solutions),
        )

    def _factor(self, errors: Errors) -> np.ndarray:
        """The diagonal of D, for the basis of one regression."""
        factor = errors.design.basis.factor(self.penalty.smoothness)[: self.size]
        return np.tile(factor, errors.n_clusters) if self.coupled else factor

    def _to_regressions(self, values: np.ndarray) -> np.ndarray:
        """From the clusters' curves (K, A, L) to those of the regressions (M, A′, L′).

        This file's docstring gives the three cases. In the usual one nothing changes.
        """
        if self.coupled:
            return np.hstack(list(values))[None]
        if not self.shared:
            return values
        if not self.intercept:
            return values[:1]
        intercepts, shared_curves = values[:, 0], values[0, 1:]
        return np.concatenate([intercepts, shared_curves])[None]

    def _to_clusters(self, coef: np.ndarray, n_clusters: int) -> np.ndarray:
        """The inverse of `_to_regressions`."""
        if self.coupled:
            return np.stack(np.split(coef[0], n_clusters, axis=1))
        if not self.shared:
            return coef
        # Every cluster gets the last intercept and the shared curves, and then its own intercept.
        out = np.repeat(coef[:, (n_clusters - 1) * self.intercept :], n_clusters, axis=0)
        if self.intercept:
            out[:, 0] = coef[0, :n_clusters]
        return out


def _largest(kkt_ratio: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` columns that are nearest to entering. A ratio of 0 marks one that cannot."""
    order = np.argsort(-kkt_ratio, kind="stable")[:count]
    return order[kkt_ratio[order] > 0]


# 2. The curve updates that the EM loop calls


class Schedule:
    """The paper's curve update as the EM loop sees it: an M-step, and a rule for when to tune λ.

    The paper tunes λ in every M-step, but the choice soon stops changing, and a path is costly.
    So each M-step walks a path only until its choice of λ and covariates repeats. The run then
    stays on that active set, and a path checks it at convergence. It ends when a path leaves the
    likelihood as it was, or a check returns to a choice made before.
    """

    def __init__(self, step: MStep, mode: Mode | None = None) -> None:
        self._step = step
        self._mode: Mode = mode or ("tune" if step.lam is None else "path")
        self._choices: list[tuple] = []  # The λ and the covariates that each path has chosen.
        self._checking = False  # Whether the run has converged on an active set at least once.

    def __call__(
        self, errors: Errors, weights: np.ndarray, last: Curves | None
    ) -> tuple[Curves, np.ndarray]:
        """One M-step in the current mode: the new curves, and their residuals (S, K, n)."""
        assert last is None or isinstance(last, PenalisedCurves)
        curves, residuals = self._step(errors, weights, last, self._mode)
        if self._mode == "tune":
            self._choices.append((tuple(curves.lam), frozenset(curves.columns)))
        return curves, residuals

    def finished(self, settled: bool) -> bool:
        """Whether the run may stop, given whether its likelihood has `settled`.

        This also sets the next step's mode. A run that tunes λ goes from "tune" to "active set" and
        back, and can stop only after a path. One at the user's λ goes from "path" to "fixed".
        """
        # A fit that has settled among its own covariates has still to be checked against the rest.
        if self._mode == "active set":
            if settled:
                self._mode, self._checking = "tune", True
            return False
        if self._mode == "tune":
            repeated = self._choices[-1] in self._choices[:-1]
            settled = settled or (self._checking and repeated)
            if repeated or self._checking or len(self._choices) >= _MAX_PATHS:
                self._mode = "active set"
        elif self._mode == "path":
            self._mode = "fixed"
        return settled


@dataclass(frozen=True)
class Refit:
    """Updates the curves in `support` (K, 1 + p) alone, with no SCAD part and a light `ridge`.

    The bootstrap uses it. Bands about a shrunken curve would inherit its bias, and selecting anew
    in every replicate would be slow.
    """

    step: MStep
    support: np.ndarray
    ridge: float

    def __call__(
        self, errors: Errors, weights: np.ndarray, last: Curves | None
    ) -> tuple[Curves, np.ndarray]:
        """One M-step. Its df is 0, since the search has already accepted this model's size."""
        columns = np.flatnonzero(self.support.any(axis=0))
        weights = weights / self.step.scale(errors, weights)[:, None]
        curves = self.step.refit(errors, weights, columns, self.support[:, columns], self.ridge)
        return replace(curves, df=0.0), errors.design.residuals(columns, curves.coef)

    def finished(self, settled: bool) -> bool:
        """Nothing is tuned, so the run stops when its likelihood has settled."""
        return settled
