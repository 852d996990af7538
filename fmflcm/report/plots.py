"""The plots that `Result` offers."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from fmflcm._messages import InputError
from fmflcm.bootstrap import Bands
from fmflcm.drawing.marks import Chart
from fmflcm.extensions.extended_tables import ExtendedTables
from fmflcm.report import charts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _draw(drawn: list[Chart], columns: int = 2) -> "Figure":
    from fmflcm.drawing.figures import draw  # Only a plot need wait for Matplotlib.

    return draw(drawn, columns)


class PlotMembers(ExtendedTables):
    """The plots of `Result`."""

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
