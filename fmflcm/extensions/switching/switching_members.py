"""What `Result` says of moves between clusters."""

from typing import Any

import numpy as np
import pandas as pd

from fmflcm.extensions.members import Members
from fmflcm.extensions.record import Record
from fmflcm.panel import Panel
from fmflcm.tables import cluster_index, row_index


def by_time(panel: Panel, row_posterior: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(row_posterior, row_index(panel), cluster_index(row_posterior.shape[1]))
    labels = table.idxmax(axis=1).rename("cluster")
    return pd.concat([labels, table.add_prefix("posterior_")], axis=1).reset_index()


class SwitchingMembers(Members):
    """The members of `Result` that say whether subjects moved between clusters, and when."""

    @property
    def labels_by_time(self) -> pd.DataFrame | None:
        """With ``switching=True``, each ``subject``'s likeliest ``cluster`` at each ``time``, and
        the posteriors."""
        by_row = self._record.row_posterior
        return None if by_row is None else by_time(self._record.panel, by_row)

    @property
    def switching(self) -> dict[str, Any] | None:
        """With ``switching=True``, whether moving is ``supported``; its log ``evidence``; the
        ``rate``, a subject's estimated chance of moving during the period; and ``n_moved``, the
        number of subjects whose label changes. If moving is not supported, nobody is moved."""
        if (facts := self._record.facts.get("switching")) is None:
            return None
        labels = pd.Series(self._record.row_labels).groupby(self._record.panel.subject_index)
        return facts | {"n_moved": int((labels.nunique() > 1).sum())}


def about_moves(record: Record) -> list[str]:
    """A warning, or none, that moves were asked for and could not be weighed."""
    untested = record.facts.get("switching", {}).get("evidence", 0) is None
    if not untested or max(record.typed_options.n_clusters) == 1:
        return []
    return [
        "No fit with moves was usable, so moving could not be weighed and nobody is moved. Ask "
        "for fewer clusters, or for more starts (n_starts, --starts)."
    ]


#: The names under which a saved result holds this addition, and their places in its record.
SAVED = {
    "transition": "estimate.prior.transition",
    "cuts": "estimate.prior.cuts",
    "row_posterior": "row_posterior",
}
