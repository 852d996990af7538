"""The course of a fit that goes beyond the paper, from its panel to its record."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fmflcm._messages import as_list
from fmflcm._resources import on_one_thread
from fmflcm.diagnostics import (
    about_correlation,
    about_lags,
    about_search,
    about_shrinkage,
    lagged_responses,
)
from fmflcm.em import State
from fmflcm.estimator import Estimator, Running
from fmflcm.extensions.adaptive import structure
from fmflcm.extensions.adaptive.conversion import (
    estimate_with_terms,
    own_slope_part,
    with_inference,
)
from fmflcm.extensions.averages.averages import kept_covariates, separable
from fmflcm.extensions.averages.between import mean_name, time_varying, with_means
from fmflcm.extensions.completion import for_new_rows
from fmflcm.extensions.extended_design import extended
from fmflcm.extensions.membership.log_odds import prior_of
from fmflcm.extensions.membership.subject_covariates import membership_notes
from fmflcm.extensions.record import Record
from fmflcm.extensions.searches import make_search
from fmflcm.extensions.space import spatial_findings
from fmflcm.extensions.space.matching import match_neighbours
from fmflcm.extensions.switching.moves import choose_cuts
from fmflcm.extensions.switching.moving_search import allow_moves
from fmflcm.extensions.switching.switching_members import about_moves
from fmflcm.fitted import by_size
from fmflcm.options import Options
from fmflcm.panel import Panel
from fmflcm.starts import Found, Search, choose

#: A start, or a way to make one once the search and the panel that it sees are known.
Start = State | Callable[[Search, Panel], State] | None


def fit(model: Estimator, panel: Panel, running: Running, start: Start = None) -> Record:
    """Add the subjects' means and neighbours to `panel`, search, and record the winner."""
    lagged = lagged_responses(panel)
    averaged = [n for n in time_varying(panel) if n not in lagged] if model.between else []
    model = _keeping_means(model, panel, averaged)
    seen, pairs = with_means(panel, averaged), None
    notes = model._notes() + about_lags(panel, lagged)
    notes += membership_notes(panel, as_list(model.membership))
    if model.neighbours is not None:
        pairs, about_pairs = match_neighbours(model.neighbours, panel)
        notes += about_pairs
    seen = replace(seen, notes=(*panel.notes, *notes))

    search = make_search(typed := model._typed_options(), seen, pairs)
    state = start(search, seen) if callable(start) else start
    search, found = on_one_thread(running.search, search, typed, state)
    options = model._options() | {"seed": running.seed}
    return on_one_thread(_record, search, found, seen, typed.method, options, averaged, pairs)


def _keeping_means(model: Estimator, panel: Panel, averaged: list[str]) -> Estimator:
    """Keep a kept covariate's mean too, or its effect would blend within and between."""
    names = [name for name in kept_covariates(panel, model.keep) if name in averaged]
    if not names:
        return model
    means = map(mean_name, separable(panel, names))
    return replace(model, keep=tuple(dict.fromkeys([*model.keep, *means])))


def _record(
    search: Search,
    found: dict[int, Found],
    panel: Panel,
    method: str,
    options: dict[str, Any],
    averaged: list[str],
    pairs: np.ndarray | None,
) -> Record:
    """`panel` is the one fitted, with the subject means of the covariates in `averaged`."""
    typed, facts = Options.of(method, options), {}
    if typed.switching:
        found, facts["switching"] = allow_moves(search, found, choose_cuts(panel.time))
    else:
        found = search.conclude(found)
    winner = choose(found)
    run, inference, search = winner.best, winner.inference, winner.search or search
    design, state, order = extended(search.design), run.state, by_size(run)
    assert state and state.membership

    estimate = estimate_with_terms(run, design, panel, typed.errors)
    estimate = replace(estimate, averaged=tuple(averaged))
    if inference:
        estimate = with_inference(estimate, winner, order, panel)
    prior, tables, notes = prior_of(state, order, design, panel, typed.membership)
    estimate = replace(estimate, prior=prior).remembering(panel)
    evidence = neighbour_prior = None
    if typed.spatial:
        estimate, facts["spatial"] = spatial_findings.without_neighbours(estimate, search, state)
        evidence = np.log(state.posterior[order].T / estimate.apply(panel).posterior)
        neighbour_prior = spatial_findings.prior_from_neighbours(
            estimate, panel, state.membership, order
        )
    applied = estimate.apply(panel, evidence)

    record = Record.of(found, estimate, applied, panel, options, design.log_jacobian)
    record = for_new_rows(
        replace(record, method=method, tables=tables | record.tables), panel, applied
    )
    tables = dict(record.tables)
    if inference:
        tables["evidence"] = pd.DataFrame(inference.evidence).iloc[1:].reset_index(drop=True)
    if typed.rivals:
        facts["rivals"], of_rivals, about_rivals = structure.describe(found, panel, typed, order)
        tables, notes = tables | of_rivals, [*about_rivals, *notes]
    record = replace(
        record,
        tables=tables,
        facts=facts,
        row_posterior=applied.row_posterior if typed.switching else None,
        pairs=pairs,
        neighbour_evidence=evidence,
        neighbour_prior=neighbour_prior,
        own_slope_part=own_slope_part(applied) if estimate.slopes else None,
    )
    notes += about_search(record) + about_moves(record) + about_correlation(record)
    notes += spatial_findings.cautions(record) + about_shrinkage(record, search.mixture, state)
    return replace(record, warnings=(*panel.notes, *notes))
