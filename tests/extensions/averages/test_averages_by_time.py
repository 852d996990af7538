"""The averages at each time, and weighted intervals. All data but the TLC trial is simulated."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fmflcm import AdaptiveFMFLCM, Panel, Result
from fmflcm.extensions.averages import sandwich
from fmflcm.extensions.averages.averages import average_effects, effects_by_time
from tests.extensions.averages.test_averages import REFERENCE, draw, mean_of
from tests.helpers import panel_of, quick

NUMBERS = ["estimate", "lower", "upper", "se", "df", "p"]


def assert_as_in_r(ours, design):
    theirs = pd.read_csv(REFERENCE / "club_sandwich_fit.csv").query("design == @design")
    assert ours["comparison"].tolist() == theirs["comparison"].tolist()
    np.testing.assert_allclose(ours[NUMBERS], theirs[NUMBERS], rtol=1e-5)


@pytest.fixture(scope="module")
def dropout():
    frame = pd.read_csv(REFERENCE / "plm_data.csv").query("seen == 1")
    return frame.assign(w=np.where(frame["subject"] == 4, 200, frame["subject"] % 7 + 1))


@pytest.mark.parametrize("unit", ["subject", "clinic"])
@pytest.mark.parametrize("batch", [500, 2**21])
def test_weights_and_visits_are_as_in_club_sandwich(dropout, unit, batch, monkeypatch):
    monkeypatch.setattr(sandwich, "_BATCH", batch)

    def panel(name, **options):
        blocks = "clinic" if unit == "clinic" else None
        return panel_of(dropout, covariates=[name], blocks=blocks, **options)

    assert_as_in_r(average_effects(panel("a", weights="w")), f"weighted {unit}")
    assert_as_in_r(effects_by_time(panel("z"), ["z"]), f"arms {unit}")
    assert_as_in_r(effects_by_time(panel("z", weights="w"), ["z"]), f"weighted arms {unit}")


def test_a_changing_covariate_is_as_in_club_sandwich(dropout):
    assert_as_in_r(effects_by_time(panel_of(dropout, covariates=["a"]), ["a"]), "changing")


def test_populations_are_not_taken_for_inverse_variances():
    frame = pd.read_csv(REFERENCE / "population_weights.csv")
    roles = {"subject": "county", "time": "year", "response": "rate", "weights": "population"}
    assert_as_in_r(average_effects(Panel.from_frame(frame, **roles)).head(1), "counties")


@pytest.mark.filterwarnings("ignore::fmflcm.FMFLCMWarning")
@pytest.mark.parametrize("model", [AdaptiveFMFLCM(1), quick(1)])
def test_the_tlc_trial_gives_the_raw_differences(model):
    beside_counties = Path(os.environ.get("FMFLCM_DATA", "data")).parent / "panels"
    path = Path(os.environ.get("FMFLCM_PANELS", beside_counties), "more", "tlc.csv")
    if not path.exists():
        pytest.skip("an optional real panel is absent: name its folder in FMFLCM_PANELS")
    frame = pd.read_csv(path).rename(columns={"id": "subject"})
    table = model.fit(panel_of(frame, covariates=["succimer"])).averages_by_time
    means = frame.pivot_table("y", "time", "succimer")
    assert table["time"].tolist() == [0, 1, 4, 6]
    np.testing.assert_allclose(table["estimate"], means[1] - means[0])
    assert_as_in_r(table, "tlc")


@pytest.mark.parametrize("own_times", [False, True])
def test_curves_within_and_between_subjects_are_told_apart(own_times):
    frame = draw(1500, 2)
    frame["time"] += own_times * np.random.default_rng(1).uniform(0, 1, len(frame))
    level, time = mean_of(frame, "x0"), frame["time"]
    frame["x1"] += frame["x0"]
    frame["y"] = frame["y"] / 4 + np.sin(time) * (frame["x0"] - level) - time * level + frame["x1"]
    table = effects_by_time(panel_of(frame), ["x0"])
    truth = np.where(table["comparison"] == "within", np.sin(table["time"]), -table["time"])
    assert len(table) == (100 if own_times else 10)
    np.testing.assert_allclose(table["estimate"], truth, atol=0.15)


def test_a_treatment_that_starts_after_baseline_gives_the_differences_in_change():
    frame = draw(40, 0).assign(dose=lambda f: f["subject"] % 2 * (f["time"] > 0))
    table = effects_by_time(panel_of(frame), ["dose"]).query("comparison == 'within'")
    means = frame.pivot_table("y", "time", frame["subject"] % 2)
    gap = (means[1] - means[0]).to_numpy()
    np.testing.assert_allclose(table["estimate"], [np.nan, *(gap[1:] - gap[0])])


def test_a_visit_without_variation_has_no_p_value():
    frame = draw(40, 0).assign(arm=lambda f: f["subject"] % 2)
    frame["y"] -= frame.groupby("subject")["y"].transform("first")
    table = effects_by_time(panel_of(frame), ["arm"])
    assert table["p"].isna().tolist() == [True, *[False] * 4] and table["estimate"][0] == 0


def test_many_covariates_are_taken_in_groups():
    panel = panel_of(draw(60, 11))
    table = effects_by_time(panel, panel.covariates)
    assert table.groupby("covariate")["se"].count().to_dict() == dict.fromkeys(panel.covariates, 10)


def test_the_short_cut_for_large_regressions_hardly_moves_an_interval(monkeypatch):
    panel = panel_of(draw(600, 2).assign(rare=lambda f: 1 * (f["subject"] < 9)))
    exact = effects_by_time(panel, panel.covariates)
    monkeypatch.setattr(sandwich, "_AFFORDABLE", 0)
    short = effects_by_time(panel, panel.covariates)
    assert (short["df"] > exact["df"] + 0.1).tolist() == (exact["covariate"] != "rare").tolist()
    np.testing.assert_allclose(short.eval("upper - lower"), exact.eval("upper - lower"), 1e-3)


def test_kept_and_changing_covariates_have_rows_that_are_saved_and_written(tmp_path):
    frame = draw()
    frame["y"] += frame["x0"] + frame["x1"] * (frame["time"] - 2)
    frame["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * frame["time"], "D")
    result = AdaptiveFMFLCM(1, keep="x2").fit(panel_of(frame))
    table = result.averages_by_time
    assert list(table) == ["covariate", "comparison", "time", *NUMBERS]
    assert set(table["covariate"]) == {"x1", "x2"} and set(table["time"]) == set(frame["time"])
    result.write(tmp_path)
    pd.testing.assert_frame_equal(Result.load(tmp_path / "result.fmflcm").averages_by_time, table)
    written = pd.read_csv(tmp_path / "averages_by_time.csv", parse_dates=["time"])
    pd.testing.assert_frame_equal(written, table, check_dtype=False)

    AdaptiveFMFLCM(1, constant="x1").fit(panel_of(frame)).write(tmp_path)
    assert Result.load(tmp_path / "result.fmflcm").averages_by_time.empty


def test_an_older_result_lacks_what_is_new():
    older = Result.load(REFERENCE.parent / "release" / "v3_wide.fmflcm")
    assert older.averages_by_time is None
    assert older.averages[["se", "df", "p"]].isna().all(axis=None)
