"""The paper's search: over starts, over (ρ, r) by AIC, and over K by BIC.

One run of REM has a given start, K, ρ and r, and finds its own λ. This file decides which runs are
made, and scores them. `Estimator._fit` sets the search up with `paper_mixture` and `paper_search`,
and then calls `PaperSearch.explore`, which is the place to start reading. For each K it does this:

1. It makes a short run from each random start.
2. It continues the best fifth of them to convergence.
3. It continues the best of those at every other (ρ, r), and AIC chooses among them.

If the starts disagree and this K might win, it searches longer. It splits the clusters of a smaller
fit (4), runs the splits through the null model (5), shuffles the labels of the best (6), and
continues more of the short runs (7). A first reading can skip those stages.

The two criteria are those of Luo et al. (2025), section 2.5. The starts are our own heuristics,
which book/reference/search.md describes under the same numbers. The constants below are our
choices, and no theory fixes them. Each can change which fit is found.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Any, Self

import numpy as np

from fmflcm import starts
from fmflcm.basis import SplineBasis, choose_knots
from fmflcm.design import Design, Scaling
from fmflcm.em import TOO_SMALL, Mixture, State, e_step
from fmflcm.errors import Independent
from fmflcm.m_step import Mode, MStep, PenalisedCurves, Refit, Schedule
from fmflcm.options import Options, check_size, named_columns
from fmflcm.panel import Panel
from fmflcm.penalty import Penalty
from fmflcm.solver import compile_kernels
from fmflcm.starts import CLEAR_MARGIN, Found, Run, Search, join, reached

# The grid from which AIC chooses. The paper does not print its own, so this one is our choice.
_RHO = (0.99, 0.95, 0.8)
_SMOOTHNESS = (3e-2, 3e-3, 3e-4)
# Under random labels opposite effects cancel, and BIC would select nothing. So short runs force
# covariates in, and pay for them with simple curves: four basis functions and a large r.
_SHORT_PENALTY = Penalty(grouped=True, rho=0.95, smoothness=1e-2)
_SHORT_SIZE = 4
# A short run need only separate the clusters, so it has few steps and a loose tolerance.
_SHORT_STEPS, _SHORT_TOL = 25, 3e-4
# One short run in this many goes on to convergence.
_STARTS_PER_CONTINUED = 5
# A K whose BIC is within this much per observation of the best might win under a longer search.
_WITHIN_REACH = 0.05
# The refit behind the bands and `compare` keeps this share of the fit's ridge part: enough to
# steady it, too little to bias it. These two values do not touch the fit itself.
_RIDGE_KEPT, _LEAST_RIDGE = 0.05, 1e-7


# 1. The search


@dataclass(frozen=True)
class PaperSearch(Search):
    """The runs of the paper's estimator.

    `grid` holds a penalty for each (ρ, r). Starts are compared at the penalty of `step`, which is
    at first the middle of the grid.
    """

    step: MStep
    grid: tuple[Penalty, ...]

    @property
    def margin(self) -> float:
        """A difference in BIC that counts as clear.

        It is the usual 10, unless the likelihood is composite. That counts a subject's evidence
        once for each of its rows, so the margin is then multiplied by the mean number of rows.
        """
        return CLEAR_MARGIN * (
            self.design.counts.mean() if self.mixture.errors is Independent else 1
        )

    def explore(self, counts: Sequence[int], n_starts: int, seed: int) -> dict[int, Found]:
        """Random starts for every K (stages 1 to 3), and a longer search where needed.

        `counts` holds the values of K, in rising order. Each gets its best run, and `choose` in
        `starts.py` then picks among them by BIC.
        """
        found = {k: self._tuned(self._from_random_starts(k, n_starts, seed)) for k in counts}
        if n_starts == 1:
            return found
        leader = _leader(found)
        for k in counts:
            if k > 1 and self._needs_longer_search(found[k], leader, n_starts):
                # The splits need a fit with one cluster fewer, even if the user asked for none.
                smaller = found[k - 1] if k - 1 in found else self.explore([k - 1], 2, 0)[k - 1]
                best_so_far = _leader(found).best
                found[k] = self._search_longer(found[k], smaller.best, best_so_far, n_starts)
        return found

    def from_start(self, name: str, state: State) -> Found:
        """The fit from one given start, with (ρ, r) tuned."""
        return self._tuned([self.full_run(name, state)])

    def random_start(self, n_clusters: int, number: int, seed: int) -> Run:
        """Stage 1: a short run from random labels, with a simpler model.

        Under random labels every cluster is a sample of the same mixture, and their curves differ
        only by chance. EM enlarges those differences, and a few cheap steps show how well it does.
        """
        name = f"random {number + 1}"
        state = State(starts.random_labels(len(self.design.weights), n_clusters, number, seed))
        size = min(_SHORT_SIZE, self.step.size)
        step = replace(self.step, penalty=_SHORT_PENALTY, size=size, lam=None)
        # With one cluster there are no labels to sort out, so one step will do.
        limits = (_SHORT_STEPS if n_clusters > 1 else 1, _SHORT_TOL)
        if number % 2 and self.mixture.errors is not Independent:
            # A random intercept can absorb the gap between clusters before they have separated.
            # So every other start begins with a short run under independent errors.
            search = replace(self, mixture=replace(self.mixture, errors=Independent))
            if parted := search._run(name, step, state, "warm-up", *limits).state:
                state = State(parted.posterior, parted.curves)
        return replace(self._run(name, step, state, "warm-up", *limits), short=True)

    def full_run(self, name: str, state: State) -> Run:
        """REM to convergence, at this search's (ρ, r)."""
        return self._run(name, self.step, state, None, self.max_iter, self.tol)

    def refit_update(self, state: State, support: np.ndarray, scores: Any) -> Refit:
        """A curve update that keeps the curves in `support` (K, 1 + p), and barely shrinks."""
        penalty = Penalty(True, scores["rho"], scores["smoothness"])
        ridge = max(_RIDGE_KEPT * (1 - penalty.rho) * scores["lam"], _LEAST_RIDGE)
        return Refit(replace(self.step, penalty=penalty), support, ridge)

    def for_moves(self, mixture: Mixture, plain: Run) -> Self:
        """The search for subjects who may move, at the (ρ, r) of the run with fixed labels."""
        step = replace(self._like(plain).step, coupled=True)
        return replace(self, mixture=mixture, step=step)

    def _like(self, run: Run) -> Self:
        """The search at the (ρ, r) of `run`."""
        at = {name: run.scores[name] for name in ("rho", "smoothness")}
        return replace(self, step=replace(self.step, penalty=replace(self.step.penalty, **at)))

    def _run_at(self, penalty: Penalty, name: str, state: State) -> Run:
        """A full run under another `penalty` of the grid."""
        return replace(self, step=replace(self.step, penalty=penalty)).full_run(name, state)

    def _from_random_starts(self, n_clusters: int, n_starts: int, seed: int) -> list[Run]:
        """Stages 1 and 2: short runs from all starts, and full runs from the best fifth.

        Returns the full runs, best first, and then the short runs that were not continued.
        """
        tasks = [(n_clusters, s, seed) for s in range(n_starts if n_clusters > 1 else 1)]
        # The order is by AIC, with the failures last.
        waiting = sorted(self.spread(self.random_start, tasks, "Starts"), key=_by_aic)
        batch_size = ceil(n_starts / _STARTS_PER_CONTINUED)
        ended: list[Run] = []
        while all(run.failure for run in ended) and waiting and waiting[0].state:
            # If a whole batch fails, the next in line get their turn. A short run with too small
            # a cluster may still recover, but it gets that chance in the first batch only.
            batch = [r for r in waiting[:batch_size] if r.state and not (ended and r.failure)]
            if not batch:
                break
            ended += self._continue(batch)
            waiting = [run for run in waiting if not any(run is other for other in batch)]
        ended.sort(key=lambda run: run.rank)
        # A short run that already has the labels of a full run is credited to it.
        waiting = [run for run in waiting if not join(run, ended)]
        return ended + waiting

    def _continue(self, runs: list[Run]) -> list[Run]:
        """Each of `runs`, continued to convergence at this search's (ρ, r)."""
        return self.spread(self.full_run, [(run.start, run.state) for run in runs], "Best starts")

    def _tuned(self, runs: list[Run]) -> Found:
        """Stage 3: continue the first of `runs` at every other (ρ, r), and choose by AIC."""
        # Each begins where `first` ended. So the grid needs no random starts of its own.
        first = runs[0]
        others = [] if first.failure else [p for p in self.grid if p != self.step.penalty]
        tasks = [(penalty, first.start, first.state) for penalty in others]
        table = [first, *self.spread(self._run_at, tasks, "Tuning")]
        # The tuning table is shown from the largest ρ and r down.
        table.sort(key=lambda run: (-run.scores["rho"], -run.scores["smoothness"]))
        return Found(min(table, key=_by_aic), runs, table)

    def _needs_longer_search(self, found: Found, leader: Found, n_starts: int) -> bool:
        """Whether one K's random starts failed, or left unconfirmed a fit that might yet win.

        `leader` belongs to the K of least BIC.
        """
        best = found.best
        leader_is_sure = not leader.best.failure and _confirmed(
            leader.starts, leader.best, n_starts
        )
        # Beyond a confirmed K, a tiny cluster is a sign of one too many, and not of a poor start.
        one_too_many = (
            leader_is_sure
            and best.failure == TOO_SMALL
            and best.n_clusters > leader.best.n_clusters
        )
        if best.failure and not one_too_many:
            return True
        # A leader that few starts reached may itself be beaten, so more K then stay in the race.
        if leader_is_sure:
            allowed_gap = self.margin / 2
        else:
            allowed_gap = _WITHIN_REACH * self.design.n_observations + self.margin
        might_win = best.bic < leader.best.bic + allowed_gap
        return might_win and not _confirmed(found.starts, best, n_starts)

    def _search_longer(self, found: Found, smaller: Run, leader: Run, n_starts: int) -> Found:
        """Stages 4 to 7, from the fit `smaller`, which has one cluster fewer.

        All these runs use the (ρ, r) of `smaller`, so that the splits do not depend on the seed.
        `leader` is the best run of any K so far.
        """
        search = self._like(smaller)
        splits = _splits(self.design, smaller)
        from_splits = self.spread(search.full_run, splits, "Splits")

        # The full runs of stage 2 are repeated at this (ρ, r), so that the BICs can be compared.
        ended = [run for run in found.starts if run.state and not run.short]
        unfinished = [run for run in found.starts if run.short or not run.state]
        pairs = zip(search._continue(ended), ended, strict=True)
        repeated = [replace(new, joined=old.joined) for new, old in pairs]
        runs = sorted(from_splits + repeated + unfinished, key=lambda run: run.rank)

        # Tuning is taken to help the best split as much as it helped the best random start.
        gain = min((run.bic for run in repeated), default=np.inf) - runs[0].bic
        has_lost = not found.best.failure and found.best.bic - gain > leader.bic + self.margin
        if runs[0].failure or not (has_lost or _confirmed(runs, runs[0], n_starts)):
            from_splits += search._through_null_model(splits)  # Stage 5.
            if from_splits:  # Stage 6.
                from_splits += search.reshuffle(min(from_splits, key=lambda r: r.rank), n_starts)
            # Stage 7: up to twice as many full runs as stage 2 had, and at least four.
            from_random = search.finish(unfinished, repeated, 2 * max(len(ended), 2), np.inf)
            runs = sorted(from_random + from_splits, key=lambda run: run.rank)
        return search._better_of(found, runs)

    def _through_null_model(self, splits: list[tuple[str, State]]) -> list[Run]:
        """Stage 5: run each split under the null model, and then under the full one.

        With few parameters to fit, the null model can separate clusters by their level or noise.
        """
        if self.step.shared or len(self.step.lam or ()) > 1:
            return []  # This is the null model already, or it cannot take one λ for each cluster.
        null = replace(self, step=replace(self.step, shared=True))
        nulls = [run for run in self.spread(null.full_run, splits, "Splits") if run.state]
        tasks = [(f"null model from {run.start}", run.state) for run in nulls]
        return self.spread(self.full_run, tasks, "Splits")

    def _better_of(self, found: Found, runs: list[Run]) -> Found:
        """The first of `runs`, tuned, if it is a new and better optimum, and otherwise `found`."""

        def is_new(run: Run) -> bool:
            return bool(found.best.failure) or not run.agrees(found.best)

        if is_new(runs[0]):
            tuned = self._tuned(runs)
            if is_new(tuned.best) and tuned.best.rank < found.best.rank:
                return tuned
        # The winner stands, even if its own start has failed at this other (ρ, r).
        runs = [found.best if r.start == found.best.start and not r.state else r for r in runs]
        return replace(found, starts=runs)

    def _run(
        self, name: str, step: MStep, state: State, mode: Mode | None, max_iter: int, tol: float
    ) -> Run:
        """One run of REM, with its row of the tuning table.

        AIC = 2 df − 2ℓ and BIC = df log N − 2ℓ, the paper's (16) and (17). Under independent errors
        ℓ is the composite log-likelihood, and otherwise it is the subject-level one.
        """
        run = self.attempt(name, Schedule(step, mode), state, max_iter, tol)
        scores = run.scores | {"rho": step.penalty.rho, "smoothness": step.penalty.smoothness}
        if not run.state:
            return replace(run, scores=scores)
        design, state = self.design, run.state
        curves, membership, parameters = state.curves, state.membership, state.parameters
        assert isinstance(curves, PenalisedCurves) and membership and parameters is not None
        likelihood = scores["log_likelihood"]
        if self.mixture.errors is Independent:
            residuals = design.residuals(curves.columns, curves.coef)
            composite = composite_likelihood(design, residuals, parameters, membership.log_prior)
            likelihood = scores["composite_log_likelihood"] = composite - design.log_jacobian
        # The curves' effective df, and one for each variance and each free proportion.
        df = curves.df + parameters.size + membership.n_parameters
        scores |= {
            "lam": float(curves.lam.mean()),
            "df": df,
            "aic": 2 * (df - likelihood),
            "bic": df * np.log(design.n_observations) - 2 * likelihood,
            "subject_bic": df * np.log(design.n_observations) - 2 * scores["log_likelihood"],
            "converged": state.converged and curves.converged,
        }
        # A cluster may hold enough of the posterior, and yet be no subject's likeliest.
        unused = len(np.unique(run.labels)) < run.n_clusters
        return replace(run, scores=scores, failure=TOO_SMALL if unused else run.failure)


# 2. Scoring and ranking the runs, and making splits


def composite_likelihood(
    design: Design, residuals: np.ndarray, variances: np.ndarray, log_prior: np.ndarray
) -> float:
    """The paper's (2), ℓ_c = Σ_i Σ_s log Σ_k π_k f_isk, with a mixture at every time.

    `residuals` is (S, K, n), `variances` (K, 1), and `log_prior` (K, 1) or (K, n). The inner sum is
    the denominator of Bayes' rule, so `e_step` computes it, here for each row and not each subject.
    """
    log_density = -0.5 * (residuals**2 / variances + np.log(2 * np.pi * variances))
    return float((e_step(log_density, log_prior)[1] * design.observed).sum(0) @ design.weights)


def _by_aic(run: Run) -> tuple[bool, float]:
    """A sort key that puts failures last. AIC is rounded so that rounding error breaks no tie."""
    return bool(run.failure), round(run.scores.get("aic", np.inf), 3)


def _leader(found: dict[int, Found]) -> Found:
    """The K of least BIC, among those that have a usable fit if any has."""
    return min(found.values(), key=lambda fit: fit.best.rank)


def _confirmed(runs: Sequence[Run], best: Run, n_starts: int) -> bool:
    """Whether at least two starts, and a third of them, came to the labels of `best`."""
    return best.n_clusters == 1 or reached(best, runs) >= max(2, n_starts / 3)


def _splits(design: Design, smaller: Run) -> list[tuple[str, State]]:
    """Stage 4's named starts: each cluster of `smaller`, cut in two in two ways.

    One cut is by the subjects' mean residuals, and the other by their log mean squared residuals.

    So the first looks for a group at another level, and the second for a noisier group. Neither
    difference shows under random labels, which mix the groups evenly.
    """
    if not (state := smaller.state) or not state.curves:
        return []
    residuals = design.residuals(state.curves.columns, state.curves.coef)
    means = residuals.sum(axis=0) / design.counts
    mean_squares = (residuals**2).sum(axis=0) / design.counts
    return [
        (starts.split_name(state, k, name), starts.split(state, k, values[k]))
        for k in range(smaller.n_clusters)
        for name, values in (("level", means), ("noise", np.log(mean_squares + 1e-12)))
    ]


# 3. From the user's options to a search


def paper_mixture(options: Options, panel: Panel) -> Mixture:
    """The paper's model of `panel`: independent errors, and the same proportions for all.

    This is step 1 of REM: the data are standardised, and the knots and the basis are chosen.
    """
    assert panel.y is not None
    knots = choose_knots(panel.time, options.max_knots)
    check_size(options, panel, len(knots), max(options.n_clusters))
    scaling = Scaling.of(panel.x, panel.y, centre=options.intercept)
    return Mixture(Design(panel, SplineBasis(knots), scaling), Independent)


def paper_search(mixture: Mixture, options: Options, panel: Panel) -> PaperSearch:
    """The search that the `options` define, for a `mixture` on `panel`."""
    compile_kernels()
    # `dict.fromkeys` drops repeated values. At λ = 0 neither ρ nor r matters, so one pair will do.
    grid = tuple(
        Penalty(options.penalty == "fgs-net", rho, smoothness)
        for rho in dict.fromkeys((1.0,) if options.penalty == "fs" else options.rho or _RHO)
        for smoothness in dict.fromkeys(options.smoothness or _SMOOTHNESS)
    )[: 1 if options.unpenalised else None]
    kept = named_columns(options, "keep", panel)
    # There are as many basis functions as knots.
    size, shared = len(mixture.design.basis.knots), bool(options.shared)
    step = MStep(grid[len(grid) // 2], size, options.intercept, kept, shared, options.lam)
    return PaperSearch(mixture, options.min_share, options.max_iter, options.tol, step, grid)
