"""The subjects and the rows that a fit describes worst."""

import numpy as np
import pandas as pd

from fmflcm.extensions.members import Members
from fmflcm.tables import row_index


class WorstFitMembers(Members):
    """Members of `Result`."""

    def worst_subjects(self, n: int = 10) -> pd.DataFrame:
        """The `n` subjects whose residuals have the largest root mean square, in ``sds`` of their
        cluster's errors. What a subject's own slopes explain is taken out first."""
        rows = _rows(self)
        squares = (rows["sds"] ** 2).groupby(rows["subject"], sort=False)
        columns = {"cluster": self.labels, "rows": squares.size(), "sds": squares.mean() ** 0.5}
        return pd.DataFrame(columns).nlargest(n, "sds").reset_index()

    def worst_rows(self, n: int = 10) -> pd.DataFrame:
        """The `n` rows with the largest residuals, in ``sds`` of their cluster's errors. What a
        subject's own slopes explain is taken out of ``sds``, but is not in ``fitted``."""
        rows = _rows(self)
        return rows.loc[rows["sds"].abs().nlargest(n).index].reset_index(drop=True)


def _rows(result: Members) -> pd.DataFrame:
    record = result._record
    sds = np.sqrt(result.variances.to_numpy())[record.row_labels]
    columns = {
        "cluster": record.row_labels + 1,
        "response": record.panel.y,
        "fitted": record.fitted,
        "sds": record.unexplained / sds,
    }
    return pd.DataFrame(columns, row_index(record.panel)).reset_index()
