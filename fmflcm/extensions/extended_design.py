"""What the additions need of a design beyond the paper's: patterns of visits, and terms."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from fmflcm.design import PIECE, Design, Scaling
from fmflcm.extensions.correlated.visit_patterns import Records

#: The columns, in order and perhaps repeated, whose product is a further regressor.
Term = tuple[int, ...]


class ExtendedDesign(Design):
    """The design of every fit that uses an addition."""

    #: The terms that the last columns hold.
    terms: tuple[Term, ...] = ()

    @cached_property
    def records(self) -> Records:
        return Records.of(self.basis.unit(self.times), self.observed, self.on_grid)

    @cached_property
    def table_rows(self) -> np.ndarray:
        """Each slot's row in the `records`, or −1 if it is empty: (S, n)."""
        first = self.records.starts[self.records.pattern]
        return np.where(self.observed > 0, first + self.observed.cumsum(axis=0) - 1, -1).astype(int)

    @cached_property
    def distinct_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct lengths of the records, and each subject's place among them."""
        return np.unique(self.counts, return_inverse=True)

    @cached_property
    def varying_within(self) -> tuple[int, ...]:
        """The columns that change within subjects, by more than rounding would change them."""
        between = (self.x.sum(axis=0) ** 2 / self.counts).sum(axis=1)
        whole = np.einsum("sjn,sjn->j", self.x, self.x)
        return tuple(np.flatnonzero(between < 0.9999 * whole).tolist())

    @cached_property
    def mean_root(self) -> np.ndarray:
        """For each subject a matrix R with at most S columns, such that R R′ is x x′ across times,
        averaged over the columns: (S, ·, n)."""
        pieces = np.array_split(self.x, 1 + self.x.size // PIECE, axis=2)
        roots = np.concatenate([np.linalg.qr(x.T, mode="r") for x in pieces])
        return np.ascontiguousarray(roots.T) / np.sqrt(self.n_columns)

    def with_terms(self, terms: tuple[Term, ...]) -> Self:
        """The design with a further column for each of the `terms` that it lacks.

        In the data's units a term is the product of covariates less their centres.
        """
        if not (new := [term for term in terms if term not in self.terms]):
            return self
        products, old = np.stack([self.x[:, term].prod(axis=1) for term in new], 1), self.scaling
        rows = products[self.rows[0], :, self.rows[1]]
        of_terms = Scaling.of(rows, np.ones(1), centre=old.centred)
        units = np.array([old.of_columns(term)[1].prod() for term in new])
        # The intercept's column is zero in the empty slots, and keeps the terms so too.
        centred = products - of_terms.x_centre[:, None] * self.x[:, :1]
        scaled = centred / of_terms.x_spread[:, None]

        other = copy(self)
        other.terms, other.x = (*self.terms, *new), np.concatenate([self.x, scaled], axis=1)
        other.scaling = replace(
            old,
            x_centre=np.append(old.x_centre, of_terms.x_centre * units),
            x_spread=np.append(old.x_spread, of_terms.x_spread * units),
        )
        return other


def extended(design: Design) -> ExtendedDesign:
    """`design` as what it is in an addition's fit. The core passes it on as a plain `Design`."""
    assert isinstance(design, ExtendedDesign)
    return design
