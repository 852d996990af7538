"""The real county panel. The data chapters check it against AHRQ's codebooks and the authors."""

import re

import pandas as pd
import pytest

from fmflcm import FMFLCMWarning, InputError, counties
from fmflcm.counties import _codebook, _raw, _workbooks
from fmflcm.counties._fetch import location
from fmflcm.counties._manifest import MANIFEST, SOURCES, with_role

pytestmark = pytest.mark.counties


@pytest.fixture(scope="module")
def raw():
    return counties.load_raw().set_index(["fips", "year"])


def test_one_row_for_each_county_and_year(raw):
    expected = pd.MultiIndex.from_product([counties.county_shapes().index, range(2010, 2019)])
    assert raw.index.equals(expected)
    assert raw["stroke_rate"].isna().sum() == 87
    assert counties.analysis_frame()["fips"].nunique() == 3139


@pytest.mark.parametrize(
    ("year", "name", "value"),
    [
        (2010, "stroke_rate", 92.3),
        (2010, "ACS_GINI_INDEX", 0.405),
        (2012, "ACS_GINI_INDEX", 0.4122),
        (2010, "ACS_PCT_LT_HS", 14.7),
        (2010, "ACS_PCT_HU_MOBILE_HOME", 21.439851),
        (2014, "ACS_PCT_HU_MOBILE_HOME", 19.6),
        (2017, "CDC_OPIOID_RX_RATE", 106.6),
        (2018, "AHRF_USDA_RUCC_2013", 2),
        (2010, "ACS_PCT_BACHELOR_DGR", 14.7),
        (2015, "ACS_PCT_BACHELOR_DGR", 100 * 4897 / 36319),
        (2013, "ACS_PCT_NATURE", 1.4),
        (2016, "ACS_PCT_NATURE", 100 * 294 / 24262),
        (2018, "ACS_PCT_NATURE", 0.9),
    ],
)
def test_autauga_county_has_the_values_in_the_files(raw, year, name, value):
    assert raw.loc[("01001", year), name] == pytest.approx(value)


@pytest.mark.parametrize(
    ("name", "years"),
    [
        ("ACS_PCT_BACHELOR_DGR", range(2010, 2019)),
        ("ACS_PCT_NATURE", [2011, 2012, 2013, 2016, 2017, 2018]),
        ("ACS_PCT_ENGLISH", [2010, 2011, 2012, 2013, 2017]),
        ("ACS_PCT_HU_MOBILE_HOME", [2010, 2012, 2014, 2016, 2017, 2018]),
    ],
)
def test_a_series_pieced_from_many_files_shows_no_seam(raw, name, years):
    table = raw[name].unstack("year").dropna(axis=1, how="all")
    assert list(table) == list(years)
    assert table.count().min() >= 3140
    assert table.mean().diff().abs().max() < 0.3
    assert table.corrwith(table.shift(axis=1)).min() > 0.95


def test_a_disguised_gap_is_missing_in_its_own_year_only(raw):
    assert raw.loc["35039", "ACS_PCT_NATURE"][[2013, 2018]].isna().tolist() == [False, True]


def test_yearly_population_agrees_with_the_survey():
    yearly, survey = counties.yearly_population(), counties.county_table()["population"]
    assert yearly.index.equals(survey.index)
    assert list(yearly) == list(range(2010, 2019))
    assert yearly.loc["01001", 2018] == 55533
    ratio = yearly.loc[:, :2014].mean(axis=1) / survey
    assert ratio.between(0.95, 1.05).mean() > 0.98
    assert ratio[["02261", "51019", "46102"]].tolist() == pytest.approx([1, 1, 1], abs=0.02)


@pytest.fixture
def folder_without(tmp_path, monkeypatch):
    """A data folder that lacks the files whose names match. What is built from it is not kept."""

    def make(pattern):
        for source in SOURCES.values():
            if not re.search(pattern, source.file):
                (tmp_path / source.file).symlink_to(location(source))
        monkeypatch.setenv("FMFLCM_DATA", str(tmp_path))
        monkeypatch.setattr(_raw, "cached", lambda name, build, inputs: build())

    return make


def test_lost_files_are_named_once_and_recorded(raw, folder_without):
    lost = ["acs_home_value.csv", "acs_gini_2014.csv"]
    folder_without("home_value|gini_2014")
    with pytest.warns(FMFLCMWarning) as caught:
        rows, table = counties.analysis_frame(imputation="mean"), counties.variables()
    assert len(caught) == 1
    assert rows.attrs["missing_sources"] == lost
    for file in lost:
        assert file in str(caught[0].message)
        assert file in rows.attrs["notes"][0]
    assert len(rows) == (raw["stroke_rate"] > 0).sum()
    assert "ACS_MEDIAN_HOME_VALUE" not in rows
    assert table.loc["ACS_GINI_INDEX", ["years", "missing_files"]].tolist() == [6, lost[1]]


def test_the_two_essential_files_are_enough(raw, folder_without):
    folder_without("^(?!ahrq_health|usda_rucc)")
    assert counties.available()
    assert not counties.available(complete=True)
    with pytest.warns(FMFLCMWarning, match="Going on without"):
        assert counties.analysis_frame(imputation="mean").shape[1] == 4
        assert counties.variables().index.equals(raw.columns)
        assert counties.county_table()["population"].isna().all()
        assert counties.codebook_check().empty
    with pytest.raises(InputError, match=r"cdc_atlas_counties\.csv is needed"):
        counties.authors_fit()


def test_every_categorical_column_of_the_codebook_is_handled():
    summary = pd.concat(_codebook._sheet(book, "County Summary") for book in with_role("codebook"))
    has_levels = summary["Category Value"].fillna("").str.strip() != ""
    coded = {name for name in summary.index[has_levels] if not _workbooks._LEFT_OUT.fullmatch(name)}
    ordered_or_binary = "AHRF_USDA_RUCC|.*_POV_USDA|CEN_AIAN_NH_IND|HRSA_MUA_COUNTY"
    unordered = {name for name in coded if not re.match(ordered_or_binary, name)}
    assert "AHRF_HPSA_PRIM" in unordered
    assert unordered <= set(MANIFEST["codes"])


def test_renamed_counties_have_one_unbroken_series(raw):
    assert raw.loc[["46102", "02158"], "ACS_PCT_HU_NO_VEH"].notna().all()


def test_no_missing_code_survives(raw):
    assert raw.min().min() >= 0
    assert raw.filter(like="_PCT_").max().max() <= 100


def test_imputation_fills_gaps_and_changes_only_declared_breaks(raw):
    panel = counties.load_panel(tails="none").set_index(["fips", "year"])
    given = raw[panel.columns]
    changed = (given.notna() & (given != panel)).any()
    assert set(changed.index[changed]) == set(MANIFEST["breaks"]).intersection(panel)
    assert panel.drop(columns="stroke_rate").notna().all(axis=None)
    assert panel["stroke_rate"].equals(raw["stroke_rate"])


def test_every_covariate_is_described(raw):
    table = counties.variables()
    assert table.index.equals(raw.columns)
    assert table["domain"].drop("stroke_rate").nunique() == 5
    assert not table["unit"].isin(["unknown", "see label"]).any()
    assert not table["label"].duplicated().any()


def test_every_health_outcome_in_the_codebook_is_left_out(raw):
    sheet = _codebook._sheet(with_role("codebook")[-1], "All CLH Variables")
    outcomes = set(sheet.index[sheet["Topic"] == "Health outcomes"])
    left_out = {name for name in sheet.index if _workbooks._LEFT_OUT.fullmatch(name)}
    assert len(outcomes) > 50
    assert outcomes - left_out == set()
    assert not outcomes.intersection(raw)
    others = sheet.loc[sorted(left_out - outcomes)]
    others = others[~others["Domain"].isin(["6. Geography", "Identifier"])]
    assert others["Variable Label"].str.contains("death").all()


def test_county_table():
    table = counties.county_table()
    assert table.loc["01001"].tolist() == ["Autauga County", "AL", True, 55136, True]
    assert table.loc["46102", ["name", "metropolitan"]].tolist() == ["Oglala Lakota County", False]
    assert table.notna().all(axis=None)


def test_authors_fit():
    fit = counties.authors_fit()
    assert fit.labels.value_counts(normalize=True).round(2).to_dict() == {1: 0.7, 2: 0.3}
    assert fit.variances.round(4).to_dict() == {1: 0.0105, 2: 0.0522}
    assert counties.county_table().index.isin(fit.labels.index).all()
    assert fit.curves.index[[0, -1]].tolist() == [2009, 2018]
    assert [fit.curves[k].shape for k in (1, 2)] == [(100, 16), (100, 12)]
