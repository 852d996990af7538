"""Simulated panels in which no association differs between clusters, with the data's own errors."""

from dataclasses import dataclass

import numpy as np

from fmflcm._messages import InputError
from fmflcm.design import Design
from fmflcm.extensions.correlated.covariance import Covariance
from fmflcm.extensions.space.autoregression import Spatial
from fmflcm.starts import Found

# A block this large swaps errors among its own subjects, and a smaller one swaps with other blocks.
_LARGE_BLOCK = 10
# Where there are enough to swap with, they are sorted by their noise into strata of at least this
# size. All three constants are our choice: finer strata follow the data better, and shuffle less.
_LEAST_STRATUM, _MOST_STRATA = 20, 10
# If more of the subjects than this would keep their own errors, a null panel is the data again.
_MOST_UNSWAPPED = 1 / 3


@dataclass(frozen=True)
class NullPanels:
    """Each null panel is the `mean` (S, n) of a fit with shared effects, plus swapped errors.

    Errors are swapped as `innovations` (n, longest record), which are standardised and so can go to
    a subject with other times. Those that a short record lacks are drawn, with its SD in `spreads`.
    Own slopes are drawn anew, since swapping would part them from their covariates.

    `units` has an array for each stratum, in which a row holds the subjects that travel together.
    """

    mean: np.ndarray
    innovations: np.ndarray
    spreads: np.ndarray
    units: list[np.ndarray]
    covariance: Covariance
    spatial: Spatial | None

    @classmethod
    def of(cls, null: Found, blocks: np.ndarray | None, rng: np.random.Generator) -> "NullPanels":
        design, state = null.search.design, null.best.state
        assert state and state.curves and state.membership
        # The clusters' own levels stay in the residuals, and travel with them.
        average = np.tensordot(state.membership.proportions, state.curves.coef, 1)[None]
        residuals = design.residuals(state.curves.columns, average)
        mean, errors = design.y - residuals[:, 0], null.search.mixture.resume(state)[0]
        spatial = errors if isinstance(errors, Spatial) else None
        if spatial:
            residuals = residuals - spatial.strength * spatial.space.lag(residuals)

        errors, covariance = errors.in_time, errors.in_time.covariance
        spreads = np.einsum("kn,kn->n", state.posterior, errors.precision) ** -0.5
        in_cluster = np.einsum("skn,kn->sn", errors.residuals, state.posterior)[:, None]
        residuals -= covariance.draw_slopes(in_cluster, spreads, rng)

        has_row = np.arange(design.counts.max()) < design.counts[:, None]
        innovations = np.full(has_row.shape, np.nan)
        innovations[has_row] = covariance.whiten(residuals)[:, 0].T[design.observed.T > 0]
        noise = _expected_noise(design, state.curves.columns, innovations)
        return cls(mean, innovations, spreads, _units(blocks, noise), covariance, spatial)

    def donors(self, rng: np.random.Generator) -> np.ndarray:
        """The subject from whom each takes its errors: (n,)."""
        donors = np.empty(len(self.spreads), dtype=int)
        for members in self.units:
            donors[members] = rng.permuted(rng.permutation(members), axis=1)
        return donors

    def response(self, rng: np.random.Generator) -> np.ndarray:
        """One null panel's responses (S, n), on the scale of the fit."""
        design, factors, donors = self.covariance.design, self.covariance.factors, self.donors(rng)
        drawn = rng.standard_normal(self.innovations.shape) * self.spreads[:, None]
        innovations = np.where(np.isnan(self.innovations), drawn, self.innovations)[donors]
        has_row = np.arange(innovations.shape[1]) < design.counts[:, None]
        placed = np.zeros(design.observed.T.shape)
        placed[design.observed.T > 0] = innovations[has_row]

        slopes = rng.standard_normal(factors.shape[1:]) * self.spreads[donors]
        errors = self.covariance.colour(placed.T[:, None])[:, 0] + (factors * slopes).sum(axis=1)
        if self.spatial:
            errors = self.spatial.space.colour(errors, self.spatial.strength)
        return self.mean + errors


def _expected_noise(design: Design, columns: np.ndarray, innovations: np.ndarray) -> np.ndarray:
    """Each subject's log mean square, as its covariates, weight and number of rows predict it."""
    means = design.x.take(columns, axis=1).sum(axis=0) / design.counts
    predictors = np.column_stack([means.T, np.log(design.weights), np.log(design.counts)])
    noise = np.log(np.nanmean(innovations**2, axis=1) + 1e-12)
    return predictors @ np.linalg.lstsq(predictors, noise)[0]


def _units(blocks: np.ndarray | None, noise: np.ndarray) -> list[np.ndarray]:
    """The strata. Either way of swapping keeps whatever the subjects of a block have in common."""
    blocks = np.arange(len(noise)) if blocks is None else blocks
    order, sizes = np.argsort(blocks, kind="stable"), np.bincount(blocks)
    pools = [order[blocks[order] == b, None] for b in np.flatnonzero(sizes >= _LARGE_BLOCK)]
    pools += [order[sizes[blocks[order]] == m].reshape(-1, m) for m in range(1, _LARGE_BLOCK)]
    strata = [
        stratum
        for pool in pools
        if len(pool)
        for stratum in np.array_split(
            pool[np.argsort(noise[pool].mean(axis=1), kind="stable")],
            np.clip(len(pool) // _LEAST_STRATUM, 1, _MOST_STRATA),
        )
    ]
    # In a random shuffle, one subject of each stratum is expected to stay in place.
    if len(strata) > _MOST_UNSWAPPED * len(noise):
        raise InputError(
            f"The calibrated test swaps errors between like subjects, but about {len(strata)} of "
            f"these {len(noise)} would keep their own. Give more subjects, or other blocks or none."
        )
    return strata
