"""The county pipeline, from the files to the map and the contrast, on a simulated stand-in.

The codes and outlines are those of real counties. Every value is simulated, and no county file is
read. In the stand-in, home value has a steeper slope in Georgia than in the other states.
"""

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba
from sklearn.metrics import adjusted_rand_score

from book.analyses import contrasts, county
from fmflcm import FMFLCM, Panel, counties
from fmflcm.counties import _fetch, _prepare, _raw, _sources
from fmflcm.counties._manifest import SOURCES, parse_source
from fmflcm.drawing.style import cluster_colour

HOME, GINI, NOISE = "ACS_MEDIAN_HOME_VALUE", "ACS_GINI_INDEX", "ACS_PCT_BLACK"
POVERTY, TOO_EMPTY, RURALITY = "ACS_PCT_POVERTY", "ACS_PCT_ENGLISH", "AHRF_USDA_RUCC_2013"
STATES = {"01": "AL", "02": "AK", "13": "GA", "46": "SD"}
# The log rate's slopes on home value, per $100,000.
SLOPE, GAP = -0.1, -0.4
ZERO, NO_RATE = "01001", "01003"


def simulate_rows(codes):
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([codes, range(2010, 2019)], names=["fips", "year"])
    rows = rows.to_frame(index=False)

    def lasting(mean, spread):
        levels = np.repeat(rng.uniform(-1, 1, len(codes)), 9)
        return mean + spread * (levels + rng.normal(0, 0.05, len(rows)))

    rows[HOME], rows[GINI] = lasting(150_000, 100_000), lasting(0.45, 0.05)
    rows[NOISE], rows[TOO_EMPTY] = lasting(20, 10), lasting(80, 10)
    # Real covariates overlap, which is what lets KNN recover one from the others.
    rows[POVERTY] = lasting(-70, 4) + 200 * rows[GINI]
    slope = SLOPE + GAP * rows["fips"].str.startswith("13")
    mean = 4 + slope * rows[HOME] / 100_000 + 2 * rows[GINI]
    rows["stroke_rate"] = np.exp(mean + rng.normal(0, 0.03, len(rows)))
    return rows


def write_files(rows, folder):
    """Publishes the rows, with the real files' kinds of fault. Gives the manifest's entries."""
    # As AHRQ does, a rate is filed under the last year of its window.
    rates = rows[["fips", "stroke_rate"]].assign(year=rows["year"] + 1)
    rates.loc[(rows["fips"] == ZERO) & (rows["year"] == 2018), "stroke_rate"] = 0
    rates[rates["fips"] != NO_RATE].to_csv(folder / "rates.csv", index=False)

    survey = rows.drop(columns="stroke_rate").astype({"fips": int})
    survey.loc[rows["year"] == 2013, GINI] = np.nan
    survey.loc[rows["year"] > 2012, TOO_EMPTY] = np.nan
    survey.loc[::50, HOME] = -999
    survey.loc[(survey["fips"] == 46102) & (rows["year"] < 2015), "fips"] = 46113
    survey.assign(FLAT=1).to_csv(folder / "survey.csv", index=False)

    places = rows.query("year == 2014")[["fips", "year"]]
    places["County_Name"], places["State"] = "Simulated", places["fips"].str[:2].map(STATES)
    places[RURALITY], places["population"] = np.resize([1, 5, 9], len(places)), 10_000
    places.to_excel(folder / "places.xlsx", index=False)
    places.to_csv(folder / "people.csv", index=False)
    columns = [HOME, GINI, NOISE, POVERTY, TOO_EMPTY, "FLAT"]
    return {
        "rates.csv": {"year": "year", "year_shift": -1, "columns": ["stroke_rate"]},
        "survey.csv": {"year": "year", "missing": [-999], "columns": columns},
        "places.xlsx": {"columns": [RURALITY]},
        "people.csv": {"year": "year", "columns": ["population"]},
    }


def forget_the_counties():
    for value in [*vars(county).values(), *vars(contrasts).values()]:
        getattr(value, "cache_clear", lambda: None)()


@pytest.fixture(scope="module")
def truth(tmp_path_factory):
    """The simulated rows. Their files stand in for the real ones, and nothing of them is cached."""
    folder, codes = tmp_path_factory.mktemp("stand-in"), counties.county_shapes().index
    rows = simulate_rows(codes[codes.str[:2].isin(STATES)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FMFLCM_DATA", str(folder))
        real = dict(SOURCES)
        SOURCES.clear()
        try:
            for file, entry in write_files(rows, folder).items():
                entry |= {"publisher": "Simulated", "url": "", "fips": "fips"}
                entry["sha256"] = _fetch.checksum(folder / file)
                SOURCES[file] = parse_source(file, entry)
            for module in (_sources, _raw, _prepare):
                patch.setattr(module, "cached", lambda name, build, inputs: build())
            forget_the_counties()
            yield rows.set_index(["fips", "year"])
        finally:
            SOURCES.clear()
            SOURCES.update(real)
            forget_the_counties()


def test_the_filter_drops_the_empty_and_the_constant_covariate(truth):
    dropped = counties.variables().query("dropped != ''")["dropped"]
    assert dropped.to_dict() == {TOO_EMPTY: "over 60% missing", "FLAT": "constant"}


@pytest.mark.parametrize("imputation", ["knn", "interpolate"])
def test_the_rows_are_aligned_complete_and_near_the_truth(truth, imputation):
    rows = counties.analysis_frame(imputation=imputation).set_index(["fips", "year"])
    expected = truth.drop(NO_RATE).drop((ZERO, 2018))
    assert rows.index.equals(expected.index)
    assert set(rows) == {"log_stroke_rate", HOME, GINI, NOISE, POVERTY, RURALITY}
    assert np.allclose(rows["log_stroke_rate"], np.log(expected["stroke_rate"]))
    error = (rows[GINI] - expected[GINI]).xs(2013, level="year")
    assert error.notna().all()
    assert 0 < error.std() < 0.7 * expected[GINI].std()


def test_the_fit_finds_georgia_and_the_map_shows_it(truth):
    columns = {"subject": "fips", "time": "year", "response": "log_stroke_rate"}
    panel = Panel.from_frame(counties.analysis_frame(imputation="interpolate"), **columns)
    result = FMFLCM(2, rho=0.95, smoothness=0.003).fit(panel, seed=0)
    states = counties.county_table()["state"][panel.subjects]
    assert adjusted_rand_score(states == "GA", result.labels) > 0.95
    assert set(result.selected) == {HOME, GINI}

    georgia = result.labels[states == "GA"].mode()[0]
    slopes = 100_000 * result.coefficients(covariates=HOME).groupby("cluster")["estimate"].mean()
    assert slopes[[georgia, 3 - georgia]].tolist() == pytest.approx([SLOPE + GAP, SLOPE], abs=0.03)
    colours = counties.plot_map(result.labels).axes[0].collections[0].get_facecolors()
    painted = np.isclose(colours, to_rgba(cluster_colour(georgia))).all(axis=1)
    assert set(counties.county_shapes().index[painted]) == set(
        states.index[result.labels == georgia]
    )


def test_the_contrast_finds_the_gap_only_where_it_was_planted(truth):
    panel = county.narrow()
    georgia = panel.subjects.str.startswith("13")
    levels = contrasts.county_levels(panel)
    found = contrasts.contrast(levels, georgia)
    assert found["gap"] == pytest.approx(GAP, abs=0.02)
    assert found["gap"] < -10 * found["se"]

    home = truth[HOME].groupby("fips").mean()[panel.subjects].to_numpy() / 100_000
    absent = contrasts.contrast(levels - GAP * georgia * home, georgia)
    assert abs(absent["gap"]) < 4 * absent["se"]


def test_the_export_gives_the_state_but_not_as_a_covariate(truth, tmp_path):
    counties.write_data(tmp_path)
    places = pd.read_csv(tmp_path / "county_table.csv", dtype={"fips": str})
    panel = pd.read_csv(tmp_path / "panel.csv", dtype={"fips": str})
    joined = panel.merge(places, on="fips", how="left", validate="many_to_one")
    assert joined["state"].tolist() == panel["fips"].str[:2].map(STATES).tolist()
    assert list(panel) == list(counties.load_panel())
    assert list(panel.select_dtypes(exclude="number")) == ["fips"]
