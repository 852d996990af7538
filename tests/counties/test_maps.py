"""County codes, outlines and plots. None of this needs the county data."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex, to_rgb
from matplotlib.path import Path

from fmflcm import FMFLCMWarning, InputError, counties
from fmflcm.counties._shapes import _read, _shapefile, outlines
from fmflcm.drawing.style import cluster_colour


def colour_of(figure, fips, panel=0):
    point = counties.county_shapes().geometry[fips].representative_point().coords[0]
    layer = figure.axes[panel].collections[0]
    (colour,) = [
        colour
        for path, colour in zip(layer.get_paths(), layer.get_facecolors(), strict=True)
        if any(Path(ring).contains_point(point) for ring in path.to_polygons())
    ]
    return to_hex(colour).upper()


def test_shapes_are_equal_area_and_the_insets_stand_clear():
    shapes = counties.county_shapes()
    state = shapes.index.str[:2]
    square_km = shapes.area.groupby(state).sum() / 1e6
    assert len(shapes) == 3142
    # Wyoming and Colorado, and Alaska's land, as the Census Bureau measures them.
    assert square_km[["56", "08"]].tolist() == pytest.approx([253_335, 269_601], rel=0.005)
    assert square_km["02"] / 0.35**2 == pytest.approx(1_477_953, rel=0.04)
    for inset in ("02", "15"):
        box = shapes[state == inset].envelope.union_all().convex_hull
        assert not shapes[state != inset].intersects(box).any()


def test_clusters_take_their_colours_in_any_spelling_and_retired_codes_are_mapped():
    labels = pd.Series([1, 2, 3, 2, 1, 4], index=[1001, "01003", 6037.0, "46113", 51019, 51515])
    with pytest.warns(FMFLCMWarning, match="not drawn: 51515"):
        figure = counties.plot_map(labels)
    for fips, cluster in {"01001": 1, "01003": 2, "06037": 3, "46102": 2, "51019": 1}.items():
        assert colour_of(figure, fips) == cluster_colour(cluster)
    assert colour_of(figure, "48201") == "#D0D0D0"
    texts = [text.get_text() for text in figure.legends[0].get_texts()]
    assert texts == ["Cluster 1", "Cluster 2", "Cluster 3", "No value"]


def test_several_maps_share_one_scale():
    table = pd.DataFrame({"a": [1.0, 2.0], "b": [2.0, 9.0]}, index=["01001", "01003"])
    figure = counties.plot_map(table, label="Cost ($)", limits=(1, 5))
    assert colour_of(figure, "01003", 0) == colour_of(figure, "01001", 1)
    assert colour_of(figure, "01001", 0) != colour_of(figure, "01001", 1)
    assert figure.axes[-1].get_xlim() == (1, 5)


def test_signed_values_diverge_from_white_at_zero():
    figure = counties.plot_map(pd.Series({"01001": -1.0, "01003": 0.0, "01005": 3.0}))
    low, zero, high = (to_rgb(colour_of(figure, fips)) for fips in ("01001", "01003", "01005"))
    assert figure.axes[-1].get_xlim() == (-3, 3)
    assert low[2] > low[0] and min(zero) > 0.95 and high[0] > high[2]


def test_areas_newer_than_the_map_are_listed():
    regions = list(range(9110, 9200, 10))
    labels = pd.Series(1, index=[*regions, 2063, 2066, 25001])
    assert counties.looks_like_counties(labels.index)
    with pytest.warns(FMFLCMWarning, match="not drawn: 9110, .*9190, 2063, 2066.*Connecticut"):
        assert colour_of(counties.plot_map(labels), "25001") == cluster_colour(1)
    with pytest.raises(InputError, match=r"has an outline: 9110, .*Connecticut"):
        counties.plot_map(labels[regions])


def test_neighbours_are_libpysals_queen_contiguity(tmp_path, monkeypatch):
    from libpysal.graph import Graph

    monkeypatch.setenv("FMFLCM_DATA", str(tmp_path))
    table = counties.neighbours()
    assert list(table) == ["subject", "neighbour"]
    pairs = set(table.itertuples(index=False, name=None))
    links = Graph.build_contiguity(_read(_shapefile("county")), rook=False).adjacency
    assert pairs == set(links.index[links > 0])
    assert len(pairs) == len(table)
    assert ("04001", "08083") in pairs  # They meet only at the Four Corners.


def test_recognising_counties_is_light():
    script = (
        "import sys; from fmflcm import counties; assert counties.looks_like_counties([1001]);"
        "assert not {'geopandas', 'requests', 'matplotlib', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, 2], {}, "pandas Series"),
        (pd.Series([1, 2]), {}, "no county FIPS"),
        (pd.Series([1, 2], index=[1001, "01001"]), {}, "'01001' repeat"),
        (pd.Series(["a"], index=[1001]), {}, "Only numbers"),
        (pd.Series([np.nan], index=[1001]), {}, "nothing to map"),
        (pd.Series([0], index=[1001]), {"clusters": True}, "numbered 1, 2, 3"),
        (pd.Series([0.5], index=[1001]), {"limits": (2, 1)}, "Swap"),
    ],
)
def test_bad_values_are_named(values, options, message):
    with pytest.raises(InputError, match=message):
        counties.plot_map(values, **options)


def test_without_geopandas_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(InputError, match=r'install .*"\.\[maps\]"'):
        outlines.__wrapped__("county")


def test_every_states_codes_look_like_counties():
    codes = counties.county_shapes().index.to_series()
    for _, state in codes.groupby(codes.str[:2]):
        assert counties.looks_like_counties(state.astype(int))


@pytest.mark.parametrize(
    "codes",
    [[], ["a", "b"], range(1, 181), range(1001, 1200), range(10001, 10100), range(2001, 2100)],
)
def test_other_codes_do_not(codes):
    assert not counties.looks_like_counties(codes)


def test_a_heat_map_names_each_block_once():
    names = pd.Index(["a", "a", "a", "b"], name="Domain")
    ax = counties.plot_matrix(pd.DataFrame(np.eye(4), names, names), label="r").axes[0]
    assert {t.get_text(): t.get_position()[1] for t in ax.get_yticklabels()} == {"a": 1, "b": 3}


def test_of_many_curves_only_the_highlighted_are_named():
    table = pd.DataFrame(np.ones((3, 6)), index=[2010, 2011, 2012], columns=list("abcdef"))
    ax = counties.plot_curves(table, label="y", highlight=["c"]).axes[0]
    assert len(ax.lines) == 6
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["c"]


def test_the_hover_map_ties_each_note_to_its_county_as_text():
    labels = pd.Series({"01001": 1, "06037": 2})
    notes = pd.Series({"06037": "<b>Los Angeles</b>", "01001": "Autauga"})
    page = counties.hover_map(labels, notes)
    assert f'fill="{cluster_colour(1)}"><title>Autauga</title>' in page
    assert f'fill="{cluster_colour(2)}"><title>&lt;b&gt;Los Angeles&lt;/b&gt;</title>' in page
    assert page.count(". No value</title>") == len(counties.county_shapes()) - 2
    assert "http" not in page
    assert 'data-place="13059|Clarke|County|GA|Georgia"' in page


def test_the_hover_map_names_the_areas_that_have_no_note():
    page = counties.hover_map(pd.Series({"29510": 1}), pd.Series({"01001": "Autauga"}))
    assert f'fill="{cluster_colour(1)}"><title>St. Louis city, MO. No value</title>' in page
    assert "<title>Kusilvak Census Area, AK. No value</title>" in page
    assert "<title>District of Columbia, DC. No value</title>" in page
