"""The search with rivals: what, besides hidden clusters, could make associations seem to differ.

The search without rivals is made first. The candidates for each K are then its fit, that fit given
the rivals of the best with K − 1 clusters, and a split of that best. Their rivals come and go in
`stepwise`. So clusters must explain what rivals cannot, and a rival that only stood in for clusters
gives way to them. One population is also tried on other scales.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from fmflcm import starts
from fmflcm.em import State
from fmflcm.extensions.adaptive import screening
from fmflcm.extensions.adaptive.adaptive_search import AdaptiveSearch, least_bic, on_offer
from fmflcm.extensions.adaptive.response_scale import Response, best_power
from fmflcm.extensions.adaptive.robust import Robust
from fmflcm.extensions.adaptive.stepwise import (
    MOST_SLOPES,
    Explanation,
    Extras,
    noted,
    refit,
    stepwise,
)
from fmflcm.extensions.extended_design import extended
from fmflcm.starts import Found, choose

# A fit whose model may still change is run to this many times the tolerance.
_ROUGHLY = 20


@dataclass(frozen=True)
class RivalSearch(AdaptiveSearch):
    """Only the columns in `may_vary` can have own slopes. For a covariate that is constant within
    subjects, an own slope would only be a variance that depends on it. Other powers are tried if
    there is a `response`. Unless it `tries_rivals`, this search keeps the `extras` that it has.
    """

    may_vary: tuple[int, ...] = ()
    response: Response | None = None
    extras: Extras = field(default_factory=Extras)
    tries_rivals: bool = True

    def with_extras(self, extras: Extras) -> Self:
        """This search for another model. A term brings its covariates with it, and is constant in
        time if any of them must be."""
        design, rules = extended(self.design).with_terms(extras.terms), self.rules
        columns = {rules.n_columns + design.terms.index(term): term for term in extras.terms}
        constant = [column for column, term in columns.items() if {*term} & {*rules.constant}]
        rules = replace(
            rules,
            constant=(*rules.constant, *constant),
            terms=tuple(columns),
            required=(*(j for term in extras.terms for j in term), *extras.slopes),
        )
        errors = partial(Robust, slopes=extras.slopes) if self.may_vary else self.mixture.errors
        mixture = replace(self.mixture, design=design, errors=errors)
        return replace(self, mixture=mixture, rules=rules, extras=extras)

    def with_response(self, y: np.ndarray) -> Self:
        return replace(super().with_response(y), response=None)

    def explore(self, counts: Sequence[int], n_starts: int, seed: int) -> dict[int, Found]:
        plain = self.climb(counts, n_starts, seed)
        if not self.tries_rivals:
            return on_offer(plain, counts)
        found = {1: self._one_population(plain[1])}
        for k in range(2, max(counts) + 1):
            parent = found[k - 1]
            candidates = _from_plain(plain[k], parent) if k in plain else []
            candidates += _cut_in_three(found)
            was_split = k in plain and parent.best is plain[k - 1].best
            if self.goes_on(found, counts) and not was_split:
                others = (fit.best.bic for fit in candidates if not fit.best.failure)
                to_beat = min([least_bic(found, counts), *others])
                # Random starts are made once for each K, with or without rivals.
                candidates.append(_split(found, to_beat, 0 if k in plain else n_starts, seed))
            if not candidates:
                break
            found[k] = self._best_of(candidates, parent, plain.get(k))
        return on_offer(found, counts)

    def from_start(self, name: str, state: State) -> Found:
        single = self.one_cluster()
        plain = self.from_labels(name, single, state.posterior)
        if not self.tries_rivals:
            return plain
        parent = self._one_population(single)
        candidates = _from_plain(plain, parent)
        if parent.best is not single.best:
            candidates.append(noted(parent.search.from_labels(name, parent, state.posterior)))
        return self._best_of(candidates, parent, plain)

    def conclude(self, found: dict[int, Found]) -> dict[int, Found]:
        """A final fit can change the BIC, so the winner without rivals gets one too. If the better
        of the two has differences, it then meets own slopes in their place."""
        conclude = super().conclude
        if not self.tries_rivals:
            return conclude(found)
        ends = map(conclude, with_and_without_rivals(found))
        return conclude(_challenged(min(ends, key=lambda end: choose(end).best.bic)))

    def _one_population(self, plain: Found) -> Found:
        """The `plain` fit of one cluster with its rivals, and a note of the best other scale."""
        found = replace(stepwise(noted(plain)), without_rivals=plain)
        if self.response and (other := best_power(_roughly(plain), self.response)):
            power, powered, correction = other
            if powered.best.bic + correction < plain.best.bic:
                powered = replace(powered, search=replace(powered.search, tol=self.tol))
                powered = stepwise(refit(powered, self.extras))
            if not powered.best.failure:
                scale = Explanation.of(powered, powered.best)
                scale = scale._replace(bic=scale.bic + correction, power=power)
                found = replace(found, weighed=(*found.weighed, scale))
        return found

    def _best_of(self, candidates: list[Found], parent: Found, plain: Found | None) -> Found:
        """The best of the `candidates` for one K, once their rivals have come and gone. One that
        is far behind, or that has the labels of a better one, is left as it is."""
        ranked, ends = sorted(candidates, key=lambda fit: fit.best.rank), []
        for place, fit in enumerate(ranked):
            is_close = fit.best.bic < ranked[0].best.bic + 2 * self.margin
            is_new = not any(fit.best.agrees(better.best) for better in ranked[:place])
            ends.append(stepwise(fit) if is_close and is_new else fit)
        weighed = dict.fromkeys(note for fit in (parent, *ends) for note in fit.weighed)
        best = min(ends, key=lambda fit: fit.best.rank)
        return replace(best, weighed=tuple(weighed), without_rivals=plain)


def with_and_without_rivals(found: dict[int, Found]) -> list[dict[int, Found]]:
    """The fits for each K, and also those that were made before any rival, if they are others."""
    plain = {
        k: replace(fit.without_rivals, weighed=fit.weighed)
        for k, fit in found.items()
        if fit.without_rivals
    }
    plain, counts = on_offer(plain, list(found)), list(found)
    found = {k: replace(fit, without_rivals=None) for k, fit in found.items()}
    are_others = any(plain[k].best.state is not found[k].best.state for k in counts)
    return [found, plain] if are_others and least_bic(plain, counts) < np.inf else [found]


def weigh(found: dict[int, Found]) -> tuple[Explanation, list[Explanation]]:
    """The best explanation, and all that were weighed.

    The winning fit can be beaten by another scale, or by fewer clusters than the user allowed. Any
    other fit that is ahead of it was set aside for a reason, such as a doubtful difference.
    """
    winner = choose(found)
    best = Explanation.of(winner, winner.best)
    others = [
        other
        for other in dict.fromkeys(note for fit in found.values() for note in fit.weighed)
        if other.bic > best.bic
        or other.power is not None
        or (other.n_clusters < best.n_clusters and other.n_clusters not in found)
    ]
    return min([best, *others], key=lambda fit: fit.bic), [best, *others]


def _from_plain(plain: Found, parent: Found) -> list[Found]:
    """The `plain` fit, and the same with any rivals that the `parent` has."""
    plain = noted(plain, plain.starts)
    if not plain.best.state or parent.search.extras == plain.search.extras:
        return [plain]
    return [plain, noted(refit(plain, parent.search.extras))]


def _split(found: dict[int, Found], to_beat: float, n_starts: int, seed: int) -> Found:
    """One cluster more than any `found`, with the rivals of the last."""
    parent = found[len(found)]
    search = parent.search
    grown = replace(_roughly(parent).search.grow(found, to_beat, n_starts, seed), search=search)
    if grown.best.state and grown.best.bic < to_beat + search.margin:
        grown = refit(grown, search.extras)
    return noted(grown, grown.starts)


def _cut_in_three(found: dict[int, Found]) -> list[Found]:
    """Two clusters may lose to an own slope where three would win. So if the last K has lost to
    the one before, and that has an own slope that is not normal, cut its largest cluster in three.
    """
    before = min(found.values(), key=lambda fit: fit.best.rank)
    state, has_won = before.best.state, before.best.n_clusters == len(found) - 1
    if not (has_won and state and before.search.extras.slopes):
        return []
    cluster = int(state.posterior.sum(axis=1).argmax())
    members = state.posterior.argmax(axis=0) == cluster
    values = screening.least_normal_slope(before.search.errors_at(state)[0], cluster, members)
    if values is None:
        return []
    # A quarter at either end suits both three equal humps and a large one between two small ones.
    start = starts.cut(state, cluster, values, np.quantile(values[members], [0.25, 0.75]))
    run = before.search.full_run("three humps of an own slope", start)
    return [noted(Found(run, [run], search=before.search))]


def _roughly(found: Found) -> Found:
    return replace(found, search=replace(found.search, tol=_ROUGHLY * found.search.tol))


def _challenged(found: dict[int, Found]) -> dict[int, Found]:
    """`found`, after its winner has met the same clusters with own slopes for its differences."""
    winner = choose(found)
    search, differing = winner.search, Explanation.of(winner, winner.best).differing
    if not differing or winner.plain:
        return found
    slopes = [*search.extras.slopes, *(j for j in search.may_vary if j in differing)]
    extras = search.extras._replace(slopes=tuple(dict.fromkeys(slopes))[:MOST_SLOPES])
    rules = replace(search.rules, shared=tuple(range(1, search.design.n_columns)))
    null = noted(refit(replace(winner, search=replace(search, rules=rules)), extras))
    if null.best.failure or null.best.bic >= winner.best.bic:
        return found | {winner.best.n_clusters: replace(winner, weighed=null.weighed)}
    # No user has barred differences, so their evidence is still to be reported.
    rules = replace(null.search.rules, shared=search.rules.shared)
    return found | {winner.best.n_clusters: replace(null, search=replace(null.search, rules=rules))}
