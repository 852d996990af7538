"""The six parts of a covariate's curves, the forms that they make, and the prior on those forms.

β_k(t) is a level, a trend and a bend that the clusters share, plus a level, a trend and a bend by
which cluster k departs from them. The departures average to zero over the clusters. Each part has a
Gaussian prior with a variance of its own, and a variance of zero removes it. Arrays of variances
have a row for each column of the design, and the six parts in the order above.

A form is a set of parts that may go together. Its penalty is minus its log prior probability,
up to a constant.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

N_PARTS = 6
#: The parts before this one are shared, and this one is the clusters' departure in level.
FIRST_DEPARTURE = 3
#: Each of the ten forms has the first few shared parts, and at most as many of the departures.
N_SHARED, N_DEPARTURES = np.array([(a, b) for a in range(4) for b in range(a + 1)]).T
#: Which parts each form has: (10, 6).
HAS = np.hstack([np.arange(3) < N_SHARED[:, None], np.arange(3) < N_DEPARTURES[:, None]])
#: The forms that make each claim about a covariate.
CLAIMS = {"exists": N_SHARED > 0, "varies": N_SHARED > 1, "differs": N_DEPARTURES > 0}

# These three define the prior, and so change the estimate. They were set on trial runs of the
# realistic designs. A claim is a finding, and so is less likely than a part that only refines one.
_CLAIM_PENALTY, _PART_PENALTY = 3.2, 0.5
# Each covariate that varies, or that differs, makes the next likelier to, up to this many.
_MOST_PRECEDENTS = 19
#: On the standardised scale, a prior variance that shrinks nothing.
DIFFUSE = 100.0


@dataclass(frozen=True)
class FormPrior:
    """The prior on the forms of some columns.

    `alone` (A, 10) is each form's penalty if no other covariate makes its claims, and is infinite
    if it is barred. With d others that make a claim, its penalty falls by log(1 + d), as it would
    if the claim had an unknown rate among the covariates.
    """

    alone: np.ndarray
    is_covariate: np.ndarray

    @property
    def allowed(self) -> np.ndarray:
        """Whether each column may have each part: (A, 6)."""
        return np.isfinite(self.alone) @ HAS

    def penalties(self, forms: np.ndarray) -> np.ndarray:
        """Each column's penalties (A, 10) while the others keep their `forms` (A,)."""
        penalties = self.alone.copy()
        for makes in (CLAIMS["varies"], CLAIMS["differs"]):
            made = makes[forms] & self.is_covariate
            penalties -= (_discount(made.sum() - made) * self.is_covariate)[:, None] * makes
        return penalties

    def total(self, forms: np.ndarray) -> float:
        """Minus the log prior of all the `forms` together."""
        total = self.alone[np.arange(len(forms)), forms].sum()
        for makes in (CLAIMS["varies"], CLAIMS["differs"]):
            total -= _total_discount(np.count_nonzero(makes[forms] & self.is_covariate))
        return float(total)


@cache
def _total_discount(n_claims: int) -> float:
    return float(_discount(np.arange(n_claims)).sum())


def _discount(precedents: np.ndarray) -> np.ndarray:
    return np.log1p(np.minimum(precedents, _MOST_PRECEDENTS))


@dataclass(frozen=True)
class Rules:
    """What may be done with each column of the design.

    The first `n_columns` are the intercept and the covariates, and any others are products of
    covariates, of which only those in `terms` are on offer. The user may `keep` columns in, or make
    them `constant` in time or `shared` by the clusters. The `required` ones must be in because a
    term or an own slope rests on them, but they are still paid for.
    """

    n_columns: int
    intercept: bool = True
    keep: tuple[int, ...] = ()
    constant: tuple[int, ...] = ()
    shared: tuple[int, ...] = ()
    terms: tuple[int, ...] = ()
    required: tuple[int, ...] = ()

    @property
    def forced(self) -> tuple[int, ...]:
        """The columns that are in for nothing, with no shrinkage of their level."""
        return (0,) * self.intercept + self.keep

    def prior(self, columns: np.ndarray, n_clusters: int, size: int) -> FormPrior:
        """The prior for K = `n_clusters` and a basis of `size` functions.

        Being selected has the penalty 1 + log p, which allows for the number of candidates. A term
        was chosen from pairs of them, and so pays that twice. It is always shared, or clusters
        could make up for a term that has not quite the right shape.
        """

        def among(chosen: tuple[int, ...]) -> np.ndarray:
            return np.array([[column in chosen] for column in columns.tolist()])

        forced, is_intercept = among(self.forced), among((0,))
        is_term = columns[:, None] >= self.n_columns
        parts = _PART_PENALTY * np.maximum(N_SHARED + N_DEPARTURES - 1, 0)
        claims = _CLAIM_PENALTY * (CLAIMS["varies"].astype(int) + CLAIMS["differs"])
        selection = (1 + np.log(max(self.n_columns - 1, 1))) * CLAIMS["exists"] * (1 + is_term)
        penalties = parts + claims * ~is_intercept + selection * ~forced

        withheld = (is_intercept & ~forced) | (is_term & ~among(self.terms))
        barred = (withheld & CLAIMS["exists"]) | (min(size, 3) < N_SHARED)
        barred |= (forced | among(self.required)) & ~CLAIMS["exists"]
        barred |= among(self.constant) & CLAIMS["varies"]
        barred |= (among(self.shared) | is_term | (n_clusters == 1)) & CLAIMS["differs"]
        return FormPrior(np.where(barred, np.inf, penalties), columns > 0)


def form_of(variances: np.ndarray) -> np.ndarray:
    """The form (A,) that the parts' variances (A, 6) make."""
    return ((variances[:, None] > 0) == HAS).all(axis=2).argmax(axis=1)
