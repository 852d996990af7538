"""The figures of the simulation study."""

from collections.abc import Mapping

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fmflcm.drawing.style import cluster_colour, new_figure
from fmflcm.simulation._designs import true_curves

_LINES = ("-", "--", "-.")
_LABELS = {
    "ari": "Agreement with the true labels (ARI)",
    "c": "Irrelevant curves rightly dropped (C)",
    "ic": "Relevant curves wrongly dropped (IC)",
    "mse": "Relative squared error of the curves (MSE)",
}
_LARGEST_MSE = 10
# Three panels across are scaled down by half on a phone.
_LARGE_TEXT = mpl.rc_context({"font.size": 13, "axes.titlesize": 13})


@_LARGE_TEXT
def plot_truth(designs: tuple[str, ...] = ("authors", "printed")) -> Figure:
    """The true coefficient curves, with a row of panels for each design."""
    figure, axes = new_figure(len(designs), 3, height=2.1 * len(designs) + 0.9, sharey=True)
    t = np.linspace(0, 1, 101)
    for row, design in zip(axes.reshape(-1, 3), designs, strict=True):
        for k, pair in np.ndindex(3, 3):
            curve = true_curves(t, design)[k, 2 * pair]
            row[pair].plot(
                t, curve, _LINES[k], color=cluster_colour(k + 1), label=f"Cluster {k + 1}"
            )
            row[pair].set_title(f"X{2 * pair + 1} and X{2 * pair + 2}")
        name = "authors'" if design == "authors" else design
        row[0].set_ylabel(f"Coefficient,\n{name} design")
    figure.supxlabel("Time (share of the period)", fontsize="medium")
    _legend(figure)
    return figure


def plot_measures(ours: pd.DataFrame, theirs: pd.DataFrame, measures: tuple[str, ...]) -> Figure:
    """Our mean measures beside the paper's: a panel for each measure, and a dot for each scenario.

    Both tables have the columns ``method``, ``n``, ``p`` and ``alpha``, and one for each measure.
    """
    methods = pd.Index(ours["method"].unique())
    height = (0.4 * len(methods) + 0.7) * len(measures) + 0.3
    figure, axes = new_figure(len(measures), height=height, width=5.5)
    sides = ((ours, "Ours", "#332288", "full", -0.17), (theirs, "The paper", "#777", "none", 0.17))
    for ax, measure in zip(axes, measures, strict=True):
        for table, label, colour, fill, shift in sides:
            shown = table[table["method"].isin(methods)]
            means = shown.groupby(["method", "n", "alpha", "p"])[measure].mean()
            rows = methods.get_indexer(means.index.get_level_values("method")) + shift
            x = means.clip(upper=_LARGEST_MSE if measure == "mse" else None)
            ax.plot(x, rows, "o", color=colour, fillstyle=fill, markersize=5, label=label)
        for row in range(0, len(methods), 2):
            ax.axhspan(row - 0.5, row + 0.5, color="#F2F2F2", zorder=0)
        ax.set_yticks(range(len(methods)), methods)
        ax.set(xlabel=_LABELS[measure], ylim=(len(methods) - 0.5, -0.5))
        if measure == "mse":
            ax.set_xscale("log")
            ax.set_xticks([0.01, 0.1, 1, _LARGEST_MSE], ["0.01", "0.1", "1", f"≥ {_LARGEST_MSE}"])
    _legend(figure)
    return figure


@_LARGE_TEXT
def plot_estimates(curves: Mapping[str, pd.DataFrame], covariates: tuple[str, ...]) -> Figure:
    """The mean and the middle 95% of estimated curves about the truth, in the authors' design.

    `curves` maps a title to rows of ``simulation_curves.csv``, and gives one column of panels.
    """
    shape = len(covariates), len(curves)
    figure, axes = new_figure(*shape, height=2.1 * shape[0] + 1.1, sharex=True, sharey="row")
    for column, (title, table) in zip(axes.reshape(shape).T, curves.items(), strict=True):
        column[0].set_title(title)
        for ax, covariate in zip(column, covariates, strict=True):
            for cluster, rows in table[table["covariate"] == covariate].groupby("cluster"):
                values = rows.filter(regex=r"^\d")
                t, colour = values.columns.astype(float).to_numpy(), cluster_colour(cluster)
                low, high = values.quantile([0.025, 0.975]).to_numpy()
                ax.fill_between(t, low, high, color=colour, alpha=0.2, linewidth=0)
                truth = true_curves(t)[cluster - 1, int(covariate[1:]) - 1]
                ax.plot(
                    t, truth, color="black", linewidth=0.8, label="Truth" if cluster == 1 else None
                )
                ax.plot(t, values.mean(), "--", color=colour, label=f"Cluster {cluster}")
    for ax, covariate in zip(axes[:: shape[1]], covariates, strict=True):
        ax.set_ylabel(f"Coefficient of {covariate}")
    figure.supxlabel("Time (share of the period)", fontsize="medium")
    _legend(figure)
    return figure


def _legend(figure: Figure) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    options = {"frameon": False, "columnspacing": 1, "handlelength": 1.5}
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), **options)
