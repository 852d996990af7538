"""Fitting the one-cluster, null and full models on equal terms."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fmflcm._messages import InputError, as_list
from fmflcm.em import State
from fmflcm.estimator import FMFLCM, Estimator, Running
from fmflcm.extensions.averages.between import with_means
from fmflcm.extensions.membership.subject_covariates import other_columns
from fmflcm.extensions.refit import state_of
from fmflcm.extensions.repeated_fits import try_fit
from fmflcm.panel import Panel
from fmflcm.result import Result
from fmflcm.starts import Search

Fits = dict[Any, Result | None]


def fit_each(models: dict[Any, Estimator], panel: Panel, running: Running) -> Fits:
    return {name: try_fit(model, panel, running) for name, model in models.items()}


def fit_nested(models: dict[Any, Any], panel: Panel, running: Running) -> Fits:
    """The one-cluster, null and full models, or those of them in `models`, on equal terms."""
    fits = fit_each(models, panel, running)
    null, full = fits.get("null"), fits.get("full")
    if null and full and full.n_clusters < null.n_clusters and full.bic < null.bic:
        # A null model with more clusters is not inside the full one.
        fits["null"] = try_fit(replace(models["null"], n_clusters=full.n_clusters), panel, running)
    adaptive = next(iter(models.values()))._typed_options().adaptive
    return (_nest_adaptive if adaptive else _nest_paper)(models, fits, panel, running)


def _nest_paper(models: dict[Any, Any], fits: Fits, panel: Panel, running: Running) -> Fits:
    """Refit each model with no penalty, and start the full model from the null too."""
    refit = partial(_unpenalised, panel, [fit for fit in fits.values() if fit])
    refits: Fits = dict.fromkeys(fits)
    for name, model in models.items():
        if fit := fits[name]:
            # A further cluster can win only by making up for the shrinkage, so fewer are tried too.
            fewer = [k for k in as_list(model.n_clusters) if k < fit.n_clusters]
            smaller = [try_fit(replace(model, n_clusters=k), panel, running) for k in fewer]
            refits[name] = _least_bic(refit(model, start) for start in (fit, *smaller) if start)
    if (null := refits.get("null")) and "full" in models:
        from_null = refit(models["full"], null)
        refits["full"] = _least_bic([refits["full"], from_null], at_least=null.log_likelihood)
    return refits


def _nest_adaptive(models: dict[Any, Any], fits: Fits, panel: Panel, running: Running) -> Fits:
    """Start the full model from the null too. If it selects no difference, it is the null."""
    if not (null := fits.get("null")) or "full" not in models:
        return fits
    model = replace(models["full"], n_clusters=null.n_clusters)
    from_null = try_fit(model, panel, running, State(null._record.posterior.T))
    differing = [fit for fit in (fits["full"], from_null) if fit and fit.effects["differs"].any()]
    return fits | {"full": _least_bic([null, *differing], at_least=null.log_likelihood)}


def _least_bic(fits: Iterable[Result | None], at_least: float = -np.inf) -> Result | None:
    """The best of the fits whose log-likelihood is `at_least` some value."""
    usable = [fit for fit in fits if fit and fit.log_likelihood >= at_least]
    return min(usable, key=lambda fit: fit.bic, default=None)


def _unpenalised(panel: Panel, fits: list[Result], model: FMFLCM, start: Result) -> Result | None:
    """`model` from `start` with no penalty, on the covariates that any of `fits` selected."""
    record = start._record
    seen = with_means(panel, record.estimate.averaged)
    names = [name for name in seen.covariates if any(name in fit.selected for fit in fits)]
    chosen = replace(record.estimate, selected=tuple(names)).restrict(seen)
    # The membership model may draw on covariates that are no longer in the regression.
    chosen = replace(chosen, _others=other_columns(seen, list(model.membership)))
    model = replace(model, n_clusters=start.n_clusters, lam=0, keep=(), between=False)

    def state(search: Search, panel: Panel) -> State:
        return state_of(record, search.design, panel)

    try:
        fit = try_fit(model, chosen, Running(record.typed_options.seed), state)
    except InputError:  # There are more coefficients than rows.
        return None
    if fit is None:
        return None
    estimate = replace(fit._record.estimate, averaged=record.estimate.averaged).remembering(panel)
    options = fit._record.options | {"between": record.typed_options.between}
    return Result(
        replace(fit._record, estimate=estimate, covariates=record.covariates, options=options),
        panel,
    )
