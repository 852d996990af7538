"""From the options to the search that they define: here the parts are plugged into the EM loop."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from fmflcm._exceptions import InputError
from fmflcm._method.adaptive.parts import Rules
from fmflcm._method.adaptive.rivals import RivalSearch
from fmflcm._method.adaptive.scale import Response
from fmflcm._method.basis import SplineBasis, choose_knots
from fmflcm._method.checks import check_memory
from fmflcm._method.design import Design, Scaling
from fmflcm._method.em import Mixture
from fmflcm._method.errors.models import ERROR_MODELS
from fmflcm._method.errors.spatial import Autoregression
from fmflcm._method.graph import Graph
from fmflcm._method.membership.logit import Logit
from fmflcm._method.membership.moves import choose_cuts
from fmflcm._method.options import Options
from fmflcm._method.search import Search
from fmflcm._method.weights import trimmed
from fmflcm._names import as_list, find_name, option
from fmflcm._panel.panel import Panel
from fmflcm._panel.subjects import SubjectCovariates

# The grid from which AIC chooses. The paper does not print its own, so this one is our choice.
_RHO = (0.99, 0.95, 0.8)
_SMOOTHNESS = (3e-2, 3e-3, 3e-4)


def make_search(options: Options, panel: Panel, pairs: np.ndarray | None) -> Search:
    """The search on `panel`, whose neighbours are the `pairs`."""
    if options.adaptive:
        panel = replace(panel, weights=trimmed(panel.weights))
    assert panel.y is not None
    knots, kept = choose_knots(panel.time, options.max_knots), _columns(options, "keep", panel)
    _check_size(options, panel, len(knots), len(kept))
    basis = SplineBasis(knots, panel.time if options.adaptive else None)
    design = Design(panel, basis, Scaling.of(panel.x, panel.y, centre=options.intercept))
    mixture = _mixture(design, options, panel, pairs)
    return (_adaptive if options.adaptive else _paper)(mixture, options, panel, kept)


def _adaptive(mixture: Mixture, options: Options, panel: Panel, kept: tuple[int, ...]) -> Search:
    constant, shared = (_columns(options, name, panel) for name in ("constant", "shared"))
    has_slopes = options.rivals and not options.bars_own_slopes
    return RivalSearch(
        mixture,
        options.min_share,
        options.max_iter,
        options.tol,
        Rules(mixture.design.n_columns, options.intercept, kept, constant, shared),
        # Subjects who move blur the clusters, so a K may lose now and win once they are allowed to.
        stops_early=not options.switching,
        may_vary=mixture.design.varying_within if has_slopes else (),
        # Powers differ by a shift too, which only an intercept can absorb.
        response=Response.of(panel) if options.rivals and options.intercept else None,
        tries_rivals=options.rivals,
    )


def _paper(mixture: Mixture, options: Options, panel: Panel, kept: tuple[int, ...]) -> Search:
    # The adaptive estimator need not wait for these kernels to load.
    from fmflcm._method.paper.curves import MStep
    from fmflcm._method.paper.penalty import Penalty
    from fmflcm._method.paper.search import PaperSearch
    from fmflcm._method.paper.solver import compile_kernels

    compile_kernels()
    grid = tuple(
        Penalty(options.penalty == "fgs-net", rho, smoothness)
        for rho in dict.fromkeys((1.0,) if options.penalty == "fs" else options.rho or _RHO)
        for smoothness in dict.fromkeys(options.smoothness or _SMOOTHNESS)
    )[: 1 if _is_unpenalised(options) else None]
    size, shared = len(mixture.design.basis.knots), bool(options.shared)
    step = MStep(grid[len(grid) // 2], size, options.intercept, kept, shared, options.lam)
    return PaperSearch(mixture, options.min_share, options.max_iter, options.tol, step, grid)


def _mixture(design: Design, options: Options, panel: Panel, pairs: np.ndarray | None) -> Mixture:
    graph = None if pairs is None else Graph(pairs, panel.n_subjects)
    model = ERROR_MODELS[options.errors]
    if graph and "errors" in options.spatial:
        if not design.on_grid:
            raise InputError(
                "Neighbours share errors at the same time, but most subjects here have times of "
                f"their own. Round the times to a common grid, or change {option('spatial')}."
            )
        model = Autoregression(graph, design.observed)
    if not options.membership and "membership" not in options.spatial:
        return Mixture(design, model)
    covariates = np.ones((1, panel.n_subjects))
    if options.membership:
        explaining = SubjectCovariates.of(panel, options.membership)
        covariates = np.vstack([covariates, explaining.standardised.T])
    potts = graph if "membership" in options.spatial else None
    return Mixture(design, model, partial(Logit.start, covariates, potts))


def _is_unpenalised(options: Options) -> bool:
    return options.lam is not None and not any(options.lam)


def _check_size(options: Options, panel: Panel, n_knots: int, n_kept: int) -> None:
    if not (options.intercept or panel.n_covariates):
        raise InputError("With no covariates and no intercept there is nothing to fit.")
    unpenalised = _is_unpenalised(options)
    n_dense = n_knots * (options.intercept + (panel.n_covariates if unpenalised else n_kept))
    if unpenalised and n_dense >= panel.n_observations:
        raise InputError(
            f"With no penalty, {n_dense:,} coefficients cannot be fitted to "
            f"{panel.n_observations:,} observations. Let lam be tuned, or use fewer covariates."
        )
    most = max(options.n_clusters)
    if options.switching:
        # Four paths take about as much memory as a cluster.
        most += most * (most - 1) * len(choose_cuts(panel.time)) // 4
    check_memory(panel, most, options.errors != "independent", n_dense)


def _columns(options: Options, argument: str, panel: Panel) -> tuple[int, ...]:
    """The design's columns that an option names. A text covariate stands for its indicators."""
    wanted: Iterable[str] | bool = getattr(options, argument)
    if isinstance(wanted, bool):
        return tuple(range(1, 1 + wanted * panel.n_covariates))
    names = list(panel.covariates)
    found = [
        find_name(str(n), [*names, *panel.levels], argument, "covariate") for n in as_list(wanted)
    ]
    indicators = {f"{name}[{level}]" for name in found for level in panel.levels.get(name, ())}
    return tuple(j + 1 for j, name in enumerate(names) if name in found or name in indicators)
