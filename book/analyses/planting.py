"""Simulated stroke rates for the real counties, with or without a planted difference in slopes."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse.linalg import SuperLU, splu

from book.analyses.contrasts import (
    county_levels,
    county_means,
    likeliest_strength,
    regress,
    shared_terms,
    spatial_filter,
    yearly_table,
)
from book.analyses.county import HOME, named_groups, narrow, places
from fmflcm import Panel

NULLS = ("swapped", "flipped", "rivals")
SCATTERED = "scattered like "


class SpatialErrors(NamedTuple):
    """The innovations e = (I − φW)u of real residuals u (n, any), and the way back."""

    innovations: np.ndarray
    factors: SuperLU

    @classmethod
    def of(cls, residuals: np.ndarray) -> "SpatialErrors":
        intercept = np.ones((len(residuals), 1))
        filtering = spatial_filter(likeliest_strength(intercept, residuals))
        innovations = filtering @ residuals
        innovations -= innovations.mean(axis=0)
        return cls(innovations, splu(filtering.tocsc()))


@cache
def one_population(adjustment: str) -> tuple[np.ndarray, list[SpatialErrors]]:
    """The fitted value of each row under one spatial regression, and its errors in two parts:
    the counties' levels and their yearly deviations. Each part has a φ of its own."""
    panel, x = narrow(), shared_terms(adjustment)
    levels = county_levels(panel)
    fitted = x @ regress(x, levels).coefficients
    deviations = yearly_table(panel).sub(levels, axis=0).fillna(0).to_numpy()
    year_means = pd.Series(panel.y).groupby(panel.time).transform("mean")
    parts = [(levels - fitted)[:, None], deviations]
    mean = year_means.to_numpy() + fitted[panel.subject_index]
    return mean, [SpatialErrors.of(part) for part in parts]


def donors(
    by: pd.Series, n_strata: int, rng: np.random.Generator
) -> np.ndarray:
    """A permutation of the counties within quantile groups of `by`."""
    strata = pd.qcut(by.to_numpy(), n_strata, labels=False)
    order = np.arange(len(by))
    for stratum in range(n_strata):
        order[strata == stratum] = rng.permutation(order[strata == stratum])
    return order


def planted_group(where: str, rng: np.random.Generator) -> np.ndarray:
    """A named group; a "scattered third"; or a group that is "scattered like" a named one, which
    has its size and its home values but not its geography."""
    if where == "scattered third":
        return rng.permutation(narrow().n_subjects) % 3 == 0
    group = named_groups()[where.removeprefix(SCATTERED)]
    if where.startswith(SCATTERED):
        return group[donors(county_means()[HOME], 100, rng)]
    return group


def control(
    replicate: int,
    size: float = 0.0,
    where: str = "scattered third",
    null: str = "swapped",
) -> tuple[Panel, np.ndarray]:
    """A simulated data set in which home value's between-county slope is lower by `size` in one
    group, and that group. The two lines cross at the mean home value.

    Under the `null` "swapped", whole curves of innovations are swapped among counties of like
    population. "flipped" keeps each county's own, with a random sign, so noisy places stay noisy.
    "rivals" swaps them, about a regression that has all the rivals' terms.
    """
    panel = narrow()
    rng = np.random.default_rng(replicate)
    mean, parts = one_population("all rivals" if null == "rivals" else "none")
    if null == "flipped":
        signs = rng.choice([-1, 1], (panel.n_subjects, 1))
        drawn = [signs * part.innovations for part in parts]
    else:
        order = donors(places(panel)["population"], 10, rng)
        drawn = [part.innovations[order] for part in parts]
    errors = sum(
        part.factors.solve(innovations)
        for part, innovations in zip(parts, drawn, strict=True)
    )
    group = planted_group(where, rng)
    planted = -size * county_means()[HOME].to_numpy() * group
    year = (panel.time - panel.time.min()).astype(int)
    rest = (errors + planted[:, None])[panel.subject_index, year]
    return replace(panel, y=mean + rest), group
