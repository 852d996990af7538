"""Confidence bands by the wild bootstrap, which `Result.bootstrap` makes after a fit.

The sampling error of a curve includes that of the labels, and no simple formula gives it. So we
make new data sets that resemble the observed one, and see how far their curves move.

1. The selected curves are refitted with almost no shrinkage. That refit is the bands' centre.
2. A replicate draws each subject's cluster from its posterior, and multiplies all the subject's
   residuals by one random sign. That keeps their sizes, and their correlation over time.
3. EM is run on the replicate, so its labels are estimated anew.
4. A band's half width is a quantile of the replicates' distances from the centre, widened a little
   for small clusters.

K and the selection stay fixed throughout. Start reading at `wild_bootstrap`. There are B
replicates, K clusters, A curves and T times.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from fmflcm._additions import addition
from fmflcm._messages import FitError, FMFLCMWarning, InputError, listed
from fmflcm._resources import each, on_one_thread
from fmflcm.em import CurveUpdate, Degenerate, Mixture, State, run
from fmflcm.fitted import Fitted
from fmflcm.follow_up import reported
from fmflcm.options import Options
from fmflcm.panel import INTERCEPT, Panel, independent_units
from fmflcm.search import paper_mixture, paper_search

# A replicate starts at the fit, and so needs few steps.
_REPLICATE_STEPS, _REPLICATE_TOL = 15, 1e-4
# Replicates go to a worker this many at a time, since sending the data has a cost.
_PER_TASK = 10
# Each block gets one sign, so four blocks would allow only 16 distinct replicates.
_LEAST_BLOCKS = 5
# Heuristic bounds that keep a tiny cluster's bands finite. They do not touch the estimate.
_MOST_INFLATION, _LEAST_DF = 2, 4


# 1. The bands


@dataclass(frozen=True, eq=False)
class Bands:
    """Bands that are conditional on the number of clusters and on the selected covariates.

    Attributes
    ----------
    table : pandas.DataFrame
        The columns of `Result.coefficients`, then ``refit``, the curve with almost no shrinkage
        to which the bands belong; ``lower`` and ``upper``, which hold at each time alone; and
        ``lower_simultaneous`` and ``upper_simultaneous``, which hold for one whole curve. The
        penalised ``estimate`` may lie outside them.
    level : float
    n_replicates : int
        How many replicates were drawn.
    n_failed : int
        How many of them lost a cluster and were left out.
    warnings : tuple of str
        The warnings that the bootstrap raised.
    """

    table: pd.DataFrame
    level: float
    n_replicates: int
    n_failed: int
    warnings: tuple[str, ...] = ()


def wild_bootstrap(
    fitted: Fitted,
    panel: Panel,
    table: pd.DataFrame,
    times: np.ndarray,
    n_replicates: int,
    level: float,
    seed: int,
    n_jobs: int | None,
    progress: bool,
) -> Bands:
    """Bands for `table`, the fit's coefficients at `times`.

    The numbers in the comments are the steps of this file's docstring.
    """
    if not 0 < level < 1:
        raise InputError(f"The bootstrap needs a level between 0 and 1, not {level}.")
    check_bootstrap(fitted.typed_options, panel)
    # Step 1: the refit.
    refit, start = _set_up(fitted, panel)
    try:
        fit = on_one_thread(run, refit.mixture, refit.update(), start, 300, 1e-6)
    except (Degenerate, np.linalg.LinAlgError) as error:
        raise FitError(f"The refit for the bands failed: {error}. Fit fewer clusters.") from None
    # Steps 2 and 3. Each replicate has its own seed, so the number of workers changes nothing.
    seeds = [[seed, replicate] for replicate in range(n_replicates)]
    tasks = [(fit, seeds[i : i + _PER_TASK]) for i in range(0, n_replicates, _PER_TASK)]
    batches = each(refit.replicates, tasks, n_jobs, "Bootstrap" if progress else None)
    draws = [coef for batch in batches for coef in batch]
    n_failed = n_replicates - len(draws)
    failure = f"{n_failed} of {n_replicates} bootstrap replicates lost a cluster"
    if len(draws) < 2:
        raise FitError(f"{failure}. Fit fewer clusters.")

    # Step 4. Times at which a cluster was not seen must not widen its simultaneous band.
    psi = refit.mixture.design.basis(times).T
    centre = refit.coef(fit) @ psi
    shown = reported(fitted, [INTERCEPT, *fitted.estimate.selected], times)
    deviations = np.abs(np.array(draws) @ psi - centre) * shown
    centre[~shown] = np.nan
    inflation, df = _small_sample(fitted, refit, fit)
    pointwise, whole = (inflation * half for half in _half_widths(deviations, level, df))

    def column(values: np.ndarray) -> np.ndarray:
        """Curves (K, A, T) in the table's order, without the intercept if there is none."""
        return values[:, int(not fitted.typed_options.intercept) :].swapaxes(0, 1).ravel()

    table = table[["covariate", "cluster", "time", "estimate"]].assign(refit=column(centre))
    for suffix, half in (("", pointwise), ("_simultaneous", whole)):
        table[f"lower{suffix}"], table[f"upper{suffix}"] = (
            column(centre - half),
            column(centre + half),
        )
    messages = [f"{failure} and were left out."] * bool(n_failed) + _outside(table)
    for message in messages:
        warnings.warn(message, FMFLCMWarning, stacklevel=3)
    return Bands(table, level, n_replicates, n_failed, tuple(messages))


def check_bootstrap(options: Options, panel: Panel) -> None:
    """Refuse a model or blocks that the replicates cannot imitate. This needs no fit."""
    options.check("bootstrap")
    if panel.blocks is not None and len(np.unique(panel.blocks)) < _LEAST_BLOCKS:
        raise InputError(
            f"The bootstrap needs at least {_LEAST_BLOCKS} blocks. Give finer ones, or none."
        )


def _outside(table: pd.DataFrame) -> list[str]:
    """A warning, or none, of the covariates whose estimate leaves its own pointwise band."""
    slack = 1e-9 * table["estimate"].abs()
    out = (table["estimate"] < table["lower"] - slack) | (
        table["estimate"] > table["upper"] + slack
    )
    if not out.any():
        return []
    return [
        f"Shrinkage has moved the estimate of {listed(table.loc[out, 'covariate'].unique(), 5)} "
        "outside its own band at some times. The band belongs to a refit with almost no shrinkage, "
        "which is the column 'refit' of coefficients.csv, so read that."
    ]


# 2. The refit and its replicates


@dataclass(frozen=True)
class _Refit:
    """EM on the selected curves alone. `blocks` (n,) numbers the groups that share a sign.

    `update` makes a new curve update for each run, and `columns` are the design's A columns in use.
    """

    mixture: Mixture
    update: Callable[[], CurveUpdate]
    columns: np.ndarray
    blocks: np.ndarray

    def coef(self, state: State) -> np.ndarray:
        """The coefficients (K, A, L) at `state`, in the data's own units."""
        assert state.curves
        return self.mixture.design.scaling.to_data(state.curves.on(self.columns), self.columns)

    def replicates(self, fit: State, seeds: list[list[int]]) -> list[np.ndarray]:
        """The coefficients from each seed's replicate, but for those that fail."""
        from scipy.optimize import linear_sum_assignment

        assert fit.curves
        design, (n_clusters, n_subjects) = self.mixture.design, fit.posterior.shape
        residuals = design.residuals(fit.curves.columns, fit.curves.coef)
        out = []
        for rng in map(np.random.default_rng, seeds):
            # Hard labels would make the clusters look further apart than they are.
            drawn = (rng.random(n_subjects) > fit.posterior.cumsum(axis=0)[:-1]).sum(axis=0)
            errors = residuals[:, drawn, np.arange(n_subjects)]
            sign = rng.choice([-1.0, 1.0], self.blocks.max() + 1)[self.blocks]
            # y* = mean + sign · error, and the mean is y − error.
            mixture = replace(
                self.mixture, design=design.with_response(design.y + (sign - 1) * errors)
            )
            start = State(np.eye(n_clusters)[:, drawn], fit.curves, fit.parameters)
            try:
                state = run(mixture, self.update(), start, _REPLICATE_STEPS, _REPLICATE_TOL)
            except (Degenerate, np.linalg.LinAlgError):
                continue
            # EM may have renumbered the clusters, so match them to the drawn ones by overlap.
            _, order = linear_sum_assignment(start.posterior @ state.posterior.T, maximize=True)
            out.append(self.coef(state)[order])
        return out


def _set_up(fitted: Fitted, panel: Panel) -> tuple[_Refit, State]:
    """The refit on the curves that the fit selected, and the fit itself as a start for it."""
    options = fitted.typed_options
    if options.beyond_paper:
        search, start, columns = addition("extensions.refit", "This fit").resume(fitted, panel)
    else:
        search = paper_search(paper_mixture(options, panel), options, panel)
        start = fitted.state(search.design)
        columns = np.array([0, *(1 + panel.covariates.index(n) for n in fitted.estimate.selected)])
    support = np.zeros((len(start.posterior), search.design.n_columns), dtype=bool)
    support[:, columns] = fitted.estimate.values.any(axis=2)
    update = partial(search.refit_update, start, support, fitted.chosen)
    return _Refit(search.mixture, update, columns, independent_units(panel)), start


# 3. From replicates to widths


def _half_widths(
    deviations: np.ndarray, level: float, df: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pointwise and the simultaneous half widths (K, A, T), from `deviations` (B, K, A, T).

    Each absolute deviation is divided by its standard error, to give z. The pointwise critical
    value is the `level` quantile of z at one time. The simultaneous one is that of a curve's
    largest z over the times, so that the band holds the whole curve in that share of the
    replicates.

    The replicates treat their own spread as known. So each critical value is replaced by the one
    that has the same tail probability under a t distribution with `df` degrees of freedom.
    """
    from scipy.special import ndtr, stdtrit  # A fit need not wait for SciPy.

    spread = np.sqrt((deviations**2).mean(axis=0))
    z = deviations / np.where(spread > 0, spread, 1)
    pointwise = np.quantile(z, level, axis=0, method="weibull")
    whole = np.quantile(z.max(axis=3, keepdims=True), level, axis=0, method="weibull")
    return -stdtrit(df, ndtr(-pointwise)) * spread, -stdtrit(df, ndtr(-whole)) * spread


def _small_sample(fitted: Fitted, refit: _Refit, fit: State) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's inflation of its bands, and the degrees of freedom of their variance.

    Residuals understate the errors by √(N / (N − m)), for N rows and m coefficients. This is the
    HC2 correction at the average leverage.

    The bootstrap's variance is a sum of n squared influences. If an influence is the product of a
    Gaussian covariate and an independent Gaussian error, its square has mean 1 and variance 8.
    Satterthwaite's rule, 2 mean² / variance, then gives 2n² / 8n = n / 4 degrees of freedom. For
    other covariates this is a heuristic. With G blocks there are at most G − 1.
    """
    assert fit.curves
    values, n_rows = fitted.estimate.values, fit.posterior @ refit.mixture.design.counts
    n_clusters = len(values)
    if fitted.typed_options.adaptive:
        n_coefficients = fit.curves.df / n_clusters
    else:
        n_coefficients = values.any(axis=2).sum(axis=1) * values.shape[2]
    if fitted.typed_options.shared is True:
        n_coefficients = n_coefficients / n_clusters
    rows_left = np.maximum(n_rows - n_coefficients, n_rows / _MOST_INFLATION**2)
    inflation = np.sqrt(n_rows / rows_left)

    sizes = np.array([np.bincount(refit.blocks, chances) for chances in fit.posterior])
    n_subjects = sizes.sum(axis=1)
    # The effective number of blocks, which is smaller if their sizes are unequal.
    n_blocks = n_subjects**2 / np.maximum(sizes**2, sizes).sum(axis=1)
    df = np.maximum(np.minimum(n_subjects / 4, n_blocks - 1), _LEAST_DF)
    return inflation[:, None, None], df[:, None, None]
