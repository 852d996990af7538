"""What a fit returns."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from fmflcm._exceptions import InputError
from fmflcm._method.paper.penalty import PENALTIES
from fmflcm._names import MOST_REPLICATES, check_count, check_seed
from fmflcm._panel.panel import Panel
from fmflcm._panel.uniform_visits import without_visits
from fmflcm._report import charts
from fmflcm._report.marks import Chart
from fmflcm._report.summary import summarise
from fmflcm._results.backtest import Backtest
from fmflcm._results.bands import Bands, wild_bootstrap
from fmflcm._results.calibration import calibrate
from fmflcm._results.diagnostics import Stability
from fmflcm._results.fingerprint import fitted_panel
from fmflcm._results.prediction import Prediction, predict
from fmflcm._results.record import Record
from fmflcm._results.storage import load
from fmflcm._results.tables import Tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Tables):
    """A fitted mixture, made by an estimator's `fit` or by `Result.load`.

    Clusters are numbered from 1 by size, largest first. Everything is in the data's own units,
    with the response after the log if the panel took one.
    """

    def __init__(self, record: Record, panel: Panel | None = None) -> None:
        super().__init__(record)
        self._panel = panel

    def predict(
        self,
        data: Panel | pd.DataFrame,
        *,
        impute: bool = False,
        missing: Iterable[object] = (),
        **layout: Any,
    ) -> Prediction:
        """Clusters and means for new or fitted subjects, with or without their response.

        A forecast draws only on the responses in `data`, so pass a subject's earlier rows too. A
        subject whose code was in the fit keeps the ``mean(x)`` that it had there. That of a new
        subject is the mean over all its rows in `data`, with or without a response.

        Parameters
        ----------
        data : pandas.DataFrame or Panel
            A frame needs the subject, the time and the selected covariates, under their names in
            the fit. Its response may be absent, or missing in some rows, which are predicted too.
        impute, missing
            As in `Panel.from_frame`. The fit's codes for a missing value still hold.
        **layout
            ``wide``, ``series``, ``where``, ``time_order``, ``average_repeats`` and
            ``drop_incomplete``, as in `Panel.from_frame`. By default each is as in the fit, but a
            frame that has the column of times is taken to be long.
        """
        if layout and isinstance(data, Panel):
            raise InputError(f"A Panel has been read already. Give {min(layout)} to from_frame.")
        if impute:
            layout.setdefault("drop_incomplete", False)
        return predict(self._record, data, impute=impute, missing=missing, **layout)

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
        return wild_bootstrap(self._record, self._fitted_panel(panel), table, at, *arguments)

    def calibrate(
        self,
        n_panels: int = 99,
        *,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = True,
        panel: Panel | None = None,
    ) -> "Result":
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
        self._record = calibrate(self._record, panel, n_panels, seed, n_jobs, progress)
        return self

    def backtest(
        self,
        n_times: int | None = None,
        *,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool = True,
        panel: Panel | None = None,
    ) -> Backtest:
        """Repeat the fit without the last times, forecast them, and compare with the last value.

        It costs one fit. The result keeps the backtest, so that `write` and `save` include it.

        Parameters
        ----------
        n_times : int, optional
            How many of the last distinct times to hold out. By default, the fewest that hold a
            fifth of the rows. A subject who has no earlier row is not forecast.
        seed, n_jobs, progress, panel
            As in `bootstrap`.
        """
        from fmflcm._api.backtest import backtest  # It needs the estimators, which need this class.

        panel = self._fitted_panel(panel)
        self._record = backtest(self._record, panel, n_times, seed, n_jobs, progress)
        found = Backtest.of(self._record)
        assert found
        return found

    def summary(self, *, warnings: bool = True) -> str:
        """The fit in a page of text: its structure, the averages, the effects and any warnings."""
        return summarise(self, warnings)

    def plot_coefficients(
        self,
        covariates: str | Iterable[str] | None = None,
        *,
        bands: Bands | bool | None = None,
        titles: dict[str, str] | None = None,
    ) -> "Figure":
        """The curves of each cluster: by default, of the six most important covariates.

        An effect that the clusters share has one curve, with the widest of their bands. By
        default a subject mean is drawn as the whole effect between subjects. If you name
        ``mean(x)`` in `covariates`, you get its coefficient, as in `coefficients`.

        Parameters
        ----------
        covariates : str or list of str, optional
        bands : Bands or False, optional
            By default an adaptive fit shows its own 95% pointwise bands, and False hides them.
            With those of `bootstrap`, each line is the refit to which the band belongs, and the
            fit's own estimate is dotted.
        titles : dict, optional
            Names to show for the covariates.
        """
        if covariates is None:
            return _draw(charts.leading_effects(self, 6, bands, titles or {}))
        return _draw(charts.coefficients(self, covariates, bands, titles or {}))

    def plot_trajectories(self) -> "Figure":
        """The subjects' responses in each cluster, with the mean of the fitted and observed values.

        Of more than 100 subjects, 100 are drawn, evenly spaced by their mean response. The means
        are over all of the cluster's rows at each time or, if times are irregular, in each period.
        """
        drawn = charts.trajectories(self)
        return _draw(drawn, 3 if len(drawn) == 3 else 2)

    def plot_own_slopes(self) -> "Figure":
        """A histogram of each column of `own_slopes`, with the fit's effects marked. If there is a
        `multimodality`, the subjects' places on the line that joins the clusters come first, and
        stand for the effects that differ.

        Separate humps suggest clusters, and one heap suggests slopes that vary by degrees.
        """
        if not (drawn := charts.own_slopes(self)):
            raise InputError(
                "There are no own slopes to plot. They need an adaptive fit with rivals, and a "
                "covariate that changes within subjects and whose effect differs between them."
            )
        return _draw(drawn)

    def plot_flows(self) -> "Figure":
        """With ``switching=True``, the clusters' sizes over time and the moves between them.

        A strong ribbon is a move, in the colour of the cluster that was left. Between its visits,
        and after its last, a subject counts under its latest label.
        """
        return _draw(charts.flows(self))

    def plot_tuning(self) -> "Figure":
        """BIC against the number of clusters."""
        return _draw(charts.tuning(self))

    def plot_residuals(self) -> "Figure":
        """Residuals against fitted values and normal quantiles, and their correlation in time.

        What the subjects' own slopes explain is taken out first.
        """
        return _draw(charts.residuals(self), 3)

    def write(
        self,
        folder: str | os.PathLike[str],
        *,
        bands: Bands | None = None,
        comparison: "Comparison | None" = None,
        stability: Stability | None = None,
        metadata: dict[str, Any] | None = None,
    ) -> None:
        """Write the files of `fmflcm fit` into `folder`: all of them or, on failure, none.

        A file that an earlier fit wrote there, and this one does not, gets the ending ``.old``.

        Parameters
        ----------
        folder : path
        bands : Bands, optional
            From `bootstrap`. They go into ``coefficients.csv`` and the plots.
        comparison, stability : optional
            From `fmflcm.compare` and `fmflcm.stability`. Each adds its tables.
        metadata : dict, optional
            Further entries for ``summary.json``, such as where the data came from.
        """
        from fmflcm._report.output import write

        table = comparison.table if comparison else None
        write(self, folder, bands, table, stability, metadata or {})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        """Read a result that `save` wrote, in this or any earlier release."""
        return cls(load(path))

    def _fitted_panel(self, panel: Panel | None) -> Panel:
        if self._options.penalty not in (None, *PENALTIES):
            raise InputError("A competitor's fit cannot be repeated this way. Use an FMFLCM fit.")
        if panel is not None:
            return fitted_panel(self._record, without_visits(panel, self._record.uniform_visits))
        if self._panel is None:
            raise InputError("A saved result holds no covariates. Pass the fitted panel as panel=.")
        return without_visits(self._panel, self._record.uniform_visits)


def _draw(drawn: list[Chart], columns: int = 2) -> "Figure":
    from fmflcm._report.figures import draw  # Only a plot need wait for Matplotlib.

    return draw(drawn, columns)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The one-cluster, null and full models side by side.

    Attributes
    ----------
    table : pandas.DataFrame
        A row per model, with the columns that `cross_validate` gives. A model for which no start
        gave a usable fit has missing values.
    results : dict of str to Result
        The fits, under the keys ``"one cluster"``, ``"null"`` and ``"full"``.
    """

    table: pd.DataFrame
    results: dict[str, Result]

    @property
    def best(self) -> str:
        """The model of least BIC. Only ``"full"`` says that the associations differ."""
        return str(self.table["bic"].idxmin())
