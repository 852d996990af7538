"""Noticing covariates that would show a forecast the responses that are hidden from it."""

import numpy as np
import pandas as pd

from fmflcm.diagnostics import lagged_responses
from fmflcm.io.power import unpowered
from fmflcm.panel import Panel

# A few hundred rows settle the matter, at any size of panel.
_MOST_ROWS = 800
# A covariate is made from the responses of up to this many rows before, if they explain this share
# of what its own earlier values do not. The regression needs this many rows for each regressor.
_LONGEST_WINDOW, _EXPLAINED, _ROWS_EACH = 12, 0.5, 10
# A covariate is the mean response if it leaves this share of what the early rows leave unexplained.
_LEFT = 0.01


def from_earlier_responses(panel: Panel) -> list[str]:
    """The lagged responses, and such covariates as a moving average, a running total or the last
    change. Granger's regression finds those."""
    assert panel.y is not None
    found = np.isin(panel.covariates, lagged_responses(panel))
    place = np.arange(len(panel.y)) - np.searchsorted(panel.subject_index, panel.subject_index)
    windows = np.arange(1, _LONGEST_WINDOW + 1)
    usable = [w for w in windows if (place >= w).sum() >= _ROWS_EACH * (2 * w + 1)]
    # A function of time alone, such as a season, can follow the responses without holding them.
    _, first, time = np.unique(panel.time, return_index=True, return_inverse=True)
    of_time = (panel.x == panel.x[first[time]]).all(axis=0) & (2 * len(first) <= len(time))
    for window in {*usable[:2], *usable[-1:]}:
        rows = np.flatnonzero(place >= window)
        rows = rows[:: 1 + len(rows) // _MOST_ROWS]
        before = rows[:, None] - windows[:window]
        responses = _standardised(panel.y[before])
        for j in np.flatnonzero(~of_time & ~found):
            x = _standardised(panel.x[np.c_[rows, before], j])
            alone = _unexplained(x[:, 0], x[:, 1:])
            helped = _unexplained(x[:, 0], np.c_[x[:, 1:], responses])
            found[j] = alone > 1e-9 and helped < (1 - _EXPLAINED) * alone
    return [name for name, is_made in zip(panel.covariates, found, strict=True) if is_made]


def from_mean_response(panel: Panel, early: np.ndarray) -> list[str]:
    """The covariates that are each subject's mean response, as fitted or as measured. They give
    that mean far better than the `early` rows (N,) do, which no cause or baseline value can."""
    assert panel.y is not None
    measured = np.exp(panel.y) if panel.log_response else panel.y
    if panel.power is not None and panel.family:
        measured = unpowered(panel.y, panel.power, panel.family)
    subject, found = panel.subject_index, np.zeros(panel.n_covariates, dtype=bool)
    first = np.searchsorted(subject, subject)
    rows = np.unique(first[early])
    is_fixed = (panel.x == panel.x[first]).all(axis=0) & (len(rows) >= _ROWS_EACH)
    for y in (pd.Series(_standardised(values)) for values in (panel.y, measured)):
        whole, past = (
            v.groupby(subject).transform("mean").to_numpy()[rows] for v in (y, y.where(early))
        )
        alone = _unexplained(whole, past)
        for j in np.flatnonzero(is_fixed & (alone > 1e-9)):
            found[j] |= _unexplained(whole, _standardised(panel.x[rows, j])) < _LEFT * alone
    return [name for name, is_made in zip(panel.covariates, found, strict=True) if is_made]


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1)


def _unexplained(target: np.ndarray, regressors: np.ndarray) -> float:
    """The mean square of the residuals of least squares with an intercept."""
    x = np.c_[np.ones(len(target)), regressors]
    return float(np.mean((target - x @ np.linalg.lstsq(x, target)[0]) ** 2))
