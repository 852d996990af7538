"""Where runs of EM begin, and how their ends are compared.

EM climbs to a local optimum, which depends on its start. So a fit makes many runs, and keeps the
best. This file holds the tools for that, which the paper's search in `search.py` shares with the
adaptive estimator's. Start reading at `Run`, and then at `Search.attempt`, which makes one.

A start is a `State` that holds a posterior (K, n), for K clusters and n subjects. The numbering of
clusters is arbitrary, so two runs' labels are compared by the adjusted Rand index.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from fmflcm._messages import FitError
from fmflcm._resources import each
from fmflcm.design import Design
from fmflcm.em import COLLAPSED, TOO_SMALL, CurveUpdate, Degenerate, Mixture, State, run

#: Two runs count as having found one optimum when their labels agree this well.
SAME_OPTIMUM = 0.9
#: A difference in BIC that counts as clear: a Bayes factor of about 150.
CLEAR_MARGIN = 10.0
#: Saved results hold these as the names of the user's own start, and of the shuffled ones.
GIVEN, SHUFFLE = "given", "shuffle"
# How many runs are made at once. It is fixed, so that no result depends on the number of workers.
_BATCH = 2


# 1. Making starts


def random_labels(n_subjects: int, n_clusters: int, number: int, seed: int) -> np.ndarray:
    """A posterior (K, n) of zeros and ones, which deals the subjects evenly among the clusters.

    Start `number` has a random stream of its own, so it is the same whichever worker runs it.
    """
    order = np.random.default_rng([seed, n_clusters, number]).permutation(n_subjects)
    return np.eye(n_clusters)[:, order % n_clusters]


def inherit(state: State, clusters: np.ndarray, posterior: np.ndarray) -> State:
    """A start at `posterior`, whose clusters take their curves and errors from `clusters`.

    `clusters` names an old cluster for each new one. Both halves of a split name the same one.
    """
    assert state.curves and state.parameters is not None
    curves = replace(state.curves, coef=state.curves.coef[clusters])
    return State(posterior, curves, state.parameters[clusters])


def split(state: State, cluster: int, values: np.ndarray) -> State:
    """A start with one more cluster, made by cutting `cluster` by its subjects' `values` (n,).

    The cut maximises the sum of squares between the two sides, as k-means does. That is
    proportional to m² / {s (1 − s)}, where s is the share of the cluster below the cut, and m is
    the sum of their centred values. At least a fifth of the cluster stays on either side.
    """
    members, order = state.posterior[cluster], np.argsort(values, kind="stable")
    share = np.cumsum(members[order]) / members.sum()
    moment = np.cumsum((members * (values - members @ values / members.sum()))[order])
    between = moment**2 / np.maximum(share * (1 - share), 1e-9) * (np.abs(share - 0.5) <= 0.3)
    return cut(state, cluster, values, values[order[[between.argmax()]]])


def cut(state: State, cluster: int, values: np.ndarray, edges: np.ndarray) -> State:
    """A start in which the subjects of `cluster` are parted by their `values` (n,) at `edges`."""
    # A row for each piece. The lowest keeps the cluster's place, and the others become new ones.
    pieces = np.searchsorted(edges, values) == np.arange(1 + len(edges))[:, None]
    posterior = np.vstack([state.posterior, state.posterior[cluster] * pieces[1:]])
    posterior[cluster] *= pieces[0]
    parents = np.append(np.arange(len(state.posterior)), np.full(len(edges), cluster))
    return inherit(state, parents, posterior)


def shuffled(state: State, number: int) -> State:
    """The same clusters, with the posteriors of two subjects in five dealt out anew.

    A run that comes back from such a jolt suggests that no better optimum lies near.
    """
    rng, posterior = np.random.default_rng(number), state.posterior.copy()
    subjects = np.flatnonzero(rng.random(posterior.shape[1]) < 0.4)
    posterior[:, subjects] = posterior[:, rng.permutation(subjects)]
    return inherit(state, np.arange(len(posterior)), posterior)


def split_name(state: State, cluster: int, by: str) -> str:
    """What the table of starts calls a split, such as "split of cluster 2 by noise"."""
    which = f" of cluster {cluster + 1}" if len(state.posterior) > 1 else ""
    return f"split{which} by {by}"


# 2. Runs, and whether they agree


@dataclass(frozen=True)
class Run:
    """One run of EM, from the start whose name is `start`.

    `state` is where it ended, or None if it broke down. `scores` is its row of the tuning table,
    and `failure` says why it cannot win, if it cannot. A `short` run was only a trial of its start.
    `joined` names the starts that were stopped on reaching its labels.
    """

    start: str
    n_clusters: int
    state: State | None
    failure: str = ""
    scores: dict[str, Any] = field(default_factory=dict)
    short: bool = False
    joined: tuple[str, ...] = ()

    @property
    def bic(self) -> float:
        """Its BIC, which is infinite if it has none."""
        return self.scores.get("bic", np.inf)

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """A sort key: full runs before short ones, usable before failed, and then by BIC.

        BIC is rounded, so that rounding error breaks no tie.
        """
        return self.short, bool(self.failure), round(self.bic, 3)

    @property
    def labels(self) -> np.ndarray:
        """Each subject's likeliest cluster, from 0: (n,)."""
        assert self.state and self.state.membership
        return self.state.membership.by_cluster(self.state.posterior).argmax(axis=0)

    def agrees(self, other: "Run") -> bool:
        """Whether the two runs group the subjects alike, and so count as one optimum."""
        both = self.state is not None and other.state is not None
        return both and adjusted_rand(self.labels, other.labels) >= SAME_OPTIMUM


@dataclass(frozen=True)
class Found:
    """For one K: the `best` run, all its `starts`, and the runs that the tuning table lists."""

    best: Run
    starts: Sequence[Run]
    table: Sequence[Run] = ()
    #: The search whose model `best` belongs to, which may have gained rivals or moves on the way.
    search: Any = None
    #: If the subjects of `best` may move, the run with fixed membership that it went on from.
    plain: Run | None = None
    #: If rivals were tried, the fit of this K that was made before any was.
    without_rivals: "Found | None" = None
    #: The adaptive estimator's notes of the fits so far, and its inference on a final fit.
    weighed: tuple[Any, ...] = ()
    inference: Any = None


def adjusted_rand(first: np.ndarray, second: np.ndarray) -> float:
    """The adjusted Rand index of two sets of labels (n,), numbered from 0.

    Let a count the pairs of subjects who are together in both sets, b and c those together in each,
    and e = bc / (all pairs) what chance would give for a. Then ARI = (a − e) / {(b + c) / 2 − e}.
    It is 1 for the same grouping, and about 0 for unrelated ones. scikit-learn's is slow to import.

    Examples
    --------
    >>> adjusted_rand(np.array([0, 0, 1, 1]), np.array([1, 1, 0, 0]))
    1.0
    """
    width = second.max() + 1
    table = np.bincount(first * width + second, minlength=(first.max() + 1) * width)
    table = table.reshape(-1, width).astype(float)
    # Twice a, b and c, since m subjects make m (m − 1) / 2 pairs. The factor cancels.
    both, rows, columns = ((n * (n - 1)).sum() for n in (table, table.sum(1), table.sum(0)))
    chance, most = rows * columns / (len(first) * (len(first) - 1)), (rows + columns) / 2
    return float((both - chance) / (most - chance)) if most > chance else 1.0


def reached(best: Run, runs: Sequence[Run]) -> int:
    """How many starts came to the labels of `best`."""
    return sum(1 + len(run.joined) for run in runs if run.agrees(best))


def join(run: Run, others: list[Run]) -> bool:
    """Credit `run` to the first of `others` that has its labels, if one does.

    Its start then counts as having reached that optimum, with no need to be run to the end.
    """
    for place, other in enumerate(others):
        if other.agrees(run):
            others[place] = replace(other, joined=(*other.joined, run.start, *run.joined))
            return True
    return False


# 3. What every search can do


@dataclass(frozen=True)
class Search(ABC):
    """Everything that the runs of one fit share. An estimator supplies the starts and the runs.

    A fit cannot win if a cluster has under `min_share` of the subjects. `max_iter` and `tol` end a
    full run. A search is never changed: `replace` makes a copy with another penalty or model.
    """

    mixture: Mixture
    min_share: float
    max_iter: int
    tol: float
    n_jobs: int | None = field(default=1, kw_only=True)
    progress: bool = field(default=False, kw_only=True)

    @property
    def design(self) -> Design:
        """The standardised data."""
        return self.mixture.design

    @property
    def margin(self) -> float:
        """A difference in BIC that counts as clear."""
        return CLEAR_MARGIN

    @abstractmethod
    def explore(self, counts: Sequence[int], n_starts: int, seed: int) -> dict[int, Found]:
        """The best fit that can be found for each K in `counts`."""

    @abstractmethod
    def random_start(self, n_clusters: int, number: int, seed: int) -> Run:
        """A short run from random labels."""

    @abstractmethod
    def full_run(self, name: str, state: State) -> Run:
        """EM to convergence."""

    @abstractmethod
    def refit_update(self, state: State, support: np.ndarray, scores: Any) -> CurveUpdate:
        """A curve update that keeps a fit's selection, and has almost none of its shrinkage."""

    def from_start(self, name: str, state: State) -> Found:
        """The fit from one given start."""
        return Found(run := self.full_run(name, state), [run], search=self)

    def conclude(self, found: dict[int, Found]) -> dict[int, Found]:
        """`found`, with whatever last steps the estimator gives its winner."""
        return found

    def with_response(self, y: np.ndarray) -> Self:
        """This search for other responses (S, n), on the scale of the fit."""
        return replace(self, mixture=replace(self.mixture, design=self.design.with_response(y)))

    def for_moves(self, mixture: Mixture, plain: Run) -> Self:
        """This search, for a mixture whose subjects may move, to go on from the run `plain`."""
        return replace(self, mixture=mixture)

    def spread(self, function: Callable[..., Run], tasks: Sequence[tuple], label: str) -> list[Run]:
        """`function(*task)` for each task, shared among the workers, in the tasks' order."""
        return list(each(function, tasks, self.n_jobs, label if self.progress else None))

    def attempt(
        self, name: str, update: CurveUpdate, state: State, max_iter: int, tol: float
    ) -> Run:
        """Run EM, and turn what can go wrong into a failure. AIC and BIC are left to the caller.

        Among many starts some are bound to lose a cluster, and that must not end the whole search.
        """
        n_clusters = len(state.membership.proportions if state.membership else state.posterior)
        try:
            # A small cluster may yet grow, so a run is abandoned only at half the least share.
            state = run(self.mixture, update, state, max_iter, tol, self.min_share / 2)
        except (Degenerate, np.linalg.LinAlgError) as error:
            reason = str(error) if isinstance(error, Degenerate) else "the fit became singular"
            return Run(name, n_clusters, None, reason)
        assert state.membership and state.curves
        # The likelihood is reported in the response's own units. Column 0 is no covariate.
        scores = {
            "n_selected": int(np.count_nonzero(state.curves.columns)),
            "log_likelihood": state.log_likelihood - self.design.log_jacobian,
            "n_iter": len(state.objective),
            "converged": state.converged,
        }
        small = state.membership.proportions.min() < self.min_share
        return Run(name, n_clusters, state, TOO_SMALL if small else "", scores)

    def finish(self, queue: list[Run], done: list[Run], most: int, rival: float) -> list[Run]:
        """Continue the short runs of `queue` in order. Returns them with those `done`, best first.

        One that has the labels of an earlier run is credited to it. The work ends when two starts
        have reached the best optimum, when that is clearly worse than the BIC of a `rival`, or
        after `most` runs.
        """
        # Each round first drops the waiting runs whose labels have been seen, to save their cost.
        done, queue = list(done), list(queue)
        while queue := [run for run in queue if not join(run, done)]:
            batch: list[Run] = []
            while queue and len(batch) < _BATCH:
                if not (run := queue.pop(0)).state:
                    done.append(run)
                elif not join(run, batch):
                    batch.append(run)
            ended = self.spread(self.full_run, [(r.start, r.state) for r in batch], "Best starts")
            done += [replace(new, joined=old.joined) for new, old in zip(ended, batch, strict=True)]
            best, most = min(done, key=lambda run: run.rank), most - len(batch)
            enough = most <= 0 or reached(best, done) > 1 or best.bic > rival + self.margin
            if enough and not best.failure:
                break
        queue = [run for run in queue if not join(run, done)]
        return sorted(done + queue, key=lambda run: run.rank)

    def reshuffle(self, best: Run, most: int) -> list[Run]:
        """Up to about `most` restarts from the best run, with some of its labels shuffled.

        They move on to any better optimum, and end once a fifth of `most` in a row have come back
        to the best. The user's seed plays no role.
        """
        runs, enough = list[Run](), max(_BATCH, most // 5)
        while len(runs) < most and best.state:
            numbers = range(len(runs), len(runs) + _BATCH)
            tasks = [(f"{SHUFFLE} {i + 1}", shuffled(best.state, i)) for i in numbers]
            runs += (new := self.spread(self.full_run, tasks, "Shuffles"))
            if len(runs) >= enough and all(run.agrees(best) for run in runs[-enough:]):
                break
            best = min([best, *new], key=lambda run: run.rank)
        return runs


def choose(found: dict[int, Found]) -> Found:
    """The usable fit of least BIC among all K. If there is none, the error says why."""
    if usable := [fit for fit in found.values() if not fit.best.failure]:
        return min(usable, key=lambda fit: fit.best.bic)
    reasons = "; ".join(f"K = {k}: {fit.best.failure}" for k, fit in found.items())
    if any(fit.best.failure == COLLAPSED for fit in found.values()):
        raise FitError(
            f"No start gave a usable fit ({reasons}). Some subjects are fitted exactly, as those "
            "whose response never changes are, and no variance suits them. Leave them out, or ask "
            "for fewer clusters (n_clusters, --clusters)."
        )
    raise FitError(
        f"No start gave a usable fit ({reasons}). Ask for fewer clusters (n_clusters, "
        "--clusters), more starts (n_starts, --starts) or a lower min_share (--min-share)."
    )
