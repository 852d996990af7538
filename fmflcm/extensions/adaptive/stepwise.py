"""The stepwise search over a fit's rivals: its terms (squares, cubes, products) and own slopes.

A score or Wald statistic proposes that one should come or go, and the BIC of a refit decides.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fmflcm.em import State
from fmflcm.extensions.adaptive import screening
from fmflcm.extensions.adaptive.curve_update import curves_of
from fmflcm.extensions.adaptive.robust import with_slopes
from fmflcm.extensions.extended_design import Term
from fmflcm.starts import Found, Run

# A change is worth a refit if its z-score is above these, and an own slope is worth a refit without
# it if its Wald statistic is below the third. They lie on the safe side of where BIC would decide,
# so they change the cost and seldom the estimate.
_TERM_SCORE, _SLOPE_SCORE, _SLOPE_WALD = 3.0, 2.5, 3.0
# Limits on the cost: the parameters of q own slopes grow as q² / 2. They can change the estimate.
MOST_SLOPES, _MOST_TERMS, _MOST_SCREENED, _MOST_REFUSED = 6, 8, 12, 3


class Extras(NamedTuple):
    """The terms that are on offer, and the columns with own slopes."""

    terms: tuple[Term, ...] = ()
    slopes: tuple[int, ...] = ()

    def changes_from(self, other: "Extras") -> frozenset[Term | int]:
        """The terms and the own slopes that only one of the two has."""
        mine: frozenset[Term | int] = frozenset([*self.terms, *self.slopes])
        return mine.symmetric_difference([*other.terms, *other.slopes])


class Explanation(NamedTuple):
    """What one fit says, and its BIC. `differing` lists the columns with cluster departures."""

    n_clusters: int
    bic: float
    extras: Extras
    differing: tuple[int, ...]
    power: float | None = None

    @classmethod
    def of(cls, found: Found, run: Run) -> "Explanation":
        curves, design = curves_of(run.state), found.search.design
        term_of = dict(enumerate(design.terms, design.n_columns - len(design.terms)))
        terms = tuple(term_of[column] for column in curves.columns if column in term_of)
        differing = tuple(curves.columns[curves.differs].tolist())
        extras = found.search.extras._replace(terms=terms)
        return cls(run.n_clusters, run.bic, extras, differing)


def stepwise(found: Found) -> Found:
    """Make the first proposed change that lowers BIC, and so on until none does."""
    tried: set[frozenset] = set()
    n_refused = 0
    while n_refused < _MOST_REFUSED and found.best.state and not found.best.failure:
        for extras in _proposals(found.search, found.best.state):
            if (change := extras.changes_from(found.search.extras)) not in tried:
                tried.add(change)
                break
        else:
            break
        trial = noted(refit(found, extras))
        accepted = not trial.best.failure and trial.best.bic < found.best.bic
        if accepted and (new_terms := {*extras.terms} - {*found.search.extras.terms}):
            # A term that the refit left out has gained only by further steps of EM.
            accepted = new_terms <= {*Explanation.of(trial, trial.best).extras.terms}
        found = trial if accepted else replace(found, weighed=trial.weighed)
        n_refused += not accepted
    return found


def noted(found: Found, runs: Sequence[Run] = ()) -> Found:
    """`found` with a note of its best run and of any other `runs` of its model, if usable."""
    usable = [run for run in (found.best, *runs) if not run.failure]
    return replace(found, weighed=(*found.weighed, *(Explanation.of(found, r) for r in usable)))


def refit(found: Found, extras: Extras) -> Found:
    """The best run of `found`, continued under a model with other `extras`."""
    search, state = found.search, found.best.state
    assert state and state.parameters is not None
    if extras.slopes != search.extras.slopes:
        errors, _ = search.errors_at(state)
        new = tuple(j for j in extras.slopes if j not in search.extras.slopes)
        # A new slope starts with as much variance as one subject's estimate of it has.
        information = screening.subject_slopes(errors, search.design.y, new)[1]
        slopes = errors.slopes.on(extras.slopes, 1 / information.mean(axis=1))
        state = replace(state, parameters=with_slopes(state.parameters, slopes))
    search = search.with_extras(extras)
    run = replace(search.full_run(found.best.start, state), joined=found.best.joined)
    runs = [run if other.start == run.start else other for other in found.starts]
    return replace(found, search=search, best=run, starts=runs, inference=None)


def _proposals(search: Any, state: State) -> Iterator[Extras]:
    """Changes that are worth a refit: first removals, then terms, and then own slopes."""
    (terms, slopes), curves = search.extras, curves_of(state)
    in_use = [column in curves.columns for column in search.rules.terms]
    if not all(in_use):
        yield Extras(tuple(term for term, used in zip(terms, in_use, strict=True) if used), slopes)
    errors, weights = search.errors_at(state)
    if slopes:
        # The standard error of a variance g is about 1 / √(Σ a² / 2), for informations a.
        information = screening.subject_slopes(errors, search.design.y, slopes)[1]
        wald = errors.slopes.slope_variances * np.sqrt((information**2).sum(axis=1) / 2)
        doubtful = np.array(slopes)[np.argsort(wald)][: np.count_nonzero(wald < _SLOPE_WALD)]
        for dropped in (doubtful, *doubtful[:, None]) if len(doubtful) else ():
            yield Extras(terms, tuple(j for j in slopes if j not in dropped))

    varies = screening.overdispersion(errors, weights)[: search.rules.n_columns]
    ranked = [int(j) for j in np.argsort(-varies, kind="stable") if j and varies[j] > _SLOPE_SCORE]
    if len(terms) < _MOST_TERMS and (term := _best_term(search, state, [*slopes, *ranked])):
        yield Extras((*terms, term), slopes)
    new = [j for j in ranked if j in search.may_vary and j not in slopes]
    if new and len(slopes) < MOST_SLOPES:
        yield Extras(terms, (*slopes, new[0]))


def _best_term(search: Any, state: State, suspects: list[int]) -> Term | None:
    """The best term in a covariate that seems curved, seems to vary, or has a large effect. Its
    partner in a product may be any candidate, since a modifier need have no effect itself."""
    curves, n_columns = curves_of(state), search.rules.n_columns
    errors = search.mixture.resume(state)[0]
    residuals = search.design.residuals(curves.columns, curves.coef)
    score = errors.score(residuals, state.posterior * search.design.weights).sum(axis=1)
    squares = np.abs(screening.square_scores(search.design, score)[1:n_columns])
    by_curvature = 1 + np.argsort(-squares, kind="stable")
    by_size = curves.columns[np.argsort(-(curves.coef**2).sum(axis=(0, 2)), kind="stable")]
    in_order = dict.fromkeys([*by_curvature[:1], *suspects, *by_size, *by_curvature])
    columns = [j for j in in_order if 0 < j < n_columns]
    sizes: dict[Term, float] = {}
    for j in map(int, columns[:_MOST_SCREENED]):
        z = np.abs(screening.product_scores(search.design, score, j))
        sizes |= {(min(j, other), max(j, other)): z[other] for other in range(1, n_columns)}
        sizes[j, j, j] = z[-1]
    new = [term for term, z in sizes.items() if z > _TERM_SCORE and term not in search.extras.terms]
    return max(new, key=sizes.__getitem__, default=None)
