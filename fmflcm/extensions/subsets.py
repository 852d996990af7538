"""Parts of a panel, and the places of one panel's subjects and rows in another."""

import numpy as np
import pandas as pd

from fmflcm.panel import Panel

# Two times are the same if they differ by less than this share of the period, as two readers of
# one file may make them.
_SAME_TIME = 1e-9


def subject_places(known: pd.Index, subjects: pd.Index) -> np.ndarray:
    """The position of each of `subjects` among the `known` codes, or -1.

    The number 7 matches the text "7". If only one side is text, it matches "007" too, since a
    reader of numbers drops the zeros.
    """
    codes, wanted = known.astype(str), subjects.astype(str)
    if (known.dtype.kind == "O") != (subjects.dtype.kind == "O"):
        bare = codes.str.lstrip("0")
        if bare.is_unique:
            codes, wanted = bare, wanted.str.lstrip("0")
    return codes.get_indexer(wanted)


def row_places(known: Panel, panel: Panel) -> np.ndarray:
    """For each row of `panel`, the row of `known` with the same subject and time, or -1."""
    first, period = known.time.min(), np.ptp(known.time)

    def keys(subjects: np.ndarray, times: np.ndarray) -> np.ndarray:
        """One number that sorts by subject and then by time."""
        return 4 * subjects + np.clip((times - first) / period, -1, 2)

    subjects = subject_places(known.subjects, panel.subjects)[panel.subject_index]
    have, wanted = keys(known.subject_index, known.time), keys(subjects, panel.time)
    places = np.searchsorted(have, wanted - _SAME_TIME).clip(max=len(have) - 1)
    return np.where(np.abs(have[places] - wanted) <= _SAME_TIME, places, -1)
