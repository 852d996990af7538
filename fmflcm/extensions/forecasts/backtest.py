"""Repeating a fit without its last times, and forecasting them."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from fmflcm._messages import (
    FitError,
    FMFLCMWarning,
    InputError,
    check_count,
    check_seed,
    listed,
    option,
)
from fmflcm.design import assign_slots
from fmflcm.estimator import Running
from fmflcm.extensions.extended_fit import fit
from fmflcm.extensions.forecasts.backtest_scores import Backtest
from fmflcm.extensions.forecasts.fitted_subjects import Known
from fmflcm.extensions.forecasts.leaks import from_earlier_responses, from_mean_response
from fmflcm.extensions.forecasts.prediction import apply_in_pieces
from fmflcm.extensions.members import Members
from fmflcm.extensions.membership.subject_covariates import with_levels
from fmflcm.extensions.record import Record
from fmflcm.extensions.repeated_fits import estimator_of
from fmflcm.io.power import family_of, powered, unpowered
from fmflcm.options import check_panel
from fmflcm.panel import Panel, some_rows

# By default the last times that hold this share of the rows are forecast: enough to score, while
# the refit stays close to the fit.
_SHARE = 0.2


def split_in_time(panel: Panel, n_times: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Masks (N,) of the rows to refit, and of the later rows of the subjects who have such rows."""
    times, counts = np.unique(panel.time, return_counts=True)
    if len(times) < 3:
        raise InputError("A backtest needs at least 3 times: two to fit, and one to forecast.")
    if n_times is None:
        enough = 1 + np.searchsorted(counts[::-1].cumsum(), _SHARE * counts.sum())
        n_times = min(int(enough), len(times) - 2)
    check_count(n_times, "n_times (--backtest), the number of times held out,", 1, len(times) - 2)
    early = panel.time < times[-n_times]
    has_past = np.bincount(panel.subject_index, early) > 0
    held_out = ~early & has_past[panel.subject_index]
    if not held_out.any():
        raise InputError(
            "No subject has rows both before and in the last times, so a backtest has nothing to "
            "forecast. Hold out more times with n_times (--backtest)."
        )
    return early, held_out


def revealing(panel: Panel, early: np.ndarray) -> list[str]:
    """The covariates whose later rows hold held-out responses. If the `early` rows do, refuse."""
    if means := from_mean_response(panel, early):
        raise InputError(
            f"{listed(means)} seems to be each subject's mean response, which holds the responses "
            f"that a backtest hides. Leave it out of {option('covariates')}, or use the response "
            "at baseline in its place."
        )
    names = from_earlier_responses(panel)
    if names and panel._filled:
        raise InputError(
            f"{listed(names)} seems to hold earlier responses, and imputation may have copied the "
            "later ones into the rows that a backtest fits. Use "
            f"{option('drop_incomplete', 'True')} in place of {option('impute', 'True')}."
        )
    return names


def backtest(
    record: Record, panel: Panel, n_times: int | None, seed: int, n_jobs: int | None, progress: bool
) -> Record:
    """`record` with the forecasts of the held-out rows. The refit chooses K and the covariates
    anew, so that nothing learnt from those rows can help it."""
    check_seed(seed)
    early, held_out = split_in_time(panel, n_times)
    names = revealing(panel, early)
    if names and (held_out != (first := _first_step(panel, held_out))).any():
        held_out = first
        message = (
            f"The backtest scores only one step ahead, since {listed(names)} seems to hold earlier "
            "responses, and would show it the held-out ones. To score more steps, leave it out."
        )
        warnings.warn(message, FMFLCMWarning, stacklevel=3)
        record = replace(record, warnings=tuple(dict.fromkeys([*record.warnings, message])))

    # A subject who joins late is not forecast, and plays no part.
    used = early | held_out
    rows = with_levels(some_rows(panel, used), record.typed_options.membership)
    rows = _without_later_responses(rows, early[used])
    model, past = estimator_of(record), some_rows(rows, early[used])
    try:
        check_panel(past, max(record.typed_options.n_clusters))
        refit = fit(model, past, Running(seed, n_jobs, progress))
    except (FitError, InputError) as error:
        raise type(error)(f"The backtest's fit without the last times failed. {error}") from None
    forecasts = apply_in_pieces(Known.of(refit, rows))[-1][held_out[used]]
    table = pd.DataFrame(_on_scale(forecasts, rows, panel), columns=["forecast", "lower", "upper"])
    table = table.assign(row=np.flatnonzero(held_out))
    return replace(record, tables=record.tables | {"backtest": table})


def _first_step(panel: Panel, held_out: np.ndarray) -> np.ndarray:
    """The first held-out time or, if subjects have times of their own, each one's first row."""
    if assign_slots(panel)[1]:
        return held_out & (panel.time == panel.time[held_out].min())
    return held_out & ~np.roll(held_out, 1)


def _without_later_responses(panel: Panel, early: np.ndarray) -> Panel:
    """The panel with the `early` responses alone, under the family of powers that they choose."""
    assert panel.y is not None
    y = np.where(early, panel.y, np.nan)
    if panel.power is None or panel.family != "yeo-johnson":
        return replace(panel, y=y)
    measured = unpowered(y, panel.power, panel.family)
    family = family_of(measured[early])
    return replace(panel, y=powered(measured, panel.power, family), family=family)


def _on_scale(values: np.ndarray, source: Panel, target: Panel) -> np.ndarray:
    """Responses on the scale of the panel `source`, on that of `target`."""
    if source.family == target.family:
        return values
    assert target.power is not None and source.family and target.family
    # Box-Cox's scale has an end, beyond which a response is 0 or infinite.
    beyond = 0 if target.power > 0 else np.inf
    measured = np.nan_to_num(unpowered(values, target.power, source.family), nan=beyond)
    return powered(measured, target.power, target.family)


class BacktestMembers(Members):
    """`Result.backtest`, which refits without the last times and scores its forecasts of them."""

    def backtest(
        self,
        n_times: int | None = None,
        *,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = True,
        panel: Panel | None = None,
    ) -> Backtest:
        """Repeat the fit without the last times, forecast them, and compare with the last value.

        It costs one fit. The result keeps the backtest, so that `write` and `save` include it.

        Parameters
        ----------
        n_times : int, optional
            How many of the last distinct times to hold out. By default, the fewest that hold a
            fifth of the rows. A subject who has no earlier row is not forecast.
        seed, n_jobs, progress, panel
            As in `bootstrap`.
        """
        panel = self._fitted_panel(panel)
        self._fitted = backtest(self._record, panel, n_times, seed, n_jobs, progress)
        found = Backtest.of(self._record)
        assert found
        return found
