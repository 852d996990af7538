"""What a fit returns: the tables of `tables.py`, the bootstrap, and what the folders add.

This is the end of a fit's course. `Result` holds a `Fitted`, and most of its members only read
that. Look in `tables.py` for the paper's numbers, and in `ADDED` below for the home of any other
member. Those are loaded on first use, as `_additions.py` explains.
"""

from typing import TYPE_CHECKING, Any

from fmflcm._additions import addition, is_installed, with_members
from fmflcm._messages import MOST_REPLICATES, check_count, check_seed
from fmflcm.bootstrap import Bands, wild_bootstrap
from fmflcm.panel import Panel
from fmflcm.summary import summarise
from fmflcm.tables import Tables

#: The members that the folders add, under the classes that define them.
ADDED = {
    "extensions.members.Members": ["_record", "_estimate"],
    "extensions.effects.EffectMembers": ["effects"],
    "extensions.storage.StorageMembers": ["save", "load"],
    "extensions.adaptive.adaptive_members.AdaptiveMembers": [
        *("structure", "lead", "multimodality", "rivals", "own_slopes", "p_differs"),
    ],
    "extensions.adaptive.calibration.CalibrationMembers": ["calibrate"],
    "extensions.averages.average_members.AverageMembers": ["averages", "averages_by_time"],
    "extensions.forecasts.prediction.PredictionMembers": ["predict"],
    "extensions.forecasts.backtest.BacktestMembers": ["backtest"],
    "extensions.membership.log_odds.MembershipMembers": ["membership"],
    "extensions.space.spatial_findings.SpatialMembers": ["spatial"],
    "extensions.switching.switching_members.SwitchingMembers": ["labels_by_time", "switching"],
    "extensions.validation.worst_fits.WorstFitMembers": ["worst_subjects", "worst_rows"],
    "report.output.OutputMembers": ["write"],
    "report.plots.PlotMembers": [
        *("plot_coefficients", "plot_trajectories", "plot_own_slopes"),
        *("plot_flows", "plot_tuning", "plot_residuals"),
    ],
}

if TYPE_CHECKING:  # Type checkers and editors see those members as inherited ones.
    from fmflcm.report.all_members import AllMembers
else:
    AllMembers = Tables


@with_members(ADDED)
class Result(AllMembers):
    """A fitted mixture, made by an estimator's `fit` or by `Result.load`.

    Clusters are numbered from 1 by size, largest first. Everything is in the data's own units,
    with the response after the log if the panel took one.
    """

    def bootstrap(
        self,
        n_replicates: int = 300,
        *,
        times: Any = None,
        level: float = 0.95,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = True,
        panel: Panel | None = None,
    ) -> Bands:
        """Confidence bands for the curves by the wild bootstrap, given K and the selection.

        If the panel has blocks, all subjects in a block share one random sign.

        Parameters
        ----------
        n_replicates : int
        times : array, optional
            As in `coefficients`. Simultaneous bands hold over these times.
        level : float
            The intended coverage.
        seed, n_jobs, progress
            As in `FMFLCM.fit`.
        panel : Panel, optional
            The fitted panel. A loaded result needs it, since covariates are not saved.
        """
        check_count(n_replicates, "n_replicates, the number of replicates,", 2, MOST_REPLICATES)
        check_seed(seed)
        at = self._times(times)
        table = self.coefficients(times)
        arguments = (n_replicates, level, seed, n_jobs, progress)
        return wild_bootstrap(self._fitted, self._fitted_panel(panel), table, at, *arguments)

    def summary(self, *, warnings: bool = True) -> str:
        """The fit in a page of text: its structure, the averages, the effects and any warnings."""
        if is_installed("report") and is_installed("extensions"):
            return addition("report.full_summary", "The summary").summarise(self, warnings)
        return summarise(self, warnings)
