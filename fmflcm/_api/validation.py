"""Models side by side, with the scores of held-out subjects."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fmflcm._api.estimator import Estimator
from fmflcm._api.nested import Fits, fit_each, fit_nested
from fmflcm._api.repeating import shuffled_groups
from fmflcm._api.result import Comparison, Result
from fmflcm._exceptions import FitError, FMFLCMWarning, InputError
from fmflcm._method.checks import check_panel
from fmflcm._names import as_list, check_seed, option
from fmflcm._panel.lags import from_earlier_responses
from fmflcm._panel.panel import Panel
from fmflcm._panel.part import independent_units
from fmflcm._panel.subjects import with_levels
from fmflcm._panel.uniform_visits import rows_to_fit
from fmflcm._parallel import each
from fmflcm._results.averages import with_averages

#: Takes some models, a panel, a seed, the number of workers and whether to show progress.
Fitter = Callable[[dict[Any, Any], Panel, int, int | None, bool], Fits]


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
    table, fits = _side_by_side(fit_nested, models, panel, folds, seed, n_jobs, progress)
    results = {name: Result(with_averages(fit._record, panel), panel) for name, fit in fits.items()}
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
    table, _ = _side_by_side(fit_each, models, panel, folds, seed, n_jobs, progress)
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
    fits = fitter(models, panel.subset(~out), seed, 1, False)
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
    seed: int,
    n_jobs: int | None,
    show: bool,
) -> tuple[pd.DataFrame, dict[Any, Result]]:
    check_seed(seed)
    check_panel(panel, 1)
    n_notes, (panel, left_out) = len(panel.notes), rows_to_fit(panel)
    for note in panel.notes[n_notes:]:
        warnings.warn(note, FMFLCMWarning, stacklevel=3)
    places = shuffled_groups(panel, np.random.default_rng(seed))
    check_folds(folds, panel)
    fits = fitter(models, panel, seed, n_jobs, show)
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
        table = table.join(_by_folds(fitter, chosen, panel, places, folds, seed, n_jobs, show))
    return table, results


def _by_folds(
    fitter: Fitter,
    models: dict[Any, Any],
    panel: Panel,
    places: np.ndarray,
    folds: int,
    seed: int,
    n_jobs: int | None,
    show: bool,
) -> pd.DataFrame:
    """The held-out columns of the table. `places` comes from `shuffled_groups`."""
    fold = places % folds
    panel = with_levels(panel, next(iter(models.values())).membership)
    tasks = [(fitter, models, panel, fold == f, seed) for f in range(folds)]
    parts = list(each(_held_out, tasks, n_jobs, "Folds" if show else None))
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
