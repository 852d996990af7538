"""AHRQ's own workbooks, written small to the layouts of its three releases.

They also drive the filter, the imputations and the tails, which so need no download.
"""

import numpy as np
import pandas as pd
import pytest

from fmflcm import FMFLCMWarning, InputError, counties

RATE = "CDCA_STROKE_DTH_RATE_ABOVE35"
CODES = [f"01{county:03}" for county in range(1, 16, 2)]
NAMES = {
    "beta": "county_{}.XLSX",
    "1.0": "SDOH_{}_COUNTY_1_0.xlsx",
    "2.0": "clh_{}_county_2_0.xlsx",
}


def sheet(year):
    codes = [*CODES, "46113" if year < 2015 else "46102", "51515", "72001"]
    place = np.arange(len(codes), dtype=float)
    return pd.DataFrame(
        {
            "YEAR": year,
            "COUNTYFIPS": codes,
            "STATEFIPS": [code[:2] for code in codes],
            "STATE": "A state",
            "COUNTY": "A county",
            "TERRITORY": 0,
            "ACS_PCT_API_LANG": 10 * place + (year - 2009),
            "ACS_GINI_INDEX": 0.4 + place / 100,
            "AHRF_HPSA_PRIM": [str(int(i) % 3) for i in place],
            "CAF_ADJ_COUNTY_1": codes[::-1],
            "CDCW_DRUG_DTH_RATE": place,
            RATE: year - 1950 + place,
        }
    )


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes a folder of workbooks, each passed through `edit(table, year)`."""
    monkeypatch.setattr("fmflcm.counties._fetch.user_cache_path", lambda name: tmp_path / "cache")
    monkeypatch.delenv("FMFLCM_DATA", raising=False)
    monkeypatch.setenv("FMFLCM_OFFLINE", "1")
    folder = tmp_path / "workbooks"
    folder.mkdir()

    def write(edit=lambda table, year: table, release="2.0", years=range(2009, 2020)):
        for year in years:
            table = edit(sheet(year), year)
            path = folder / NAMES[release].format(year)
            with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
                if release == "beta":
                    table["FIPSCODE"] = table.pop("COUNTYFIPS").astype(int)
                else:
                    pd.DataFrame({"Notes": ["Not the data"]}).to_excel(book, sheet_name="Layout")
                table.to_excel(book, sheet_name="a" if release == "beta" else "Data", index=False)
        return folder

    return write


def of(panel, fips, name):
    return panel[panel["fips"] == fips][name].tolist()


@pytest.mark.parametrize("release", NAMES)
def test_each_release_gives_its_determinants_from_2009(write, release):
    raw = counties.load_raw(write(release=release))
    covariates = ["ACS_GINI_INDEX", "ACS_PCT_API_LANG", "AHRF_HPSA_PRIM"]
    assert list(raw) == ["fips", "year", "stroke_rate", *covariates]
    assert raw["fips"].unique().tolist() == [*CODES, "46102"]
    assert of(raw, "46102", "year") == list(range(2009, 2019))
    assert of(raw, "46102", "ACS_PCT_API_LANG") == list(range(80, 90))
    assert of(raw, "01001", "stroke_rate") == list(range(60, 70))


@pytest.mark.parametrize(("release", "from_workbooks"), [("beta", 0), ("2.0", 9)])
def test_our_source_supplies_the_outcome_that_workbooks_lack(
    write, monkeypatch, release, from_workbooks
):
    ours = pd.DataFrame({"fips": "01001", "year": range(2008, 2020), "stroke_rate": range(12)})
    monkeypatch.setattr("fmflcm.counties._raw.read_source", lambda source: ours)
    unwanted = [] if from_workbooks else [RATE]
    folder = write(lambda table, year: table.drop(columns=unwanted), release, range(2009, 2019))
    expected = [*range(60, 60 + from_workbooks), *range(1 + from_workbooks, 11)]
    assert of(counties.load_raw(folder), "01001", "stroke_rate") == expected


def test_over_sixty_percent_missing_is_dropped_and_sixty_kept(write):
    def edit(table, year):
        if year < 2013:
            values = table["ACS_GINI_INDEX"]
            table = table.assign(SIXTY=values, MORE=values[1:] if year == 2009 else values)
        return table.assign(FLAT=1)

    folder = write(edit)
    panel = counties.load_panel(folder)
    assert panel["SIXTY"].notna().all()
    assert not {"MORE", "FLAT"} & set(panel)
    with pytest.warns(FMFLCMWarning, match="codebook"):
        dropped = counties.variables(folder)["dropped"].drop("AHRF_HPSA_PRIM")
    assert dropped[dropped != ""].to_dict() == {"FLAT": "constant", "MORE": "over 60% missing"}


def hide(table, year):
    table.loc[(table.index == 1) & (year in (2009, 2012, 2013)), "ACS_PCT_API_LANG"] = np.nan
    return table


def test_the_three_imputations(write):
    folder, name = write(hide), "ACS_PCT_API_LANG"
    filled = {
        method: of(counties.load_panel(folder, method), "01003", name)
        for method in ("knn", "interpolate", "mean")
    }
    assert filled["interpolate"] == [11, *range(11, 20)]
    assert filled["mean"][0] == pytest.approx(counties.load_raw(folder)[name].mean())
    assert filled["knn"][:5] == [15, 11, 12, 15, 15]


def test_a_line_is_level_at_its_ends_and_an_empty_county_takes_its_neighbours_values(write):
    def edit(table, year):
        table["NEW"] = table["ACS_PCT_API_LANG"] if 2011 <= year <= 2016 else np.nan
        table.loc[0, "NEW"] = np.nan
        return table.drop(columns="AHRF_HPSA_PRIM")

    panel = counties.load_panel(write(edit), "interpolate")
    assert of(panel, "01003", "NEW") == [12, 12, 12, 13, 14, 15, 16, 17, 17, 17]
    # The mean is near 50; the nearest counties have from 12 to 27.
    assert all(12 <= value <= 27 for value in of(panel, "01001", "NEW"))


def test_the_outcome_is_neither_imputed_nor_a_neighbour_feature(write):
    def spoil(table, year):
        table[RATE] = np.random.default_rng(year).uniform(1, 500, len(table))
        table.loc[0, RATE] = {2011: 0.0, 2012: np.nan}.get(year, 50.0)
        return hide(table, year)

    before = counties.load_panel(write(hide))
    folder = write(spoil)
    after = counties.load_panel(folder)
    pd.testing.assert_frame_equal(after.iloc[:, 3:], before.iloc[:, 3:])
    np.testing.assert_equal(of(after, "01001", "stroke_rate")[:3], [50, 0, np.nan])
    rows = counties.analysis_frame(folder)
    assert list(rows) == ["fips", "year", "log_stroke_rate", *after.columns[3:]]
    assert of(rows, "01001", "year") == [2009, *range(2012, 2019)]
    assert of(rows, "01001", "log_stroke_rate") == pytest.approx([np.log(50)] * 8)


def test_tails(write):
    folder = write(lambda t, year: t.assign(RARE=100.0 * ((t.index == 0) & (year == 2009))))
    raw, name = counties.load_raw(folder), "ACS_PCT_API_LANG"
    assert counties.load_panel(folder, tails="none")[["RARE", name]].equals(raw[["RARE", name]])
    capped = counties.load_panel(folder)
    assert capped["RARE"].max() == pytest.approx(raw["RARE"].mean() + 5 * raw["RARE"].std())
    assert capped[name].equals(raw[name])
    assert counties.load_panel(folder, tails="winsorize")[name].max() == raw[name].quantile(0.99)


def test_a_break_is_kept_in_the_raw_panel_and_imputed_in_the_other(write):
    folder = write(lambda t, year: t.assign(POS_MEAN_DIST_ED=99 if year == 2010 else t.index))
    assert of(counties.load_raw(folder), "01005", "POS_MEAN_DIST_ED")[1] == 99
    assert of(counties.load_panel(folder), "01005", "POS_MEAN_DIST_ED") == [2] * 10


def test_the_papers_variables_are_found_by_their_ahrq_names(write):
    def edit(table, year):
        return table.assign(AMFAR_OPIOIDRX_RATE=table.index) if year > 2011 else table

    years = counties.paper_variables(write(edit)).query("match == 'same'")["years"]
    assert years.to_dict() == {"ASIAN_LANG": 10, "GINI_INDEX": 10, "OPIOID": 7, "TIME": 10}


def test_codes_are_never_fitted_as_quantities(write):
    def edit(table, year):
        table.loc[(table.index == 2) & (year == 2012), "AHRF_HPSA_PRIM"] = None
        return table.assign(CCBP_LARGE_INDUSTRY=6221 + table.index)

    folder = write(edit)
    rows = counties.analysis_frame(folder, "interpolate")
    assert not {"CCBP_LARGE_INDUSTRY", "AHRF_HPSA_PRIM"} & set(rows)
    shortage = rows.query("year == 2012")[["AHRF_HPSA_PRIM_WHOLE", "AHRF_HPSA_PRIM_PART"]]
    assert shortage[:3].to_numpy().tolist() == [[0, 0], [1, 0], [0, 1]]
    with pytest.warns(FMFLCMWarning, match="codebook"):
        table = counties.variables(folder)
    assert list(table.index[table["dropped"] == ""])[1:] == list(rows)[3:]
    assert table.loc["CCBP_LARGE_INDUSTRY", "dropped"] == "a code, not a quantity"


def test_write_data_is_all_or_nothing(write, tmp_path):
    folder, out = write(hide), tmp_path / "out"
    with pytest.warns(FMFLCMWarning) as caught:
        counties.write_data(out, folder)
    assert "codebook" in str(caught[0].message)
    assert "county_table.csv was not written" in str(caught[-1].message)
    written = {path.name: path.read_bytes() for path in out.iterdir()}
    assert set(written) == {"panel_raw.csv", "panel.csv", "variables.csv"}
    panel = pd.read_csv(out / "panel.csv", dtype={"fips": str})
    pd.testing.assert_frame_equal(panel, counties.load_panel(folder))
    write(lambda table, year: table[["COUNTYFIPS", RATE]].assign(FLAT=1))
    with pytest.raises(InputError, match="Every covariate"):
        counties.write_data(out, folder)
    assert {path.name: path.read_bytes() for path in out.iterdir()} == written


def test_absent_years_and_stray_text_are_reported_every_time(write):
    def edit(table, year):
        return table.assign(AHRF_HPSA_PRIM=["high", *table["AHRF_HPSA_PRIM"][1:]])

    folder = write(edit, years=range(2010, 2020))
    (folder / "~$clh_2010_county_2_0.xlsx").write_text("Excel's lock")
    (folder / "clh_2010_codebook_2_0.xlsx").write_text("not data")
    for _ in range(2):
        with pytest.warns(FMFLCMWarning) as caught:
            counties.load_raw(folder)
        assert "no workbook for 2009" in str(caught[0].message)
        assert "'AHRF_HPSA_PRIM' was read as missing" in str(caught[1].message)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda table, year: table.drop(columns="COUNTYFIPS"), "neither of the columns"),
        (lambda table, year: pd.concat([table, table[:1]]), "repeated codes: '1001'"),
        (lambda table, year: table.assign(YEAR=1999), "YEAR column differs"),
    ],
)
def test_a_bad_workbook_is_named(write, edit, message):
    with pytest.raises(InputError, match=message):
        counties.load_raw(write(edit, years=[2010]))


def test_a_bad_folder_is_named(write):
    folder = write(years=[])
    steps = [
        (lambda: None, "no county workbook"),
        (lambda: (folder / "county_2011.XLSX").write_text("<html>"), "not a readable"),
        (lambda: (write(release="beta", years=[2011]), write(years=[2012])), "mixes"),
        (lambda: write(years=[2011]), "both for 2011"),
        (lambda: (folder / "Book.xlsx").touch(), "Cannot tell the year"),
    ]
    for step, message in steps:
        step()
        with pytest.raises(InputError, match=message):
            counties.load_raw(folder)
    with pytest.raises(InputError, match="not a folder"):
        counties.load_raw(folder / "absent")


@pytest.mark.parametrize("option", ["imputation", "tails"])
def test_an_unknown_option_lists_the_choices(option):
    with pytest.raises(InputError, match=f"{option} must be one of"):
        counties.load_panel(**{option: "best"})
