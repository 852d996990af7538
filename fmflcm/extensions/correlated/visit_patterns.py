"""The times at which each subject was observed, grouped so that equal records share their work."""

from typing import NamedTuple

import numpy as np

# Up to the first number of times, one dense matrix serves the complete records faster than the
# filter does. It does so up to the second if there are as many such records as times. Both were
# found by timing, and do not change the estimate.
_SHORT_GRID, _LONGEST_DENSE = 100, 300


class Records(NamedTuple):
    """Subjects who were seen at the same times have the same `pattern` (n,).

    The patterns' rows are laid end to end, and those of pattern g run from `starts[g]` to
    `starts[g + 1]`. Each row has a slot of the design in `slots`, and a time on the unit period in
    `times`. The `complete` subjects were seen at every time of a short grid. The others are
    `ragged`, and are listed pattern by pattern.
    """

    pattern: np.ndarray
    starts: np.ndarray
    slots: np.ndarray
    times: np.ndarray
    complete: np.ndarray
    ragged: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, observed: np.ndarray, on_grid: bool) -> "Records":
        """From the `times` (S, n) of a design's slots, and whether each was `observed`."""
        seen = np.ascontiguousarray(observed.T > 0)
        pattern = first_subject = np.arange(len(seen))
        if on_grid:
            keys = seen.view(f"V{seen.shape[1]}").ravel()
            _, first_subject, pattern = np.unique(keys, return_index=True, return_inverse=True)
        row_pattern, slots = np.nonzero(seen[first_subject])
        starts = np.searchsorted(row_pattern, np.arange(len(first_subject) + 1))
        row_times = times[slots, first_subject[row_pattern]]

        is_complete = seen.all(axis=1)
        is_complete &= on_grid and len(times) <= np.clip(
            is_complete.sum(), _SHORT_GRID, _LONGEST_DENSE
        )
        ragged = np.flatnonzero(~is_complete)
        ragged = ragged[np.argsort(pattern[ragged], kind="stable")]
        return cls(pattern, starts, slots.copy(), row_times, np.flatnonzero(is_complete), ragged)

    def rows(self, subject: int) -> slice:
        """The rows of one subject's pattern."""
        return slice(*self.starts[self.pattern[subject] : self.pattern[subject] + 2])
