"""Pictures of tables: a heat map, and curves over the years."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fmflcm._messages import find_name
from fmflcm.drawing.style import literal, new_figure

# Not the clusters' colours, which mean a cluster wherever they appear.
_LINES = (("#332288", "o"), ("#AA3377", "s"), ("#117733", "^"), ("#997700", "D"))
# In points: large enough to read when the figure shrinks to the width of a phone.
FONT_SIZE = 13


def plot_matrix(
    table: pd.DataFrame, *, label: str, limits: tuple[float, float] | None = None
) -> Figure:
    """A heat map of a table, whose axes are titled by the names of its index and columns.

    Neighbouring rows or columns with the same name form a block that is named once. `label` names
    the values. The colours diverge from zero if `limits` lie on both sides of it.
    """
    values = table.to_numpy(float)
    low, high = limits or (np.nanmin(values), np.nanmax(values))
    figure, (ax,) = new_figure(height=min(6.4, 1.4 + 0.35 * len(table)))
    colours = "RdBu_r" if low < 0 < high else "Purples"
    image = ax.imshow(values, colours, vmin=low, vmax=high, aspect="auto", interpolation="nearest")
    for axis, names, rule in (
        (ax.xaxis, table.columns, ax.axvline),
        (ax.yaxis, table.index, ax.axhline),
    ):
        starts = np.flatnonzero([True, *(names[1:] != names[:-1])])
        ends = np.append(starts[1:], len(names))
        axis.set_ticks((starts + ends - 1) / 2, map(literal, names[starts]), fontsize=FONT_SIZE)
        axis.set_label_text(literal(names.name or ""), fontsize=FONT_SIZE)
        for start in starts[1:] if len(starts) < len(names) else []:
            rule(start - 0.5, color="black", linewidth=0.5)
    if max(len(str(name)) for name in table.columns) * table.columns.nunique() > 24:
        ax.tick_params("x", labelrotation=90)
    bar = figure.colorbar(image, ax=ax, shrink=0.8)
    bar.set_label(literal(label), fontsize=FONT_SIZE)
    bar.ax.tick_params(labelsize=FONT_SIZE)
    return figure


def plot_curves(
    tables: pd.DataFrame | Mapping[str, pd.DataFrame],
    *,
    label: str,
    highlight: Sequence[Hashable] = (),
) -> Figure:
    """A curve for each column of a table that is indexed by year.

    A mapping from titles to tables gives a panel for each, on a common scale. `label` names the
    values. Up to four curves are coloured and named; of more, only those in `highlight` are.
    """
    panels = {"": tables} if isinstance(tables, pd.DataFrame) else tables
    for name in highlight:
        find_name(name, [column for table in panels.values() for column in table], "highlight")
    figure, axes = new_figure(1, len(panels), height=3.8, sharey=True)
    for ax, (title, table) in zip(axes, panels.items(), strict=True):
        named = [name for name in table if table.shape[1] <= len(_LINES) or name in highlight]
        for name in table.columns.difference(named, sort=False):
            ax.plot(table[name], color="#bbbbbb", linewidth=0.7)
        for index, name in enumerate(named):
            colour, marker = _LINES[index % len(_LINES)]
            ax.plot(table[name], color=colour, marker=marker, markersize=4, label=literal(name))
        if table.min().min() < 0 < table.max().max():
            ax.axhline(0, color="black", linewidth=0.6, linestyle=":")
        ax.set_title(literal(title), fontsize=FONT_SIZE)
        ax.set_xlabel("Year", fontsize=FONT_SIZE)
        ax.tick_params(labelsize=FONT_SIZE)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        # A narrow or crowded panel has no room for its legend.
        if named and (len(panels) > 1 or len(named) > 3):
            below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.22), "ncols": 2}
            ax.legend(frameon=False, fontsize=FONT_SIZE, columnspacing=1, **below)
        elif named:
            ax.legend(frameon=False, fontsize=FONT_SIZE)
    axes[0].set_ylabel(literal(label), fontsize=FONT_SIZE)
    return figure
