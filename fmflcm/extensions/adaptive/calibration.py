"""A Monte Carlo test of whether associations differ, against null panels."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fmflcm._messages import FitError, check_count, check_seed
from fmflcm._resources import each, on_one_thread
from fmflcm.extensions.adaptive.curve_update import curves_of
from fmflcm.extensions.adaptive.null_panels import NullPanels
from fmflcm.extensions.adaptive.rivals import weigh
from fmflcm.extensions.members import Members
from fmflcm.extensions.record import Record
from fmflcm.extensions.refit import fresh_search
from fmflcm.options import Options, warn_if_slow
from fmflcm.panel import Panel
from fmflcm.starts import Search, choose

# The test stops once its p-value must be above this.
_HOPELESS = 0.1
# Two statistics this close are a tie, which counts against a difference.
_TIE = 1e-6


@dataclass(frozen=True)
class Reference:
    """The data's own `search`, to be run on null `panels`."""

    search: Search
    options: Options
    panels: NullPanels

    @classmethod
    def of(cls, record: Record, panel: Panel, seed: int) -> "Reference":
        options, (search, seen) = record.typed_options, fresh_search(record, panel)
        spatial = ("errors",) if record.pairs is not None and search.design.on_grid else ()
        null = fresh_search(record, panel, shared=True, spatial=spatial, membership=())[0]
        fit = choose(null.explore(range(1, max(options.n_clusters) + 1), 1, 0))
        return cls(search, options, NullPanels.of(fit, seen.blocks, np.random.default_rng(seed)))

    def evidence(self, seed: int, replicate: int) -> np.ndarray:
        """The evidence for each difference that the search finds in one null panel."""
        response = self.panels.response(np.random.default_rng([seed, replicate, 1]))
        search, options = self.search.with_response(response), self.options
        try:
            found = search.explore(sorted(set(options.n_clusters)), options.n_starts, options.seed)
            winner = choose(found)
            if curves_of(winner.best.state).differs.any():
                winner = choose(found := search.conclude(found))
        except FitError:
            return np.zeros(0)
        if not winner.inference or (options.rivals and not weigh(found)[0].differing):
            return np.zeros(0)
        differs = curves_of(winner.best.state).differs
        return np.maximum(winner.inference.evidence["differs"][differs], 0)


def calibrate(
    record: Record, panel: Panel, n_panels: int, seed: int, n_jobs: int | None, progress: bool
) -> Record:
    """The record with p-values. That for any difference uses the sum of the evidence for all. That
    for each covariate uses the largest in a null panel, which allows for their number.

    A difference that a rival explains better has no evidence. Null panels are not tried on other
    scales, which can only make the test more cautious.
    """
    record.typed_options.check("calibrate")
    table = record.tables["evidence"]
    claimed = record.estimate.differs & (record.structure in (None, "associations"))
    each_found = np.where(claimed, np.maximum(table["differs"].to_numpy(), 0), 0)
    observed = np.append(each_found.sum(), each_found)

    warn_if_slow(record.typed_options, panel, n_panels if observed.any() else 0)
    # Every null panel reaches a statistic of 0, so where nothing was found none need be fitted.
    null, enough = np.zeros((0, len(observed))), int(np.ceil(_HOPELESS * (1 + n_panels)))
    reference = on_one_thread(Reference.of, record, panel, seed) if observed.any() else None
    while (
        reference and len(null) < n_panels and _reaches(null, observed).sum(axis=0).min() < enough
    ):
        tasks = [(seed, i) for i in range(len(null), min(2 * len(null) + enough, n_panels))]
        label = f"Null panels from {len(null) + 1} of {n_panels}" if progress else None
        for found in each(reference.evidence, tasks, n_jobs, label):
            null = np.vstack([null, [found.sum(), *[found.max(initial=0)] * len(each_found)]])

    p = [sequential_p(reached, enough) for reached in _reaches(null, observed).T]
    facts = {
        "n_panels": n_panels,
        "p_differs": p[0],
        "statistic": float(observed[0]),
        "null_statistics": null[:, 0].tolist(),
    }
    return replace(
        record,
        tables=record.tables | {"evidence": table.assign(p_differs=np.array(p[1:]))},
        facts=record.facts | {"calibration": facts},
    )


def sequential_p(reached: np.ndarray, enough: int) -> float:
    """Besag and Clifford's (1991) p-value, from whether each null panel `reached` the statistic.

    If panel number l is the h-th to do so, where h is `enough`, p = h / l and later panels play no
    part. If only g < h of all n do, p = (g + 1) / (n + 1).
    """
    places = 1 + np.flatnonzero(reached)
    if len(places) >= enough:
        return float(enough / places[enough - 1])
    return (len(places) + 1) / (len(reached) + 1)


def _reaches(null: np.ndarray, observed: np.ndarray) -> np.ndarray:
    return null >= observed - _TIE * (1 + observed)


class CalibrationMembers(Members):
    """`Result.calibrate`, which tests for differing associations against null panels."""

    def calibrate(
        self,
        n_panels: int = 99,
        *,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = True,
        panel: Panel | None = None,
    ) -> Self:
        """Test whether any association differs between clusters, beyond their levels and noise.

        The reference is null panels, in which all effects are shared, any terms and own slopes
        stay, and records of errors are swapped among similar subjects. Each goes through the same
        search as the data. Errors are swapped within large blocks, and small blocks are swapped
        whole. With neighbours, the errors keep their spatial autoregression.

        Parameters
        ----------
        n_panels : int
            The most null panels, each of which costs a fit. The least p-value is
            1 / (1 + `n_panels`). The test stops once p must be above 0.1. If no effect was found
            to differ, or a rival explains the data better, p is 1 and no panel is fitted.
        seed, n_jobs, progress, panel
            As in `bootstrap`.

        Returns
        -------
        Result
            This result, which now has `p_differs`, and a column of that name in `effects` whose
            p-values allow for the number of covariates.
        """
        check_count(n_panels, "n_panels, the number of null panels,", 1)
        check_seed(seed)
        panel = self._fitted_panel(panel)
        self._fitted = calibrate(self._record, panel, n_panels, seed, n_jobs, progress)
        return self
