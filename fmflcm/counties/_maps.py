"""Maps of county values."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection
from matplotlib.colors import Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.path import Path

from fmflcm._messages import FMFLCMWarning, InputError, listed
from fmflcm.counties._fips import MERGED, RENAMED, as_fips, looks_like_counties
from fmflcm.counties._plots import FONT_SIZE
from fmflcm.counties._shapes import outlines
from fmflcm.drawing.style import cluster_colour, literal, new_figure

_NO_DATA = "#d0d0d0"
_MOST_CLUSTERS = 20


def plot_map(
    values: pd.Series | pd.DataFrame,
    *,
    label: str | None = None,
    clusters: bool | None = None,
    limits: tuple[float, float] | None = None,
    columns: int = 2,
) -> Figure:
    """An equal-area map of the counties, with Alaska (reduced) and Hawaii inset.

    Parameters
    ----------
    values : Series or DataFrame
        Indexed by FIPS code in any spelling. A retired code stands for its successor unless that
        has a value too. A warning lists the codes that are not drawn, and counties with no value
        are grey. A DataFrame gives one map per column, on a common scale.
    label : str, optional
        The quantity and its unit, for the colour bar or the legend.
    clusters : bool, optional
        Whether the values are cluster numbers. By default, integers from 1 to at most 20 are.
    limits : (low, high), optional
        The ends of the colour scale; by default, those of the values. If they lie on both sides of
        zero, as with residuals, the scale is symmetric, from blue through white to red.
    columns : int
        Maps per row.
    """
    shapes = outlines("county")
    table = by_county(values, shapes.index)
    numbers = table.to_numpy(float, na_value=np.nan)
    seen = np.unique(numbers[np.isfinite(numbers)])
    if not len(seen):
        raise InputError("There is nothing to map: every value is missing.")
    if clusters is None:
        whole = all(dtype.kind in "iu" for dtype in pd.DataFrame(values).dtypes)
        clusters = whole and seen[0] >= 1 and seen[-1] <= _MOST_CLUSTERS
    if clusters and (seen[0] < 1 or (seen % 1).any()):
        raise InputError(
            "Clusters are numbered 1, 2, 3 and so on. Renumber, or set clusters=False."
        )

    columns = min(columns, table.shape[1])
    rows = -(-table.shape[1] // columns)
    figure, axes = new_figure(rows, columns, height=rows * (4.5 / columns + 0.2) + 0.5)
    colours = np.full((*numbers.shape, 4), to_rgba(_NO_DATA))
    keys = [] if np.isfinite(numbers).all() else [Patch(color=_NO_DATA, label="No value")]
    if clusters:
        for cluster in seen[::-1].astype(int):
            colours[numbers == cluster] = to_rgba(cluster_colour(cluster))
            keys.insert(0, Patch(color=cluster_colour(cluster), label=f"Cluster {cluster}"))
        title = literal(label) if label else None
        figure.legend(handles=keys, loc="outside lower center", ncols=5, frameon=False, title=title)
    else:
        scale, extend = _colour_scale(seen, limits)
        colours[np.isfinite(numbers)] = scale.to_rgba(numbers[np.isfinite(numbers)])
        name = label or (values.name if isinstance(values, pd.Series) else None) or ""
        text = literal(name) + (" (grey: no value)" if keys else "")
        bar = figure.colorbar(
            scale, ax=list(axes), location="bottom", shrink=0.6, aspect=30, pad=0.02, extend=extend
        )
        bar.set_label(text, fontsize=FONT_SIZE, wrap=True)
        bar.ax.tick_params(labelsize=FONT_SIZE)
    for ax in axes:
        ax.set_axis_off()
    for index, (ax, name) in enumerate(zip(axes, table, strict=False)):
        # Edges in the fill's colour close the slivers between simplified neighbours.
        fill = colours[:, index]
        ax.add_collection(PathCollection(_paths("county"), fc=fill, ec=fill, lw=0.2))
        ax.add_collection(
            PathCollection(_paths("state"), fc="none", ec="#333333", lw=0.4 / columns)
        )
        ax.set_aspect("equal")
        ax.margins(0.01)
        if isinstance(values, pd.DataFrame):
            ax.set_title(literal(name), fontsize=FONT_SIZE - max(columns - 2, 0))
    return figure


def by_county(values: pd.Series | pd.DataFrame, counties: pd.Index) -> pd.DataFrame:
    """The values in the order of `counties`."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        raise InputError("Give the values to map as a pandas Series indexed by FIPS code.")
    table = pd.DataFrame(values)
    if any(dtype.kind not in "biuf" for dtype in table.dtypes):
        raise InputError("Only numbers can be mapped. Number the categories from 1.")
    fips = as_fips(table.index)
    successors = fips.replace(RENAMED | MERGED)
    fips = fips.where(successors.isin(fips), successors)
    if (twice := fips.notna() & fips.duplicated()).any():
        raise InputError(
            f"The counties {listed(fips[twice].unique())} repeat. Give one value each."
        )
    drawn = fips.isin(counties).to_numpy()
    absent = listed(table.index[~drawn], 100, quote=False)
    limit = (
        "The map has the counties of the 50 states and DC as they were in 2016, so it lacks the "
        "territories and newer areas, such as Connecticut's planning regions."
    )
    if not drawn.any() and looks_like_counties(table.index):
        raise InputError(f"None of these codes has an outline: {absent}. {limit}")
    if not drawn.any():
        raise InputError(
            f"The index holds no county FIPS codes, such as 01001, but {listed(table.index, 3)}. "
            "Index the values by county."
        )
    if not drawn.all():
        warnings.warn(
            f"These codes have no outline, and are not drawn: {absent}. {limit}",
            FMFLCMWarning,
            stacklevel=3,
        )
    return table[drawn].set_axis(fips[drawn]).reindex(counties)


@cache
def _paths(level: str) -> list[Path]:
    """One path for each "county" or "state". GeoPandas would build a patch for every map anew."""
    shapes = outlines(level).geometry.normalize()  # A hole then runs against its outer ring.
    import shapely

    parts, shape_of_part = shapely.get_parts(shapes.to_numpy(), return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    points, ring_of_point = shapely.get_coordinates(rings, return_index=True)
    begins_a_ring = np.diff(ring_of_point, prepend=-1) > 0
    codes = np.where(begins_a_ring, Path.MOVETO, Path.LINETO)
    edges = np.flatnonzero(np.diff(shape_of_part[part_of_ring][ring_of_point])) + 1
    return list(map(Path, np.split(points, edges), np.split(codes, edges)))


def _colour_scale(
    seen: np.ndarray, limits: tuple[float, float] | None
) -> tuple[ScalarMappable, str]:
    """The scale for the sorted values `seen`, and the ends of it that they pass."""
    low, high = limits or (seen[0], seen[-1])
    if low > high:
        raise InputError(f"limits is (low, high), but {low} is above {high}. Swap them.")
    if diverges := low < 0 < high:
        low, high = -max(-low, high), max(-low, high)
    extend = ("neither", "min", "max", "both")[int(seen[0] < low) + 2 * int(seen[-1] > high)]
    return ScalarMappable(Normalize(low, high), "RdBu_r" if diverges else "viridis"), extend
