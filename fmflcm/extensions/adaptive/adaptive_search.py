"""The adaptive estimator's starts and runs, and the evidence by which they are compared.

K grows one at a time. Each cluster of the best fit so far is cut in two in several ways, each cut
gets a few steps of EM, and the most promising are run to the end. The constants here are our own
choices. They change which optimum is found only where the data leave several close ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fmflcm import starts
from fmflcm.em import NOT_TRIED, State
from fmflcm.extensions.adaptive import screening
from fmflcm.extensions.adaptive.components import DIFFUSE, Rules
from fmflcm.extensions.adaptive.curve_update import AdaptiveUpdate, curves_of
from fmflcm.extensions.adaptive.inference import Inference, infer
from fmflcm.extensions.adaptive.robust import Robust, slopes_of, with_slopes
from fmflcm.starts import Found, Run, Search, choose, join, reached

# A K has clearly lost if its BIC is this far behind: a Bayes factor of about 7.
_CLEAR_LOSS = 4.0
# Steps of a short run; the most short runs that are finished; shuffles of an unconfirmed winner.
_SHORT_STEPS, _MOST_FINISHED, _SHUFFLES = 4, 4, 2
# A random start holds this many covariates in for this many steps. On the standardised scale their
# levels, trends and bends get these prior variances, which allow for a modest difference.
_WARM_UP_COVARIATES, _WARM_UP_STEPS = 8, 10
_WARM_UP_VARIANCES = np.array([0.05, 0.02, 0.005] * 2)
# A cut along an own slope leaves it this share of its variance.
_LEFT_BY_CUT = 0.1
# The bootstrap's refit multiplies the prior variances by this, which all but ends the shrinkage.
_UNDERSMOOTHING = 10.0


@dataclass(frozen=True)
class AdaptiveSearch(Search):
    """Unless `stops_early`, every K up to the largest is tried."""

    rules: Rules
    stops_early: bool = True

    def explore(self, counts: Sequence[int], n_starts: int, seed: int) -> dict[int, Found]:
        return on_offer(self.climb(counts, n_starts, seed), counts)

    def climb(self, counts: Sequence[int], n_starts: int, seed: int) -> dict[int, Found]:
        """The best fit for every K from 1 up to where the search stops."""
        found = {1: self.one_cluster()}
        while self.goes_on(found, counts):
            found[len(found) + 1] = self.grow(found, least_bic(found, counts), n_starts, seed)
        return found

    def goes_on(self, found: dict[int, Found], counts: Sequence[int]) -> bool:
        """Whether to try one more cluster: not if the last of the `counts` has clearly lost to a
        smaller one, nor if the last two have lost or failed."""
        if len(found) >= max(counts):
            return False
        losses = [0.0, 0.0]
        for k in sorted(found.keys() & counts):
            if (to_beat := least_bic(found, [fewer for fewer in counts if fewer < k])) < np.inf:
                losses.append(least_bic(found, [k]) - to_beat)
        has_lost = _CLEAR_LOSS < losses[-1] < np.inf or min(losses[-2:]) > 0
        return not (self.stops_early and has_lost)

    def one_cluster(self) -> Found:
        alone = State(np.ones((1, len(self.design.weights))))
        return super().from_start("one cluster", alone)

    def grow(self, found: dict[int, Found], to_beat: float, n_starts: int, seed: int) -> Found:
        """The best fit with one cluster more than any `found`, whose best BIC is `to_beat`.

        The splits need no seed. A random start replaces them only if it is clearly better, so that
        the answer does not turn on the seed where the data cannot decide.
        """
        parent, k = found[len(found)], len(found) + 1
        if not (state := parent.best.state):
            return Found(failed := replace(parent.best, n_clusters=k), [failed], search=self)
        # Once three clusters have lost, four get a shorter search.
        unpromising = k > 3 and parent.best.bic > to_beat
        tasks = self._splits(state, 2 if unpromising else 3)
        short = sorted(self.spread(self._short_run, tasks, "Splits"), key=lambda run: run.rank)
        runs = self.finish(short, [], _MOST_FINISHED, to_beat)
        if not runs[0].failure and runs[0].bic < to_beat and reached(runs[0], runs) < 2:
            runs = sorted(runs + self.reshuffle(runs[0], _SHUFFLES), key=lambda run: run.rank)
        best = runs[0]

        numbers = range(n_starts if best.failure or not unpromising else 0)
        covariates = self._likeliest_to_differ(state)
        at_random = [(state, covariates, k, number, seed) for number in numbers]
        random = sorted(self.spread(self._random_start, at_random, "Starts"), key=lambda r: r.rank)
        random = [run for run in random if not join(run, runs)]
        if random and (best.failure or random[0].bic < best.bic + 3 * self.margin):
            random = self.finish(random, [], n_starts // 2, to_beat)
            if random[0].rank < replace(best, scores={"bic": best.bic - self.margin}).rank:
                best = random[0]
        return Found(best, runs + random, search=self)

    def from_start(self, name: str, state: State) -> Found:
        return self.from_labels(name, self.one_cluster(), state.posterior)

    def from_labels(self, name: str, single: Found, posterior: np.ndarray) -> Found:
        """Labels alone would be lost while the errors are still far off, so they begin from the
        curves and errors of the `single` cluster."""
        state, same = State(posterior), np.zeros(len(posterior), dtype=int)
        if single.best.state:
            state = starts.inherit(single.best.state, same, posterior)
        return super().from_start(name, state)

    def random_start(self, n_clusters: int, number: int, seed: int) -> Run:
        single = self.one_cluster().best
        if n_clusters == 1 or not single.state:
            return single
        covariates = self._likeliest_to_differ(single.state)
        return self._random_start(single.state, covariates, n_clusters, number, seed)

    def full_run(self, name: str, state: State) -> Run:
        return self._run(name, state, self.max_iter, self.tol)

    def refit_update(self, state: State, support: np.ndarray, scores: Any) -> AdaptiveUpdate:
        curves = curves_of(state)
        variances = np.minimum(curves.variances * _UNDERSMOOTHING, DIFFUSE)
        return AdaptiveUpdate(self.rules, (curves.columns, variances))

    def conclude(self, found: dict[int, Found]) -> dict[int, Found]:
        """Give the winner its final fit. If that costs it the lead, do so for the next as well."""
        while not (winner := choose(found)).inference:
            run, inference = winner.search._final_fit(winner.best)
            found = found | {run.n_clusters: replace(winner, best=run, inference=inference)}
        return found

    def errors_at(self, state: State) -> tuple[Robust, np.ndarray]:
        """A fit's errors in time, and its weights (K, n)."""
        errors = self.mixture.resume(state)[0].in_time
        assert isinstance(errors, Robust)
        return errors, state.posterior * self.design.weights

    def _final_fit(self, run: Run) -> tuple[Run, Inference]:
        """Selection takes the labels' weights as known, and so keeps a difference that EM has
        talked itself into. Any that fails once they are unknown is taken out."""
        search = self
        while True:
            run = search._unshrunk(run)
            assert run.state
            curves, inference = curves_of(run.state), infer(self.mixture, self.rules, run.state)
            doubtful = curves.columns[curves.differs & (inference.evidence["differs"] < 0)]
            rules = replace(search.rules, shared=(*search.rules.shared, *doubtful))
            search = replace(search, rules=rules)
            if not len(doubtful) or (pruned := search.full_run(run.start, run.state)).failure:
                return run, inference
            run = pruned

    def _unshrunk(self, run: Run) -> Run:
        """`run` with no shrinkage left in its shared levels, which are the effects reported. It
        keeps the BIC by which it won."""
        assert run.state
        curves = curves_of(run.state)
        variances = curves.variances.copy()
        variances[variances[:, 0] > 0, 0] = DIFFUSE
        update = AdaptiveUpdate(self.rules, (curves.columns, variances))
        new = self.attempt(run.start, update, run.state, self.max_iter, self.tol)
        if new.failure or not new.state:
            return run
        scores = run.scores | {"log_likelihood": new.scores["log_likelihood"]}
        return replace(run, state=replace(new.state, objective=run.state.objective), scores=scores)

    def _splits(self, state: State, n_largest: int) -> list[tuple[str, State]]:
        """Named starts, each with one of the largest clusters cut in two."""
        (errors, weights), covariates = self.errors_at(state), self._likeliest_to_differ(state)
        splits = []
        for cluster in np.argsort(-weights.sum(axis=1))[:n_largest]:
            directions = screening.split_directions(errors, weights, cluster, covariates)
            for by, values in directions.items():
                name = starts.split_name(state, cluster, by)
                splits.append((name, starts.split(state, cluster, values)))
            own = errors.slopes.columns
            departures = screening.subject_slopes(errors, errors.residuals[:, cluster], own)[0]
            for j, values in enumerate(departures):
                name = starts.split_name(state, cluster, f"own slope {j + 1}")
                splits.append((name, starts.split(_narrowed(state, own, j), cluster, values)))
        return splits

    def _likeliest_to_differ(self, state: State) -> np.ndarray:
        """The covariates that may differ: first any with own slopes, then by overdispersion."""
        errors, weights = self.errors_at(state)
        statistics = screening.overdispersion(errors, weights)[: self.rules.n_columns]
        statistics[list(errors.slopes.columns)] = np.inf
        ranked = 1 + np.argsort(-statistics[1:], kind="stable")
        return ranked[~np.isin(ranked, self.rules.shared)]

    def _random_start(
        self, parent: State, covariates: np.ndarray, n_clusters: int, number: int, seed: int
    ) -> Run:
        """Random labels show no differences, so some are held in while the clusters part."""
        name = f"random {number + 1}"
        labels = starts.random_labels(len(self.design.weights), n_clusters, number, seed)
        state = starts.inherit(parent, np.zeros(n_clusters, dtype=int), labels)
        curves = curves_of(state)
        held = np.union1d([0], covariates[:_WARM_UP_COVARIATES])
        columns = np.union1d(curves.columns, held)
        allowed = self.rules.prior(columns, n_clusters, curves.coef.shape[2]).allowed
        wanted = np.isin(columns, held)[:, None] * allowed * _WARM_UP_VARIANCES
        variances = np.maximum(curves.variances_on(columns), wanted)
        update = AdaptiveUpdate(self.rules, (columns, variances))
        run = self.attempt(name, update, state, _WARM_UP_STEPS, 0)
        return self._short_run(name, run.state) if run.state else replace(run, short=True)

    def _short_run(self, name: str, state: State) -> Run:
        return replace(self._run(name, state, _SHORT_STEPS, 0), short=True)

    def _run(self, name: str, state: State, max_iter: int, tol: float) -> Run:
        """EM, scored by BIC = −2 (log marginal likelihood + log prior of the forms) + d log n.

        The curves are integrated out. d counts the parameters of the errors and of the membership.
        """
        run = self.attempt(name, AdaptiveUpdate(self.rules), state, max_iter, tol)
        if not run.state:
            return run
        state, likelihood = run.state, run.scores["log_likelihood"]
        assert state.curves and state.membership and state.parameters is not None
        # The clusters share all of the errors' parameters but the scale.
        n_others = sum(state.parameters.shape) - 1 + state.membership.n_parameters
        bic = 2 * (state.curves.penalty - likelihood) + n_others * np.log(len(self.design.weights))
        df, columns = state.curves.df + n_others, state.curves.columns
        scores = {"df": df, "aic": 2 * (df - likelihood), "bic": bic, "subject_bic": bic}
        scores["n_selected"] = int(((columns > 0) & (columns < self.rules.n_columns)).sum())
        return replace(run, scores=run.scores | scores)


def least_bic(found: dict[int, Found], counts: Sequence[int]) -> float:
    """The least BIC of the usable fits whose K is among the `counts`."""
    usable = (fit.best for k, fit in found.items() if k in counts and not fit.best.failure)
    return min((run.bic for run in usable), default=np.inf)


def on_offer(found: dict[int, Found], counts: Sequence[int]) -> dict[int, Found]:
    """The fit for each of the `counts`, or a note that the search had stopped."""
    return {k: found.get(k) or Found(Run("", k, None, NOT_TRIED), []) for k in counts}


def _narrowed(state: State, columns: tuple[int, ...], j: int) -> State:
    """`state` with little variance left in own slope j, which would else hide a cut along it."""
    assert state.parameters is not None
    slopes = slopes_of(state.parameters, columns)
    step = np.zeros(len(slopes.parameters))
    step[j] = (_LEFT_BY_CUT - 1) * slopes.variances[j]
    return replace(state, parameters=with_slopes(state.parameters, slopes.moved(step)))
