"""The figures of the simulation study."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fmflcm._style import cluster_colour, new_figure
from fmflcm.simulation._designs import true_curves

_LINES = ("-", "--", "-.")
_LABELS = {"ari": "ARI", "c": "C", "ic": "IC (of 18)", "mse": "MSE (log scale)"}
_LARGEST_MSE = 10


def plot_truth(designs: tuple[str, ...] = ("authors", "printed")) -> Figure:
    """The true coefficient curves, with a row of panels for each design."""
    figure, axes = new_figure(len(designs), 3, height=2.1 * len(designs) + 0.4, sharey=True)
    t = np.linspace(0, 1, 101)
    for row, design in zip(axes.reshape(-1, 3), designs, strict=True):
        for k, pair in np.ndindex(3, 3):
            curve = true_curves(t, design)[k, 2 * pair]
            row[pair].plot(
                t, curve, _LINES[k], color=cluster_colour(k + 1), label=f"Cluster {k + 1}"
            )
            row[pair].set_title(f"X{2 * pair + 1} and X{2 * pair + 2}", fontsize=10)
        name = "authors'" if design == "authors" else design
        row[0].set_ylabel(f"Coefficient,\n{name} design")
    figure.supxlabel("Time (share of the period)", fontsize=10)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure


def plot_measures(ours: pd.DataFrame, theirs: pd.DataFrame, measures: tuple[str, ...]) -> Figure:
    """Mean measures against p, beside the paper's: a row per method, and a column per measure.

    Both tables have the columns ``method``, ``n``, ``p`` and ``alpha``, and one for each measure.
    """
    methods = ours["method"].unique()
    figure, axes = new_figure(
        len(methods), len(measures), height=1.15 * len(methods) + 1, sharex=True, sharey="col"
    )
    for row, method in zip(axes.reshape(len(methods), -1), methods, strict=True):
        for table, colour, fill in ((theirs, "#999999", "none"), (ours, "#332288", "full")):
            own = (
                table[table["method"] == method].groupby(["n", "alpha", "p"])[list(measures)].mean()
            )
            blocks = own.groupby(["n", "alpha"])
            for place, (_, block) in enumerate(blocks):
                x = 5 * place + np.arange(len(block))
                for ax, measure in zip(row, measures, strict=True):
                    y = block[measure].clip(upper=_LARGEST_MSE if measure == "mse" else None)
                    ax.plot(x, y, "o-", color=colour, fillstyle=fill, markersize=4, linewidth=1)
        row[0].set_ylabel(method)
    for top, bottom, measure in zip(axes, axes[-len(measures) :], measures, strict=False):
        top.set_title(_LABELS[measure], fontsize=10)
        if measure == "mse":
            top.set_yscale("log")
            top.set_yticks([0.01, 0.1, 1, 10], ["0.01", "0.1", "1", "10"])
        names = [f"n {n}\nα {alpha}" for n, alpha in blocks.groups]
        bottom.set_xticks(5 * np.arange(len(names)) + 1.5, names, fontsize=8)
    figure.supxlabel("Scenario: p grows from left to right in each group", fontsize=10)
    keys = [
        Line2D([], [], color="#332288", marker="o", label="Ours"),
        Line2D([], [], color="#999999", marker="o", fillstyle="none", label="The paper"),
    ]
    figure.legend(handles=keys, loc="outside upper center", ncols=2, frameon=False)
    return figure


def plot_estimates(curves: Mapping[str, pd.DataFrame], covariates: tuple[str, ...]) -> Figure:
    """The mean and the middle 95% of estimated curves about the truth, in the authors' design.

    `curves` maps a title to rows of ``simulation_curves.csv``, and gives one column of panels.
    """
    shape = len(covariates), len(curves)
    figure, axes = new_figure(*shape, height=1.7 * shape[0] + 0.9, sharex=True, sharey="row")
    for column, (title, table) in zip(axes.reshape(shape).T, curves.items(), strict=True):
        column[0].set_title(title, fontsize=10)
        for ax, covariate in zip(column, covariates, strict=True):
            for cluster, own in table[table["covariate"] == covariate].groupby("cluster"):
                values = own.filter(regex=r"^\d")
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
    figure.supxlabel("Time (share of the period)", fontsize=10)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return figure
