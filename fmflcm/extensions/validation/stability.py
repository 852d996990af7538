"""How a fit holds up under other starts and in subsamples."""

import numpy as np
import pandas as pd

from fmflcm._messages import InputError, check_count, check_seed
from fmflcm._resources import each
from fmflcm.estimator import Estimator, Running
from fmflcm.extensions.refit import search_of
from fmflcm.extensions.repeated_fits import estimator_of, shuffled_groups, try_fit
from fmflcm.extensions.switching.moving_search import run_along, search_along
from fmflcm.extensions.validation.outcomes import Stability
from fmflcm.panel import Panel
from fmflcm.result import Result
from fmflcm.starts import Run, Search, adjusted_rand


def stability(
    result: Result,
    *,
    n_starts: int = 20,
    n_subsamples: int = 20,
    fraction: float = 0.8,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
    panel: Panel | None = None,
) -> Stability:
    """Repeat a fit at its chosen K, ρ and r from other starts, and on subsamples of subjects.

    Parameters
    ----------
    result : Result
    n_starts, n_subsamples : int
    fraction : float
        The share of the subjects in a subsample, which is fitted from random starts. If the panel
        has blocks, it is a share of those.
    seed, n_jobs, progress, panel
        As in `Result.bootstrap`.
    """
    check_count(n_starts, "n_starts", 1)
    check_count(n_subsamples, "n_subsamples", 1)
    check_seed(seed)
    if not 0 < fraction < 1:
        raise InputError(f"fraction must lie between 0 and 1, not {fraction}.")
    panel, record = result._fitted_panel(panel), result._record
    chosen: dict = {"n_clusters": (result.n_clusters,)}
    if not result._options.adaptive:
        chosen |= {"rho": (result.rho,), "smoothness": (result.smoothness,)}
    label = "Stability" if progress else None
    labels = result.labels.to_numpy() - 1

    search = search_of(record, panel, **chosen)[0]
    cuts = record.estimate.prior.cuts if record.estimate.prior else None
    tasks = [(search, result.n_clusters, start, seed, cuts) for start in range(n_starts)]
    runs = list(each(_whole_start, tasks, n_jobs, label))
    best = min(runs, key=lambda run: run.rank)
    starts = pd.DataFrame(
        (np.nan, np.nan, np.nan, False)
        if run.failure
        else (
            run.bic,
            run.scores["log_likelihood"],
            adjusted_rand(labels, run.labels),
            run.agrees(best),
        )
        for run in runs
    ).set_axis(["bic", "log_likelihood", "ari", "reached_best"], axis=1)

    model = estimator_of(record, **chosen)
    rng = np.random.default_rng(seed)
    places = [shuffled_groups(panel, rng) for _ in range(n_subsamples)]
    masks = [place < max(round(fraction * (place.max() + 1)), 1) for place in places]
    fits = list(each(_fit_part, [(model, panel, mask, seed) for mask in masks], n_jobs, label))
    subsamples = pd.DataFrame(
        [_agreement(result, fit, mask) for fit, mask in zip(fits, masks, strict=True)],
        columns=["ari", "n_selected", "jaccard"],
    )
    supports = pd.DataFrame([fit.support.any(axis=1) for fit in fits if fit], dtype=float)
    return Stability(starts, subsamples, supports.mean().rename("selection"))


def _whole_start(
    search: Search, n_clusters: int, number: int, seed: int, cuts: np.ndarray | None
) -> Run:
    """One start to the end, and on from there if subjects may move at some `cuts`."""
    run = search.random_start(n_clusters, number, seed)
    run = search.full_run(run.start, run.state) if run.state else run
    return (
        run_along(search_along(search, run, cuts), run) if run.state and cuts is not None else run
    )


def _fit_part(model: Estimator, panel: Panel, mask: np.ndarray, seed: int) -> Result | None:
    fit = try_fit(model, panel.subset(mask), Running(seed))
    return Result(fit._record) if fit else None


def _agreement(whole: Result, part: Result | None, mask: np.ndarray) -> tuple[float, float, float]:
    """The ARI of a subsample's labels, its number of covariates, and their Jaccard overlap."""
    if part is None:
        return np.nan, np.nan, np.nan
    ari = adjusted_rand(whole.labels.to_numpy()[mask] - 1, part.labels.to_numpy() - 1)
    both, either = {*whole.selected} & {*part.selected}, {*whole.selected, *part.selected}
    return ari, len(part.selected), len(both) / len(either) if either else 1.0
