"""Visits at which all have the same response, as at the baseline of a change score.

No model of the errors has a variance of zero at one visit, so a mixture would spend clusters on it.
Such a visit says nothing of how subjects differ, and a fit leaves it out.

This is our safeguard, and not the paper's. Start reading at `rows_to_fit`, which `Estimator.fit`
calls before the search. A visit is known by its time or, since subjects may enrol at different
times, by its place in the record.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fmflcm._messages import counted, listed
from fmflcm.panel import Panel, some_rows, time_label

# A visit is uniform if this share of its rows have one value. Chance does that to a few rows, so
# they must number ten or, in a small panel, come from that share of the subjects.
_SHARE, _LEAST_ROWS = 0.8, 10
# A value that this share of the other rows have too is a floor or a common count.
_COMMON = 0.5
# Responses this many SDs apart differ only by rounding.
_ROUNDING = 1e-9

#: The ``times`` that are uniform, and the ``places`` in a subject's record, from 0, that are
#: uniform at these ``values`` whenever they fall. It is plain data, which a saved result keeps.
Visits = dict[str, Any]


def uniform_visits(panel: Panel) -> Visits | None:
    """The uniform visits, if there are any."""
    assert panel.y is not None
    tolerance = _ROUNDING * float(panel.y.std())
    times = _uniform(panel, panel.time, tolerance)
    places = _uniform(panel, _places(panel), tolerance)
    by_time = {"times": list(times), "places": [], "values": [], "tolerance": tolerance}
    both = by_time | {"places": list(places), "values": list(places.values())}
    rows = rows_at(panel, both)
    others = panel.y[~rows]
    # If the value is common at the other visits too, then these are not special, and they stay.
    shares = ((np.abs(others - v) <= tolerance).sum() for v in {*times.values(), *places.values()})
    if not rows.any() or max(shares) >= _COMMON * len(others):
        return None
    # The times alone are the simpler description, so they are used if they find the same rows.
    return by_time if (rows == rows_at(panel, by_time)).all() else both


def rows_at(panel: Panel, visits: Visits) -> np.ndarray:
    """The mask (N,) of the rows of those `visits`.

    A subject who missed its baseline has a later visit in that place, so the value must match too.
    """
    rows, places = np.isin(panel.time, visits["times"]), _places(panel)
    y = np.nan if panel.y is None else panel.y
    for place, value in zip(visits["places"], visits["values"], strict=True):
        rows |= (places == place) & (np.abs(y - value) <= visits["tolerance"])
    return rows


def rows_to_fit(panel: Panel) -> tuple[Panel, Visits | None]:
    """The panel without its uniform visits and with a note of them, and the visits left out."""
    if (visits := uniform_visits(panel)) is None:
        return panel, None
    names = [f"{panel.time_name} {time_label(time, panel.dated)}" for time in visits["times"]]
    names += [f"their visit number {place + 1}" for place in visits["places"]]
    note = (
        f"All or nearly all subjects have the same response at {listed(names, quote=False)}, as "
        "with a change from baseline. That can pass for clusters"
    )
    rest = without_visits(panel, visits)
    if np.ptp(rest.time) == 0:
        note += (
            ", and it leaves one time, which is too few for curves. Rely on the averages by time, "
            "or fit the measurement itself in place of its change."
        )
        return replace(panel, notes=(*panel.notes, note)), None
    rows = counted(panel.n_observations - rest.n_observations, "row")
    note += f", so the fit leaves out those {rows}"
    if n_lost := panel.n_subjects - rest.n_subjects:
        note += f", and {counted(n_lost, 'subject')} with no other row"
    note += ". The averages use every row."
    return replace(rest, notes=(*panel.notes, note)), visits


def without_visits(panel: Panel, visits: Visits | None) -> Panel:
    """The panel without the rows of those `visits`."""
    return some_rows(panel, ~rows_at(panel, visits)) if visits else panel


def unanswered_at(panel: Panel, visits: Visits | None) -> Panel:
    """The panel with no response at those `visits`, so that a prediction ignores them too."""
    if not visits or panel.y is None:
        return panel
    return replace(panel, y=np.where(rows_at(panel, visits), np.nan, panel.y))


def _places(panel: Panel) -> np.ndarray:
    """Each row's place (N,) in its subject's record."""
    subject = panel.subject_index
    # The rows are sorted by subject, so the search finds each subject's first row.
    return np.arange(len(subject)) - np.searchsorted(subject, subject)


def _uniform(panel: Panel, visit: np.ndarray, tolerance: float) -> dict[Any, float]:
    """The common response of each uniform value of `visit` (N,). It is the median there."""
    y = pd.Series(panel.y)
    middle = y.groupby(visit).transform("median")
    ties = ((y - middle).abs() <= tolerance).groupby(visit)
    least = np.clip(_SHARE * panel.n_subjects, _LEAST_ROWS / 2, _LEAST_ROWS)
    return middle.groupby(visit).first()[(ties.mean() >= _SHARE) & (ties.sum() >= least)].to_dict()
