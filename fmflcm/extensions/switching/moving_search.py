"""Going on from fits with fixed membership to fits whose subjects may move."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fmflcm.design import Design
from fmflcm.em import Curves, Membership, Mixture, State, e_step
from fmflcm.errors import Errors
from fmflcm.extensions.adaptive.adaptive_search import AdaptiveSearch
from fmflcm.extensions.adaptive.rivals import with_and_without_rivals
from fmflcm.extensions.adaptive.robust import Robust
from fmflcm.extensions.switching.along_paths import AlongPaths
from fmflcm.extensions.switching.moves import OneMove, Paths
from fmflcm.starts import Found, Run, Search, choose, join

# The chance of a move at the start of a run, and the most optima that are gone on from. Both are
# our choice, and can change which optimum is found.
_FIRST_RATE, _MOST_STARTS = 0.2, 3
# The check with robust errors needs only a rough BIC.
_CHECK_STEPS, _CHECK_TOL = 30, 1e-4


def allow_moves(
    search: Search, found: dict[int, Found], cuts: np.ndarray
) -> tuple[dict[int, Found], dict[str, Any]]:
    """The concluded fits, and what is known of moving. A term can stand in for moves, so the fits
    without rivals may move too."""
    moved = (_with_moves(search, fits, cuts) for fits in with_and_without_rivals(found))
    ends = [(search.conclude(fits), facts) for fits, facts in moved]
    return min(ends, key=lambda end: choose(end[0]).best.bic)


def _with_moves(
    search: Search, found: dict[int, Found], cuts: np.ndarray
) -> tuple[dict[int, Found], dict[str, Any]]:
    """The fits for each K, with moves if BIC clearly prefers them, and what is known of moving.

    The evidence is half the fall in BIC from the best fit in which nobody moves. That may be the
    winner with its moves taken out, so that neither shared errors nor a better optimum pass for
    moving.
    """
    moving: list[Found] = []
    for n_clusters, fixed in found.items():
        if n_clusters > 1 and (new := _go_on(fixed.search or search, fixed, cuts)):
            moving.append(new)
            if len(moving) > 1 and new.best.rank > moving[-2].best.rank:
                break
    winner = min(moving, key=lambda fit: fit.best.rank, default=None)
    if not winner or (best := winner.best).failure:
        return found, {"supported": False, "evidence": None, "rate": 0.0}
    assert winner.plain and best.state and isinstance(best.state.membership, OneMove)

    search = found[best.n_clusters].search or search
    still = run_along(search_along(search, winner.plain, cuts[:0]), best)
    rivals = [still, *(fit.best for fit in found.values() if not fit.best.failure)]
    fall = min(run.bic for run in rivals) - best.bic
    if fall > search.margin and not isinstance(search, AdaptiveSearch):
        fall = min(fall, min(_robust_bic(search, r) for r in rivals) - _robust_bic(search, best))
    if supported := bool(fall > search.margin):
        better = (fit for fit in moving if fit.best.rank < found[fit.best.n_clusters].best.rank)
        found = found | {fit.best.n_clusters: fit for fit in better}
    evidence = float(fall) / 2 if np.isfinite(fall) else None
    return found, {"supported": supported, "evidence": evidence, "rate": best.state.membership.rate}


@dataclass(frozen=True)
class Along:
    """A `search` whose subjects follow `paths`."""

    search: Search
    paths: Paths


def search_along(search: Search, plain: Run, cuts: np.ndarray) -> Along:
    """`search` with moves at the `cuts`, and with the K and the tuning of `plain`."""
    paths = Paths(search.design, plain.n_clusters, cuts)
    mixture = Mixture(search.design, partial(AlongPaths, search.mixture.errors, paths))
    return Along(search.for_moves(mixture, plain), paths)


def run_along(along: Along, start: Run) -> Run:
    """EM over the paths, from the curves of `start` and the errors of its largest cluster."""
    search, paths, state, k = along.search, along.paths, start.state, start.n_clusters
    assert state and state.curves and state.membership and state.parameters is not None
    initial: Membership = getattr(state.membership, "initial", state.membership)
    rate = _FIRST_RATE * bool(len(paths.cuts))
    prior = OneMove.of(paths, initial, np.where(np.eye(k), 1 - rate, rate / (k - 1)))
    parameters = state.parameters[[initial.proportions.argmax() % len(state.parameters)]]
    residuals = search.design.residuals(state.curves.columns, state.curves.coef)
    density = search.mixture.errors(search.design, k, parameters).log_density(residuals)
    posterior = e_step(density, prior.log_prior)[0]
    return search.full_run(start.start, State(posterior, state.curves, parameters, prior))


def _go_on(search: Search, found: Found, cuts: np.ndarray) -> Found | None:
    """Moves from each distinct optimum in turn, until two agree. Subjects who move blur the
    clusters, so the best fit with fixed membership need not be the best start."""
    queue = [replace(found.best, joined=())] if found.best.state else []
    for run in sorted(found.starts, key=lambda run: run.rank):
        if run.start == found.best.start and queue:
            queue[0] = replace(queue[0], joined=(*queue[0].joined, *run.joined))
        elif run.state and not join(run, queue):
            queue.append(run)
    along, runs = search_along(search, found.best, cuts), list[Run]()
    for start in queue[:_MOST_STARTS]:
        usable = [run for run in runs if not run.failure]
        if usable and (start.short or start.failure or any(map(usable[0].agrees, usable[1:]))):
            break
        runs.append(replace(run_along(along, start), joined=start.joined))
        runs.sort(key=lambda run: run.rank)
    if queue and (apart := _uncrossed(search.design, queue[0])):
        runs = sorted([*runs, run_along(along, apart)], key=lambda run: run.rank)
    if not runs:
        return None
    return Found(runs[0], runs, search=along.search, plain=found.best, weighed=found.weighed)


def _uncrossed(design: Design, run: Run) -> Run | None:
    """A further start for the case in which most subjects move.

    A fit with fixed membership then follows those subjects, and its clusters' curves cross. If they
    do, this start gives every cluster the average curves, plus its own difference from them at the
    first time, held constant. Moves must then explain the crossing.
    """
    assert run.state and run.state.curves
    coef = run.state.curves.coef
    ends = design.basis(design.basis.knots[[0, -1]])[:, : coef.shape[2]]
    first, last = np.moveaxis((coef - coef.mean(axis=0)) @ ends.T, 2, 0)
    if np.vdot(first, last) >= 0:
        return None
    coef = np.repeat(coef.mean(axis=0, keepdims=True), len(coef), axis=0)
    coef[:, :, 0] += first / ends[0, 0]
    state = replace(run.state, curves=replace(run.state.curves, coef=coef))
    return replace(run, start=f"{run.start}, uncrossed", state=state)


def _robust_bic(search: Search, run: Run) -> float:
    """BIC, but for a constant, with the curves of `run` and the adaptive estimator's errors.

    The paper's estimator has no random slopes, smooth errors or outliers, and would take each
    of them for a move.
    """
    if not (state := run.state):
        return np.inf
    assert state.curves and state.membership
    errors: Any = Robust
    if isinstance(state.membership, OneMove):
        errors = partial(AlongPaths, Robust, state.membership.paths)
    search = replace(search, mixture=Mixture(search.design, errors), min_share=0)
    held = _Held(search.design.residuals(state.curves.columns, state.curves.coef))
    start = replace(state, parameters=None)
    if not (end := search.attempt(run.start, held, start, _CHECK_STEPS, _CHECK_TOL).state):
        return np.inf
    assert end.parameters is not None
    df = state.curves.df + state.membership.n_parameters + len(end.parameters)
    return df * np.log(search.design.n_observations) - 2 * end.log_likelihood


@dataclass(frozen=True)
class _Held:
    """A curve update that leaves the curves, and so their `residuals`, as they are."""

    residuals: np.ndarray

    def __call__(
        self, errors: Errors, weights: np.ndarray, last: Curves | None
    ) -> tuple[Curves, np.ndarray]:
        assert last
        return last, self.residuals

    def finished(self, settled: bool) -> bool:
        return settled
