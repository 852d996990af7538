"""From the options to their search: here the additions are plugged into the EM loop."""

from dataclasses import replace
from functools import partial

import numpy as np

from fmflcm._messages import InputError, option
from fmflcm.basis import SplineBasis, choose_knots
from fmflcm.design import Design, Scaling
from fmflcm.diagnostics import trimmed
from fmflcm.em import Mixture
from fmflcm.extensions.adaptive.components import Rules
from fmflcm.extensions.adaptive.response_scale import Response
from fmflcm.extensions.adaptive.rivals import RivalSearch
from fmflcm.extensions.error_models import ERROR_MODELS
from fmflcm.extensions.extended_design import ExtendedDesign, extended
from fmflcm.extensions.membership.logit import Logit
from fmflcm.extensions.membership.subject_covariates import SubjectCovariates
from fmflcm.extensions.space.autoregression import Autoregression
from fmflcm.extensions.space.graph import Graph
from fmflcm.extensions.switching.moves import choose_cuts
from fmflcm.options import Options, check_size, named_columns
from fmflcm.panel import Panel
from fmflcm.starts import Search


def make_search(options: Options, panel: Panel, pairs: np.ndarray | None = None) -> Search:
    """The search on `panel`, whose neighbours are the `pairs`."""
    if options.adaptive:
        panel = replace(panel, weights=trimmed(panel.weights))
    assert panel.y is not None
    knots, most = choose_knots(panel.time, options.max_knots), max(options.n_clusters)
    if options.switching:
        # Four paths take about as much memory as a cluster.
        most += most * (most - 1) * len(choose_cuts(panel.time)) // 4
    check_size(options, panel, len(knots), most)
    basis = SplineBasis(knots, panel.time if options.adaptive else None)
    design = ExtendedDesign(panel, basis, Scaling.of(panel.x, panel.y, centre=options.intercept))
    mixture = _mixture(design, options, panel, pairs)
    if options.adaptive:
        return _adaptive(mixture, options, panel)
    from fmflcm.search import paper_search  # The adaptive estimator need not wait for its kernels.

    return paper_search(mixture, options, panel)


def _adaptive(mixture: Mixture, options: Options, panel: Panel) -> Search:
    kept, constant, shared = (
        named_columns(options, name, panel) for name in ("keep", "constant", "shared")
    )
    has_slopes = options.rivals and not options.bars_own_slopes
    return RivalSearch(
        mixture,
        options.min_share,
        options.max_iter,
        options.tol,
        Rules(mixture.design.n_columns, options.intercept, kept, constant, shared),
        # Subjects who move blur the clusters, so a K may lose now and win once they are allowed to.
        stops_early=not options.switching,
        may_vary=extended(mixture.design).varying_within if has_slopes else (),
        # Powers differ by a shift too, which only an intercept can absorb.
        response=Response.of(panel) if options.rivals and options.intercept else None,
        tries_rivals=options.rivals,
    )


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
