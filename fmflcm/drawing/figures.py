"""Charts as a Matplotlib figure."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from fmflcm._messages import InputError
from fmflcm.drawing.marks import Chart, Mark, legend, wrapped
from fmflcm.drawing.style import literal, new_figure


def draw(charts: list[Chart], columns: int = 2) -> Figure:
    """A grid of at most `columns` charts across. A label that a row shares is given once."""
    if not charts:
        raise InputError("There is nothing to plot. Name at least one covariate.")
    columns = min(columns, len(charts))
    rows = -(-len(charts) // columns)
    height = 3.4 if len(charts) == 1 else 0.6 + 2.4 * rows
    figure, axes = new_figure(rows, columns, height=height, width=6 if columns == 1 else 7)
    for place, (ax, chart) in enumerate(zip(axes, charts, strict=False)):
        for mark in chart.marks:
            _add(ax, mark)
        ax.update_datalim([(0, y) for y in chart.y_reach], updatex=False)
        ax.autoscale_view()
        _x_ticks(ax, chart.x_kind, 8 if columns == 1 else 6)
        ax.ticklabel_format(axis="y", useOffset=False)
        if chart.y_ticks:
            ax.set_yticks(list(chart.y_ticks), chart.y_ticks.values())
        ax.set_title(_text(chart.title, 72 // columns), fontsize=10)
        ax.set_xlabel(_text(chart.x_label, 72 // columns))
        if place % columns == 0 or chart.y_label != charts[place - 1].y_label:
            ax.set_ylabel(_text(chart.y_label, 36 if len(charts) == 1 else 30))
    for ax in axes[len(charts) :]:
        ax.remove()
    if keys := [_key(mark) for mark in legend(charts)]:
        if len(charts) < len(axes):
            figure.legend(
                handles=keys, loc="center", bbox_to_anchor=(0.78, 0.55 / rows), frameon=False
            )
        else:
            across = len(keys) if len(keys) <= 4 else 3
            figure.legend(handles=keys, loc="outside upper center", ncols=across, frameon=False)
    return figure


def _add(ax: Axes, mark: Mark) -> None:
    if mark.kind == "area":
        paint = {"facecolors": mark.colour, "alpha": mark.opacity, "linewidths": 0}
        ax.add_collection(PolyCollection(mark.pieces, **paint))  # type: ignore[arg-type]
        return
    for piece in mark.pieces:
        ax.plot(*np.transpose(piece), **_style(mark))


def _key(mark: Mark) -> Line2D | Patch:
    if mark.kind == "area":
        return Patch(color=mark.colour, label=mark.label)
    return Line2D([], [], **_style(mark))


def _style(mark: Mark) -> dict[str, Any]:
    style = {"color": mark.colour, "alpha": mark.opacity, "label": mark.label or None}
    if mark.kind in ("line", "guide"):
        return style | {"linewidth": mark.size, "linestyle": (0, mark.dashes or None)}
    hollow = {"fillstyle": "none"} if mark.kind == "ring" else {"markeredgewidth": 0}
    return style | hollow | {"marker": "o", "markersize": mark.size, "linestyle": ""}


def _x_ticks(ax: Axes, kind: str, most: int) -> None:
    if kind == "date":
        ax.xaxis_date()
        locator = AutoDateLocator(minticks=2, maxticks=most)
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    else:
        ticks = MaxNLocator(most, integer=kind == "whole", steps=[1, 2, 5, 10], min_n_ticks=1)
        ax.xaxis.set_major_locator(ticks)
        ax.ticklabel_format(axis="x", useOffset=False)


def _text(text: str, width: int) -> str:
    return literal("\n".join(wrapped(text, width)))
