"""What `Result` says of an adaptive fit's verdict."""

from copy import copy

import pandas as pd

from fmflcm.extensions.members import Members


class AdaptiveMembers(Members):
    """The members of `Result` that give an adaptive fit's structure, and the evidence for it."""

    @property
    def structure(self) -> str | None:
        """The best explanation is ``"one population"``, clusters that differ only in their
        ``"level or noise"``, one population on another ``"scale"``, or clusters whose
        ``"associations"`` differ. It is None unless an adaptive fit tried its rivals."""
        return self._record.structure

    @property
    def lead(self) -> float | None:
        """The log Bayes factor of `structure` over the best other one. Under 3, the data cannot
        decide. It is None if no other was fitted, and in results of earlier releases."""
        return self._record.facts.get("rivals", {}).get("lead")

    @property
    def multimodality(self) -> float | None:
        """The log-likelihood that is lost if the subjects must form one heap along the line that
        joins the clusters. Under 3, the data do not show separate groups. It is None unless
        `structure` is of clusters whose means differ and whose subjects do not move."""
        return self._record.facts.get("rivals", {}).get("multimodality")

    @property
    def rivals(self) -> pd.DataFrame | None:
        """A row for each ``explanation`` behind `structure`, with its best fit's ``n_clusters``
        and ``evidence``: the log Bayes factor against one plain population. One is ``chosen``.
        ``detail`` says what each fit holds, or why there is none."""
        return copy(self._record.tables.get("rivals"))

    @property
    def own_slopes(self) -> pd.DataFrame | None:
        """Each subject's unshrunk slope, for the covariates that differ between clusters or have a
        ``spread``. It is missing where the subject's rows say too little of it."""
        if (table := self._record.tables.get("own_slopes")) is None:
            return None
        subjects = self._record.panel.subjects.rename("subject")
        return table.reindex(range(len(subjects))).set_axis(subjects)

    @property
    def p_differs(self) -> float | None:
        """After `calibrate`, the p-value for any association differing between clusters."""
        return self._record.facts.get("calibration", {}).get("p_differs")
