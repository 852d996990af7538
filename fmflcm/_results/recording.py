"""From the search's winner to a record, with the clusters numbered by size."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from fmflcm._method.errors.robust import Robust
from fmflcm._method.membership.moves import choose_cuts
from fmflcm._method.options import Options
from fmflcm._method.search import SAME_OPTIMUM, Found, Run, Search, adjusted_rand, choose
from fmflcm._method.switching import allow_moves
from fmflcm._panel.panel import Panel
from fmflcm._results import cautions, converting, space, structure
from fmflcm._results.estimate import Applied
from fmflcm._results.fingerprint import fingerprint
from fmflcm._results.record import Record
from fmflcm._results.trends import learn_trends

_TUNING = {
    **dict.fromkeys(["rho", "smoothness", "lam"], np.nan),
    "n_selected": 0,
    **dict.fromkeys(["df", "log_likelihood", "composite_log_likelihood"], np.nan),
    **dict.fromkeys(["aic", "bic", "subject_bic"], np.nan),
    "n_iter": 0,
    "converged": False,
}
_NOT_KEPT: dict[str, Any] = {"_others": None, "_places": None, "_filled": {}, "_file_order": None}


def record_fit(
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
    design, state = search.design, run.state
    assert state and state.curves and state.membership
    sizes = np.bincount(run.labels, minlength=run.n_clusters)
    order = np.lexsort((-state.membership.proportions, -sizes))

    estimate = converting.estimate_of(state, order, design, panel, typed.errors)
    estimate = replace(estimate, averaged=tuple(averaged))
    if inference:
        estimate = converting.with_inference(estimate, winner, order, panel)
    prior, tables, notes = converting.prior_of(state, order, design, panel, typed.membership)
    estimate = replace(estimate, prior=prior).remembering(panel)
    evidence = neighbour_prior = None
    if typed.spatial:
        estimate, facts["spatial"] = converting.without_neighbours(estimate, search, state)
        evidence = np.log(state.posterior[order].T / estimate.apply(panel).posterior)
        neighbour_prior = space.prior_from_neighbours(estimate, panel, state.membership, order)
    applied = estimate.apply(panel, evidence)
    tables["starts"] = _starts(winner)
    tables["fingerprint"] = fingerprint(panel, typed.membership)
    if inference:
        tables["evidence"] = pd.DataFrame(inference.evidence).iloc[1:].reset_index(drop=True)
    if typed.rivals:
        facts["rivals"], of_rivals, about_rivals = structure.describe(found, panel, typed, order)
        tables, notes = tables | of_rivals, [*about_rivals, *notes]
    lam = getattr(state.curves, "lam", np.zeros(0))
    record = Record(
        estimate=estimate,
        panel=replace(panel, x=np.empty((panel.n_observations, 0)), covariates=(), **_NOT_KEPT),
        covariates=panel.covariates,
        means=applied.means,
        posterior=applied.posterior,
        importance=estimate.importance(panel),
        lam=lam[order] if len(lam) > 1 else lam,
        objective=np.array(state.objective) - design.log_jacobian,
        tuning=_tuning(found, run),
        options=options,
        warnings=(),
        method=method,
        tables=tables,
        facts=facts,
        row_posterior=applied.row_posterior if typed.switching else None,
        pairs=pairs,
        neighbour_evidence=evidence,
        neighbour_prior=neighbour_prior,
        trends=learn_trends(estimate, panel, applied),
        own_slope_part=_own_slope_part(applied) if estimate.slopes else None,
    )
    return replace(record, warnings=(*panel.notes, *notes, *cautions.about(record, search, state)))


def _own_slope_part(applied: Applied) -> np.ndarray:
    """The expected contribution (N,) of the subjects' own slopes, in their likeliest clusters.

    Outliers are set aside first, or a mistyped value would pass for a steep slope.
    """
    errors = cast(Robust, applied.errors).given(applied.residuals)
    part = errors.residuals - errors.covariance.without_slopes(errors.residuals)
    slot, subject = errors.design.rows
    return part[slot, applied.row_posterior.argmax(axis=1), subject]


def _tuning(found: dict[int, Found], chosen: Run) -> pd.DataFrame:
    rows = [
        {"n_clusters": k, **_TUNING, **run.scores, "failure": run.failure}
        | {"best_for_k": run is fit.best and not run.failure, "chosen": run is chosen}
        for k, fit in found.items()
        for run in fit.table or [fit.best]
    ]
    return pd.DataFrame(rows)


def _starts(winner: Found) -> pd.DataFrame:
    """A row for each start at the chosen K. One that was credited to another has no BIC."""
    labels = next(run for run in winner.starts if run.start == winner.best.start).labels
    rows = []
    for run in winner.starts:
        ari = adjusted_rand(labels, run.labels) if run.state else np.nan
        bic = np.nan if run.short or run.failure else run.bic
        rows += [(run.start, bic, ari), *((name, np.nan, ari) for name in run.joined)]
    table = pd.DataFrame(rows, columns=["start", "bic", "ari"])
    return table.assign(reached=table["ari"] >= SAME_OPTIMUM)
