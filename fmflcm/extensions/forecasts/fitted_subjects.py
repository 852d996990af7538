"""What a fit remembers of its own subjects, when rows of theirs are passed to `predict`."""

from dataclasses import dataclass

import numpy as np

from fmflcm._messages import counted, listed
from fmflcm.extensions.estimate import ExtendedEstimate
from fmflcm.extensions.record import Record
from fmflcm.extensions.subsets import row_places, subject_places
from fmflcm.panel import Panel, some_rows


@dataclass(frozen=True, eq=False)
class Known:
    """The subjects of `rows` beside those of the fit.

    `places` (n,) is each subject's position in the fit, or -1 for a new one. `fitted_rows` (N,) is
    each row's position in the fit, or -1.
    """

    record: Record
    rows: Panel
    places: np.ndarray
    fitted_rows: np.ndarray

    @classmethod
    def of(cls, record: Record, rows: Panel) -> "Known":
        places = subject_places(record.panel.subjects, rows.subjects)
        return cls(record, rows, places, row_places(record.panel, rows))

    def estimate(self) -> ExtendedEstimate:
        """The fit's estimate. A file of format 2 lacks the subjects' means, so they are taken again
        over the fitted rows of each subject who comes with all of those."""
        estimate, is_fitted = self.record.estimate, self.fitted_rows >= 0
        usable = is_fitted & self._has_all(is_fitted)[self.rows.subject_index]
        if estimate.subject_means is None and usable.any():
            return estimate.remembering(some_rows(self.rows, usable))
        return estimate

    def neighbour_evidence(self) -> np.ndarray | None:
        """What the neighbours add to each subject's log posterior: (n, K).

        The fit's evidence draws on the subject's own responses, so it holds only if all of those
        are given again. Otherwise a place keeps just the prior that its neighbours' data gave it.
        """
        record = self.record
        if record.neighbour_evidence is None:
            return None
        prior = record.neighbour_prior
        if prior is None:
            # Format 2 has only the evidence, which is that prior unless errors are shared.
            prior = record.neighbour_evidence * ("errors" not in record.typed_options.spatial)
        same = self._has_all(self._repeats_response())[:, None]
        evidence = np.where(same, record.neighbour_evidence[self.places], prior[self.places])
        return evidence * (self.places >= 0)[:, None]

    def cautions(self) -> list[str]:
        """Warnings for the subjects whose means or neighbours may not be what the user expects."""
        record, rows, is_known = self.record, self.rows, self.places >= 0
        stored = record.estimate.subject_means
        names = record.estimate.mean_columns(rows) if stored is None else stored.names
        messages = []
        if (names and stored) or "membership" in record.typed_options.spatial:
            changed = (self.fitted_rows >= 0) & self._answered() & ~self._repeats_response()
            if len(subjects := np.unique(rows.subject_index[changed])):
                messages.append(
                    f"{self._named(subjects)} had other responses at these times in the fit. A "
                    "code of the fit keeps the means and the neighbours that it had there, so give "
                    "new subjects new codes."
                )
        if names and stored is None:
            partial = is_known & ~self._has_all(self.fitted_rows >= 0)
            if partial.any():
                messages.append(
                    f"This result was saved without the subjects' means of {listed(names)}, so for "
                    f"{self._named(partial)} they come from the given rows alone, and the "
                    "forecasts may be far off. Pass the fitted rows too, or repeat the fit."
                )
        usual = np.median(np.bincount(record.panel.subject_index))
        short = ~is_known & (np.bincount(rows.subject_index) < usual / 2)
        if names and short.any():
            messages.append(
                f"The mean of {listed(names)} rests on under half as many rows as in the fit for "
                f"{self._named(short)}, and the intervals do not allow for its error. Pass every "
                "row that a new subject has, with or without a response."
            )
        return messages

    def _answered(self) -> np.ndarray:
        y = self.rows.y
        return np.zeros(self.rows.n_observations, dtype=bool) if y is None else ~np.isnan(y)

    def _repeats_response(self) -> np.ndarray:
        """Which rows (N,) have the response that the fit saw there."""
        fitted = self.record.panel.y
        assert fitted is not None
        if self.rows.y is None:
            return self._answered()
        # A response that was written to a file and read back may have lost some digits.
        close = np.abs(self.rows.y - fitted[self.fitted_rows]) <= 1e-4 * fitted.std()
        return close & (self.fitted_rows >= 0)

    def _has_all(self, mask: np.ndarray) -> np.ndarray:
        """Which subjects (n,) have every one of their fitted rows under the `mask` (N,)."""
        needed = np.bincount(self.record.panel.subject_index)[self.places]
        return (self.places >= 0) & (np.bincount(self.rows.subject_index, mask) == needed)

    def _named(self, subjects: np.ndarray) -> str:
        codes = self.rows.subjects[subjects]
        return f"{counted(len(codes), 'subject')} ({listed(codes, 3)})"
