"""Models side by side, with the scores of held-out subjects."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fmflcm._messages import FitError, FMFLCMWarning, InputError, as_list, check_seed, option
from fmflcm._resources import each
from fmflcm.estimator import Estimator, Running
from fmflcm.extensions.forecasts.leaks import from_earlier_responses
from fmflcm.extensions.membership.subject_covariates import with_levels
from fmflcm.extensions.repeated_fits import shuffled_groups
from fmflcm.extensions.validation.nested_fits import Fits, fit_each, fit_nested
from fmflcm.extensions.validation.outcomes import Comparison
from fmflcm.options import check_panel
from fmflcm.panel import Panel, independent_units
from fmflcm.result import Result
from fmflcm.uniform_visits import rows_to_fit

#: A way to fit several models to one panel.
Fitter = Callable[[dict[Any, Any], Panel, Running], Fits]


def compare(
    model: Estimator,
    panel: Panel,
    *,
    folds: int = 5,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> Comparison:
    """Do the associations differ between clusters, or only the levels and the noise?

    This fits `model` with one cluster, as the null model (``shared=True``), and in full. The last
    two choose K from the model's candidates above 1. The full model also starts from the null, and
    never fits worse than it.

    The paper's penalty would shrink the three unequally. So they only select covariates, and are
    then refitted with no penalty on all that any of them selected. That charges the full model for
    a whole further curve for each covariate, and so has little power against a difference in one
    of them. `Result.calibrate` is the sharper test.

    Parameters
    ----------
    model : FMFLCM or AdaptiveFMFLCM
    panel : Panel
    folds : int
        The number of folds for the held-out log-likelihood, or 0 to skip it. If the panel has
        blocks, whole blocks are held out.
    seed, n_jobs, progress
        As in `FMFLCM.fit`.
    """
    models = nested_models(model)
    table, fits = _side_by_side(fit_nested, models, panel, folds, Running(seed, n_jobs, progress))
    results = {name: Result(fit._record.keeping(panel), panel) for name, fit in fits.items()}
    return Comparison(table.rename_axis("model"), results)


def cross_validate(
    model: Estimator,
    panel: Panel,
    *,
    folds: int = 5,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """The log-likelihood of held-out subjects beside BIC, for each of the model's K.

    Each fold is fitted afresh, from random starts and with its own tuning. The arguments are those
    of `compare`.

    Returns
    -------
    pandas.DataFrame
        A row per K, with ``n_selected``, ``df``, ``log_likelihood``, ``bic``, ``subject_bic`` and
        ``rmse`` from all the subjects; ``held_out``, the mean log-likelihood of a held-out
        subject; ``held_out_se``, the standard error of its difference from the best row; and
        ``held_out_rmse``, the error of forecasts of the later half of a held-out subject's rows
        from the earlier half.
    """
    models = {k: replace(model, n_clusters=k) for k in as_list(model.n_clusters)}
    table, _ = _side_by_side(fit_each, models, panel, folds, Running(seed, n_jobs, progress))
    return table.set_index("n_clusters")


def nested_models(model: Estimator) -> dict[str, Estimator]:
    """The three models of `compare`. An estimator that has no null model refuses here."""
    several = [k for k in as_list(model.n_clusters) if k > 1]
    if not several:
        raise InputError(
            "There is nothing to compare with one cluster. Let n_clusters (--clusters) exceed 1."
        )
    asked = getattr(model, "shared", False)
    return {
        name: replace(model, n_clusters=counts, shared=shared)  # type: ignore[call-arg]
        for name, counts, shared in [
            ("one cluster", [1], False),
            ("null", several, True),
            ("full", several, False if asked is True else asked),
        ]
    }


def check_folds(folds: int, panel: Panel) -> None:
    """Refuse a number of folds into which the subjects, or their blocks, cannot be dealt."""
    n_units = len(np.unique(independent_units(panel)))
    if folds < 0 or folds == 1 or folds > n_units:
        kind = "subjects" if panel.blocks is None else "blocks"
        raise InputError(f"{option('folds')} must be 0, or from 2 to the {n_units:,} {kind}.")


def _held_out(
    fitter: Fitter, models: dict[Any, Estimator], panel: Panel, out: np.ndarray, seed: int
) -> np.ndarray:
    """Each model's scores (models, 3, subjects) for the subjects in `out`: the log-likelihood of
    the whole record, and the sum and the number of the squared errors of forecasts."""
    test, one_step = panel.subset(out), bool(from_earlier_responses(panel))
    fits = fitter(models, panel.subset(~out), Running(seed))
    scores = np.full((len(models), 3, test.n_subjects), np.nan)
    for row, fit in enumerate(fits.values()):
        if fit:
            errors = _forecast_errors(fit, test, one_step)
            scores[row] = fit._estimate.apply(test).log_likelihood, *errors
    return scores


def _forecast_errors(fit: Result, test: Panel, one_step: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's sum of squared errors over the later half of its rows, and their number.

    Only the earlier half is shown to the fit. If a response helped to choose the cluster that
    predicts it, more clusters would always seem better. If a covariate would show the later
    responses, only `one_step` is scored.
    """
    assert test.y is not None
    subject, counts = test.subject_index, np.bincount(test.subject_index)
    visit = np.arange(len(subject)) - np.searchsorted(subject, subject)
    later = visit >= counts[subject] // 2
    with warnings.catch_warnings(action="ignore", category=FMFLCMWarning):
        forecast = fit.predict(replace(test, y=np.where(later, np.nan, test.y))).forecast
    squares = (test.y - forecast.to_numpy()) ** 2
    scored = visit == counts[subject] // 2 if one_step else later
    return np.bincount(subject, squares * scored), np.bincount(subject, scored)


def _side_by_side(
    fitter: Fitter,
    models: dict[Any, Any],
    panel: Panel,
    folds: int,
    running: Running,
) -> tuple[pd.DataFrame, dict[Any, Result]]:
    check_seed(running.seed)
    check_panel(panel, 1)
    n_notes, (panel, left_out) = len(panel.notes), rows_to_fit(panel)
    for note in panel.notes[n_notes:]:
        warnings.warn(note, FMFLCMWarning, stacklevel=3)
    places = shuffled_groups(panel, np.random.default_rng(running.seed))
    check_folds(folds, panel)
    fits = fitter(models, panel, running)
    results = {name: Result(fit._record.without(left_out)) for name, fit in fits.items() if fit}
    if not results:
        raise FitError("No model gave a usable fit. Ask for fewer clusters or more starts.")
    columns = ["n_clusters", "n_selected", "df", "log_likelihood", "bic", "subject_bic"]
    table = pd.DataFrame(
        [
            {**fit._record.chosen[columns], "rmse": fit.rmse}
            if fit
            else {"n_clusters": min(as_list(models[name].n_clusters))}
            for name, fit in fits.items()
        ],
        index=list(fits),
    )
    if folds:
        chosen = {
            name: replace(models[name], n_clusters=fit.n_clusters) for name, fit in results.items()
        }
        table = table.join(_by_folds(fitter, chosen, panel, places, folds, running))
    return table, results


def _by_folds(
    fitter: Fitter,
    models: dict[Any, Any],
    panel: Panel,
    places: np.ndarray,
    folds: int,
    running: Running,
) -> pd.DataFrame:
    """The held-out columns of the table. `places` comes from `shuffled_groups`."""
    fold = places % folds
    panel = with_levels(panel, next(iter(models.values())).membership)
    tasks = [(fitter, models, panel, fold == f, running.seed) for f in range(folds)]
    parts = list(each(_held_out, tasks, running.n_jobs, "Folds" if running.progress else None))
    order = np.argsort(fold, kind="stable")
    weighted = np.concatenate(parts, axis=2) * panel.weights[order] / panel.weights.mean()
    likelihoods, squares, n_forecasts = weighted.swapaxes(0, 1)
    means = likelihoods.mean(axis=1)
    gaps = likelihoods - likelihoods[np.nan_to_num(means, nan=-np.inf).argmax()]
    # Blocks are the independent units, so the standard error comes from their totals.
    totals = np.array([np.bincount(places[order], gap - gap.mean()) for gap in gaps])
    columns = {
        "held_out": means,
        "held_out_se": totals.std(axis=1, ddof=1) * totals.shape[1] ** 0.5 / panel.n_subjects,
        "held_out_rmse": np.sqrt(squares.sum(axis=1) / n_forecasts.sum(axis=1)),
    }
    return pd.DataFrame(columns, index=list(models))
