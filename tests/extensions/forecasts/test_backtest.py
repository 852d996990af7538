"""Refitting without the last times, and scoring the forecasts of them."""

import numpy as np
import pandas as pd
import pytest

from fmflcm import AdaptiveFMFLCM, Backtest, FMFLCMWarning, InputError, Result
from fmflcm._cli import main
from fmflcm.extensions.forecasts.leaks import from_earlier_responses, from_mean_response
from fmflcm.simulation import simulate_membership
from tests.extensions.forecasts.test_forecast import drifting, forecasts, rmse
from tests.helpers import lattice, panel_of, quick

pytestmark = pytest.mark.filterwarnings("ignore::fmflcm.FMFLCMWarning")
MODEL = AdaptiveFMFLCM(1, between=True)


@pytest.fixture(scope="module")
def frame():
    """Simulated, with gaps, and with one subject who joins only at the end."""
    frame = drifting(0.3 * np.arange(10)).sample(frac=0.9, random_state=0).sort_index()
    return frame.query("subject > 0 or time >= 8")


@pytest.mark.parametrize("model", [MODEL, quick(1)])
def test_it_is_the_fit_without_the_last_times_done_by_hand(frame, model):
    found = model.fit(panel_of(frame)).backtest(3)
    by_hand = forecasts(frame, frame["time"] >= 7, model).query("subject > 0")
    expected = [rmse(by_hand["error"]), by_hand["inside"].mean(), by_hand["width"].mean()]
    np.testing.assert_allclose(found.table.loc["model"], [*expected, len(by_hand)])

    early = frame.query("time < 7").groupby("subject")
    later = frame.loc[by_hand.index].join(early.last(), on="subject", rsuffix="_last")
    rate = (early["y"].diff() ** 2).sum() / early["time"].diff().sum()
    errors, half = (
        later.eval("y - y_last"),
        1.959964 * (rate * later.eval("time - time_last")) ** 0.5,
    )
    expected = [rmse(errors), (errors.abs() < half).mean(), 2 * half.mean(), len(later)]
    np.testing.assert_allclose(found.table.loc["last value"], expected, 1e-6)
    assert found.by_step.query("method == 'model'")["step"].tolist() == [1, 2, 3]
    assert 0 not in found.rows["subject"].to_numpy()


def test_the_held_out_responses_cannot_reach_their_forecasts(frame):
    changed = frame.assign(y=frame["y"] + 9 * (frame["time"] >= 8))
    good, bad = (MODEL.fit(panel_of(table)).backtest(2) for table in (frame, changed))
    pd.testing.assert_series_equal(good.rows["forecast"], bad.rows["forecast"])
    assert "too narrow" in bad.summary() and "too narrow" not in good.summary()


def test_it_says_when_the_last_value_is_better():
    stops = drifting(np.minimum(np.arange(10), 7))
    assert "last observed value was the better" in MODEL.fit(panel_of(stops)).backtest().summary()
    goes_on = drifting(np.arange(10))
    assert "was the better" not in MODEL.fit(panel_of(goes_on)).backtest().summary()


def test_a_saved_result_keeps_it_and_needs_the_panel_for_another(frame, tmp_path):
    result = MODEL.fit(panel_of(frame))
    found = result.backtest(2)
    result.save(tmp_path / "r")
    loaded = Result.load(tmp_path / "r")
    pd.testing.assert_frame_equal(Backtest.of(loaded._record).rows, found.rows)
    with pytest.raises(InputError, match="panel="):
        loaded.backtest()
    pd.testing.assert_frame_equal(loaded.backtest(2, panel=panel_of(frame)).table, found.table)


@pytest.mark.parametrize(
    "options",
    [
        {"switching": True, "membership": "Z"},
        {"spatial": "errors,membership", "neighbours": lattice(10)},
    ],
)
def test_it_works_with_the_extensions_and_with_dates(options):
    moving = 0.5 * ("switching" in options)
    frame = simulate_membership("one differs", 100, 6, moving=moving, n_times=10).frame
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta((90 * frame["time"]).round(), "D")
    panel = panel_of(frame.assign(subject=frame["subject"] - 1, time=days))
    found = AdaptiveFMFLCM(2, n_starts=1, **options).fit(panel).backtest()
    assert found.first_time == "2020-03-21"
    assert found.table["rmse"].idxmin() == "model"
    assert found.table.loc["model", "coverage"] > 0.85


def test_what_cannot_be_backtested_is_refused(frame):
    result = MODEL.fit(panel_of(frame))
    for n_times in (0, 9, 1.5):
        with pytest.raises(InputError, match="at least 1 and at most 8"):
            result.backtest(n_times)
    with pytest.raises(InputError, match="at least 3 times"):
        MODEL.fit(panel_of(frame.query("time < 2"))).backtest()
    cohorts = frame.assign(subject=frame["subject"] + 100 * (frame["time"] >= 8))
    with pytest.raises(InputError, match="No subject has rows both"):
        MODEL.fit(panel_of(cohorts)).backtest(2)


def test_the_command_line_prints_it_and_refuses_before_the_fit(frame, tmp_path, capsys):
    frame.to_csv(tmp_path / "panel.csv", index=False)
    options = "--subject subject --time time --response y --method adaptive --clusters 1"
    command = ["fit", str(tmp_path / "panel.csv"), *options.split(), "--out", str(tmp_path / "out")]
    assert main([*command, "--backtest", "9"]) == 1
    assert not (tmp_path / "out").exists()
    assert main([*command, "--backtest"]) == 0
    assert "for the last observed value" in " ".join(capsys.readouterr().out.split())
    assert Backtest.of(Result.load(tmp_path / "out" / "result.fmflcm")._record)


def test_with_one_earlier_row_each_the_last_value_has_no_interval():
    frame = drifting(np.zeros(3), n=120).query("time == 2 or time == subject % 2")
    found = MODEL.fit(panel_of(frame)).backtest()
    assert found.table["coverage"].isna().tolist() == [False, True]
    assert "nan" not in found.summary()


def random_walks():
    """Simulated. Nothing forecasts a random walk better than its last value."""
    rng = np.random.default_rng(0)
    columns = {"subject": np.repeat(range(100), 14), "time": np.tile(range(14), 100)}
    y = rng.normal(size=(100, 14)).cumsum(axis=1).ravel()
    return pd.DataFrame(columns | {"y": y, "x": rng.normal(size=1400)})


@pytest.mark.parametrize(
    "made",
    [
        lambda y: y.shift(),
        lambda y: -y.shift(2),
        lambda y: y.shift(6),
        lambda y: y.shift().rolling(3).mean(),
        lambda y: y.shift().cumsum(),
        lambda y: y.shift().diff(),
    ],
)
def test_held_out_responses_cannot_come_back_through_a_covariate(made):
    def backtest(frame):
        frame = frame.assign(before=frame.groupby("subject")["y"].transform(made)).dropna()
        result = quick(1, keep="before", between=True).fit(panel_of(frame))
        with pytest.warns(FMFLCMWarning, match="only one step ahead, since 'before'"):
            return result.backtest(3)

    frame = random_walks()
    good, bad = backtest(frame), backtest(frame.assign(y=frame["y"] + (frame["time"] > 10)))
    pd.testing.assert_series_equal(good.rows["forecast"], bad.rows["forecast"])
    assert good.by_step["step"].tolist() == [1, 1] and good.rows["time"].max() == 11
    assert good.table["rmse"]["model"] > 0.95 * good.table["rmse"]["last value"]


def test_causes_and_trends_are_not_taken_for_earlier_responses():
    frame = random_walks()
    frame = frame.assign(walk=frame.groupby("subject")["x"].cumsum(), later=frame["time"] > 8)
    frame = frame.assign(age=frame["subject"] % 9 + frame["time"], arm=frame["subject"] % 2)
    frame["y"] += 3 * frame["walk"] + 5 * frame["time"]
    assert from_earlier_responses(panel_of(frame)) == []


@pytest.mark.parametrize("scale", [{}, {"log_response": True}, {"power": -1}])
def test_the_mean_response_is_refused_but_not_a_baseline_or_a_cause(scale):
    frame = random_walks().assign(arm=lambda f: f["subject"] % 2)
    frame["y"] += 30 + 3 * frame["arm"] * frame["time"]
    y = frame.groupby("subject")["y"]
    frame = frame.assign(baseline=y.transform("first"), run_in=y.transform(lambda v: v[:11].mean()))
    panel = panel_of(frame, **scale)
    assert from_mean_response(panel, panel.time < 11) == []
    result = quick(1).fit(panel_of(frame.assign(usual=y.transform("mean").round(2)), **scale))
    with pytest.raises(InputError, match=r"^'usual' seems to be each subject's mean"):
        result.backtest(3)


def test_an_imputed_lag_is_refused_with_advice_that_works():
    frame = random_walks().assign(before=lambda f: f.groupby("subject")["y"].shift())
    with pytest.raises(InputError, match="drop_incomplete=True"):
        quick(1).fit(panel_of(frame, impute=True)).backtest(1)
    assert len(quick(1).fit(panel_of(frame, drop_incomplete=True)).backtest(1).table) == 2


def test_a_held_out_response_does_not_choose_the_family_of_the_power():
    frame = random_walks().assign(y=lambda f: f["y"] + 20)
    negative = frame.assign(y=frame["y"].mask(frame.index == 13, -1))
    box_cox, yeo_johnson = (
        quick(1).fit(panel_of(table, power=0.5)).backtest(2).rows.dropna()["forecast"]
        for table in (frame, negative)
    )
    np.testing.assert_allclose((box_cox / 2 + 1) ** 2, (yeo_johnson / 2 + 1) ** 2 - 1, 1e-4)


@pytest.mark.parametrize("joins_late", [False, True])
def test_a_late_level_of_the_membership_does_not_stop_it(joins_late):
    frame = random_walks().query("time < 6").copy()
    frame["y"] += np.where(frame["subject"] % 2, 4, -4) * frame["x"]
    late = (frame["subject"] >= 90) & (frame["time"] >= 4)
    frame["site"] = np.where(late, "late", np.where(frame["subject"] % 4 < 2, "a", "b"))
    frame = frame[late | (frame["subject"] < 90) | (not joins_late)]
    result = quick(2, membership="site").fit(panel_of(frame, covariates=["x"]))
    assert result.backtest(2).table["n_rows"]["model"] == (180 if joins_late else 200)
