"""A county map that answers to the pointer, as HTML that needs no network."""

from importlib.resources import files

import numpy as np
import pandas as pd
import shapely
from jinja2 import Environment

from fmflcm.counties._maps import by_county
from fmflcm.counties._shapes import county_names, outlines
from fmflcm.drawing.style import cluster_colour

_WIDTH = 1900


def hover_map(labels: pd.Series, notes: pd.Series) -> str:
    """An HTML fragment with a map of clusters, on which a county can be pointed at or searched.

    The search takes a name, a name and state ("Clarke County, Georgia" or "Clarke GA"), a state
    or a FIPS code. It lists every match, with exact names first.

    Parameters
    ----------
    labels : Series
        Cluster numbers from 1, indexed by FIPS code.
    notes : Series
        The text to show for each county, on the same index. It should begin with its name.
        A county that has no text shows its name.
    """
    shapes = outlines("county")
    places = pd.DataFrame({"cluster": labels, "row": np.arange(len(labels))})
    table = by_county(places, shapes.index)
    texts = notes.reindex(labels.index).fillna("")
    west, south, east, north = shapes.total_bounds
    scale = _WIDTH / (east - west)

    def path(shape: shapely.Geometry) -> str:
        rings = shapely.get_rings(shapely.get_parts(shape.simplify(1 / scale)))
        points = (
            np.rint((shapely.get_coordinates(r) - (west, north)) * (scale, -scale)) for r in rings
        )
        steps = (np.diff(ring[:-1], axis=0, prepend=0).astype(int) for ring in points)
        return "".join(f"M{x} {y}l{' '.join(map(str, np.ravel(rest)))}z" for (x, y), *rest in steps)

    regions = [
        (path(shape), "#d0d0d0", "")
        if np.isnan(cluster)
        else (path(shape), cluster_colour(int(cluster)), texts.iloc[int(row)])
        for shape, (cluster, row) in zip(shapes.geometry, table.to_numpy(float), strict=True)
    ]
    source = files(__package__).joinpath("hover.html").read_text(encoding="utf-8")
    return (
        Environment(autoescape=True)
        .from_string(source)
        .render(
            regions=zip(county_names().loc[shapes.index].itertuples(), regions, strict=True),
            states=[path(shape) for shape in outlines("state").geometry],
            key={cluster: cluster_colour(cluster) for cluster in sorted(set(labels.astype(int)))},
            width=_WIDTH,
            height=round((north - south) * scale),
        )
    )
