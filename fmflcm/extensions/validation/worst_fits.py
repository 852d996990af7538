"""The subjects and the rows that a fit describes worst."""

import pandas as pd

from fmflcm.extensions.members import Members
from fmflcm.extensions.record import Record
from fmflcm.tables import row_index


class WorstFitMembers(Members):
    """`Result.worst_subjects` and `Result.worst_rows`."""

    def worst_subjects(self, n: int = 10) -> pd.DataFrame:
        """The `n` subjects whose residuals have the largest root mean square, in the ``sds`` of
        `worst_rows`."""
        rows = residual_table(self._record)
        squares = (rows["sds"] ** 2).groupby(rows["subject"], sort=False)
        columns = {"cluster": self.labels, "rows": squares.size(), "sds": squares.mean() ** 0.5}
        return pd.DataFrame(columns).nlargest(n, "sds").reset_index()

    def worst_rows(self, n: int = 10) -> pd.DataFrame:
        """The `n` rows with the largest residuals, in ``sds`` of their cluster's residuals. What a
        subject's own slopes explain is taken out of ``sds``, but is not in ``fitted``."""
        rows = residual_table(self._record)
        return rows.loc[rows["sds"].abs().nlargest(n).index].reset_index(drop=True)


def residual_sds(record: Record) -> pd.Series:
    """The root mean square of each cluster's residuals, less own slopes. The model's variance is no
    yardstick for them, since under heavy tails it may be many times theirs."""
    return pd.Series(record.unexplained**2).groupby(record.row_labels + 1).mean() ** 0.5


def residual_table(record: Record) -> pd.DataFrame:
    """Each row's response, its fitted value, and its residual in `residual_sds`."""
    clusters = record.row_labels + 1
    columns = {
        "cluster": clusters,
        "response": record.panel.y,
        "fitted": record.fitted,
        "sds": record.unexplained / residual_sds(record).replace(0, 1)[clusters].to_numpy(),
    }
    return pd.DataFrame(columns, row_index(record.panel)).reset_index()
