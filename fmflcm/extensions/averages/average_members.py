"""What `Result` says of the whole population."""

import numpy as np
import pandas as pd

from fmflcm.extensions.averages import averages
from fmflcm.extensions.members import Members
from fmflcm.panel import decode_times


class AverageMembers(Members):
    """The members of `Result` that give associations over the whole population."""

    @property
    def averages(self) -> pd.DataFrame | None:
        """Each ``covariate``'s association over the whole population, whatever the clusters.

        The ``comparison`` is ``"within"`` a subject over time, or ``"between"`` subjects, where it
        is the whole effect. ``estimate`` is by least squares, adjusted for time and the other
        covariates. The 95% interval from ``lower`` to ``upper`` allows for any dependence within
        a subject, or within a block if the panel has blocks, as do ``se``, ``df`` and ``p``. A
        covariate has no row for a comparison in which it does not vary, and values that the data
        cannot give are missing.

        Of more than 30 covariates, only the selected and kept ones have rows. A result that release
        0.1 or 0.2 saved has no averages, and gives None.
        """
        if (table := self._record.tables.get("averages")) is None:
            return None
        if "se" not in table:  # Release 0.3 saved the table.
            table = table.assign(se=np.nan, df=np.nan, p=np.nan)
        return table[averages.COLUMNS].copy()

    @property
    def averages_by_time(self) -> pd.DataFrame | None:
        """The `averages` at each ``time``, for the kept covariates and for those whose effect
        changes in time in the fit. In a trial, this is the difference between the arms at each
        visit. A result that release 0.3 or an earlier one saved gives None."""
        if (table := self._record.tables.get("averages_by_time")) is None:
            return None
        return table.assign(time=decode_times(table["time"].to_numpy(), self._record.panel.dated))
