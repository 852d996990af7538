"""County and state outlines, in equal-area projections with Alaska and Hawaii inset."""

from functools import cache
from importlib.metadata import version
from importlib.resources import files
from importlib.util import find_spec
from typing import Any

import pandas as pd

from fmflcm._messages import InputError, install_advice
from fmflcm.counties._cache import cached
from fmflcm.counties._fips import in_states

_MAINLAND = "EPSG:5070"
# State code: its own Albers projection, its scale, and where its lower left corner goes, in metres.
_INSETS = {
    "02": ("EPSG:3338", 0.35, (-2_500_000, 150_000)),
    "15": ("ESRI:102007", 1.0, (-1_100_000, 200_000)),
}
_TOLERANCE_METRES = 1_500
# The Census Bureau's codes for the kinds of area.
_KINDS = {
    "03": "City and Borough",
    "04": "Borough",
    "05": "Census Area",
    "06": "County",
    "12": "Municipality",
    "15": "Parish",
    "25": "city",
}


def county_shapes() -> Any:
    """The Census Bureau's 2016 outlines of the counties of the 50 states and DC.

    Returns
    -------
    GeoDataFrame
        Indexed by `fips`, in metres, simplified for maps of the whole country. The mainland,
        Alaska and Hawaii each have an Albers equal-area projection. The last two are moved to the
        lower left and Alaska is shrunk to 35%, so the frame has no coordinate system, and is for
        drawing rather than for measuring distances or finding `neighbours`.
    """
    return outlines("county").copy()


def neighbours() -> pd.DataFrame:
    """The pairs of counties whose borders touch, if only at a corner (queen contiguity).

    It needs the `maps` extra, but none of the county files.

    Returns
    -------
    DataFrame
        `subject` and `neighbour`, as five-digit codes of 2016, with each pair in both directions.
        An island county, such as Nantucket or any of Hawaii's with no land border, has no row.
    """
    path = _shapefile("county")

    def touching() -> pd.DataFrame:
        # The outlines as published: simplifying them would open gaps between neighbours.
        shapes = _read(path)
        one, other = shapes.sindex.query(shapes, predicate="intersects")
        pairs = pd.DataFrame({"subject": shapes.index[one], "neighbour": shapes.index[other]})
        return pairs[one != other].sort_values(["subject", "neighbour"], ignore_index=True)

    return cached("neighbours", touching, version("plotly-geo"))


@cache
def outlines(level: str) -> Any:
    """The arranged outlines of each "county" or "state"."""
    path = _shapefile(level)
    import geopandas

    # Projecting and simplifying take seconds, so the result is kept on disk.
    table = cached(f"{level}-outlines", lambda: _arranged(path), version("plotly-geo"))
    return geopandas.GeoSeries.from_wkb(table["geometry"]).to_frame("geometry")


def _arranged(path: str) -> pd.DataFrame:
    """A shapefile's outlines, projected, inset and simplified, in well-known binary."""
    shapes = _read(path)
    state = shapes.index.str[:2]
    parts = [shapes[~state.isin(_INSETS)].to_crs(_MAINLAND)]
    for code, (projection, scale, (left, bottom)) in _INSETS.items():
        part = shapes[state == code]
        if code == "15":
            # Honolulu County's uninhabited north-western atolls would stretch the inset fourfold.
            part = part.clip((-161, 18, -154, 23))
        part = part.to_crs(projection).scale(scale, scale, origin=(0, 0))
        x, y = part.total_bounds[:2]
        parts.append(part.translate(left - x, bottom - y))
    shapes = pd.concat([part.set_crs(None, allow_override=True) for part in parts]).sort_index()
    return shapes.simplify(_TOLERANCE_METRES).to_wkb().rename_axis("fips").to_frame("geometry")


def county_names() -> pd.DataFrame:
    """Each outline's `name`, `kind`, `state` and `state_name`: Clarke, County, GA and Georgia."""
    paths = _shapefile("county"), _shapefile("state")
    import geopandas

    counties, states = (
        geopandas.read_file(path, ignore_geometry=True, encoding="utf-8").set_index("GEOID")
        for path in paths
    )
    return pd.DataFrame(
        {
            "name": counties["NAME"],
            "kind": counties["LSAD"].map(_KINDS).fillna(""),
            "state": counties["STATEFP"].map(states["STUSPS"]),
            "state_name": counties["STATEFP"].map(states["NAME"]),
        }
    )


def _shapefile(level: str) -> str:
    if not (find_spec("geopandas") and find_spec("_plotly_geo")):
        raise InputError(f"County outlines need the maps extra. {install_advice('maps')}")
    return str(files("_plotly_geo") / "package_data" / f"cb_2016_us_{level}_500k.shp")


def _read(path: str) -> Any:
    """The outlines within the 50 states and DC, in degrees, indexed by their codes."""
    import geopandas

    table = geopandas.read_file(path, columns=["GEOID"], encoding="utf-8")
    shapes = table.set_index("GEOID").geometry.set_crs("EPSG:4269").sort_index()
    return shapes[in_states(shapes.index.to_series().str.ljust(5, "1"))]
