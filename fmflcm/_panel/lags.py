"""Noticing a covariate that is an earlier value of the response, or is made from such values."""

import numpy as np
import pandas as pd

from fmflcm._names import listed
from fmflcm._panel.panel import Panel

_LAGS = (1, 2, 3, 4)
# The pairs of rows that are looked at. A few hundred settle the matter, at any size of panel.
_LEAST_PAIRS, _MOST_PAIRS = 10, 400
# A lag must lie this much nearer to the earlier response than the present response does, in this
# share of the pairs. Rounding and missed visits keep both from being exact.
_NEARER, _SHARE = 0.2, 2 / 3
# A covariate is made from the responses of up to this many rows before, if they explain this share
# of what its own earlier values do not. The regression needs this many rows for each regressor.
_LONGEST_WINDOW, _EXPLAINED, _ROWS_EACH = 12, 0.5, 10


def lagged_responses(panel: Panel) -> list[str]:
    """The covariates that repeat the subject's response of one to four rows before.

    Ranks are compared, so that the lag may be on another scale, as it is with `log_response`.
    """
    assert panel.y is not None
    found = np.zeros(panel.n_covariates, dtype=bool)
    for lag in _LAGS:
        same_subject = panel.subject_index[lag:] == panel.subject_index[:-lag]
        earlier = np.flatnonzero(same_subject & (panel.y[lag:] != panel.y[:-lag]))
        if len(earlier) < _LEAST_PAIRS:
            continue
        # After a missed visit the row before is not the time before, so short steps are preferred.
        steps = panel.time[earlier + lag] - panel.time[earlier]
        earlier = earlier[steps <= 1.2 * np.quantile(steps, 0.25)]
        earlier = earlier[:: 1 + len(earlier) // _MOST_PAIRS]
        values = np.c_[panel.y[earlier], panel.y[earlier + lag], panel.x[earlier + lag]]
        ranks = pd.DataFrame(values).rank().to_numpy()
        distances = np.abs(ranks[:, 1:] - ranks[:, :1])
        near = distances[:, 1:] <= _NEARER * distances[:, :1]
        # The response at baseline is the same in all of a subject's rows, and is no lag.
        changes = (panel.x[earlier + lag] != panel.x[earlier]).any(axis=0)
        moves = distances[:, 0] > 0
        if moves.sum() >= _LEAST_PAIRS:
            found |= changes & (near[moves].mean(axis=0) > _SHARE)
    return [name for name, is_lag in zip(panel.covariates, found, strict=True) if is_lag]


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
        rows = rows[:: 1 + len(rows) // (2 * _MOST_PAIRS)]
        before = rows[:, None] - windows[:window]
        responses = _standardised(panel.y[before])
        for j in np.flatnonzero(~of_time & ~found):
            x = _standardised(panel.x[np.c_[rows, before], j])
            alone = _unexplained(x[:, 0], x[:, 1:])
            helped = _unexplained(x[:, 0], np.c_[x[:, 1:], responses])
            found[j] = alone > 1e-9 and helped < (1 - _EXPLAINED) * alone
    return [name for name, is_made in zip(panel.covariates, found, strict=True) if is_made]


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1)


def _unexplained(target: np.ndarray, regressors: np.ndarray) -> float:
    """The mean square of the residuals of least squares with an intercept."""
    x = np.c_[np.ones(len(target)), regressors]
    return float(np.mean((target - x @ np.linalg.lstsq(x, target)[0]) ** 2))


def about_lags(panel: Panel, names: list[str]) -> list[str]:
    """A warning, or none, of the lagged responses `names`."""
    rows = panel.n_observations / panel.n_subjects
    note = (
        f"{listed(names)} looks like a lagged response, so no mean of it is added and it has no "
        "average between subjects. In a short panel its effect within subjects is biased "
        f"downwards, by roughly (1 + effect) / {rows:.0f} with {rows:.0f} rows a subject, and "
        "the other effects are biased with it. Leave it out, or check the result with an "
        "estimator for dynamic panels, such as Arellano and Bond's."
    )
    return [note] if names else []
