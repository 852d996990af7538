"""Change scores, short follow-up and very unequal weights. All data is simulated."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fmflcm import AdaptiveFMFLCM, FMFLCMWarning, InputError, Result, compare, options
from fmflcm.follow_up import seen_at
from fmflcm.report import charts
from fmflcm.uniform_visits import rows_to_fit
from tests.extensions.averages.test_averages import draw
from tests.helpers import panel_of, quick

pytestmark = pytest.mark.filterwarnings("ignore::fmflcm.FMFLCMWarning", "error::RuntimeWarning")
ESTIMATORS = [AdaptiveFMFLCM((1, 2)), quick((1, 2), errors="correlated")]


def case(name, **columns):
    frame = pd.read_csv(Path(__file__).parent / "cases" / f"{name}.csv")
    return frame.rename(columns={"id": "subject"} | {old: new for new, old in columns.items()})


@pytest.fixture(scope="module")
def changes():
    return case("change_from_baseline", time="visit", y="change").drop(columns="score")


@pytest.mark.parametrize("model", ESTIMATORS)
@pytest.mark.parametrize("kind", ["grid", "nearly all", "own times", "own baseline", "staggered"])
def test_a_visit_with_one_response_makes_no_clusters(changes, model, kind):
    frame, rng = changes.copy(), np.random.default_rng(0)
    if kind == "nearly all":
        frame["y"] += (frame["subject"] <= 8) * rng.normal(size=500)
    if kind.startswith("own"):
        frame["time"] += rng.uniform(0, 0.8, 500) * (
            frame["time"] > 0 if kind == "own times" else 1
        )
    if kind == "staggered":
        frame["time"] += frame["subject"] % 4
    with pytest.warns(FMFLCMWarning, match="same response at (time 0|their visit number 1)"):
        result = model.fit(panel_of(frame))
    assert result.n_clusters == 1 and len(result.fitted) == 400


def test_ordinary_ties_leave_every_row_in():
    frame = draw(60, 0)
    for y in (frame["y"].round(), frame["y"].clip(lower=0), 1 * (frame["y"] > 1.5)):
        panel = panel_of(frame.assign(y=y))
        assert rows_to_fit(panel)[0] is panel


def test_a_single_follow_up_is_fitted_with_a_warning(changes):
    with pytest.warns(FMFLCMWarning, match="same response at time 0.*leaves one time"):
        assert len(quick(1).fit(panel_of(changes.query("time < 2"))).fitted) == 200


def test_all_that_follows_a_fit_leaves_out_the_same_rows(changes, tmp_path):
    frame = changes.assign(arm=changes["subject"] % 2).query("subject > 1 or time == 0")
    frame = frame.assign(y=frame["y"] + 8 * frame["time"] * (frame["subject"] % 3 == 0))
    panel, model = panel_of(frame), AdaptiveFMFLCM(2, keep="arm", rivals=False)
    with pytest.warns(FMFLCMWarning, match="100 rows, and 1 subject with no other row"):
        model.fit(panel, init=panel.subjects % 3 == 0).write(tmp_path)
    result = Result.load(tmp_path / "result.fmflcm")
    assert result.averages_by_time["time"].tolist() == [0, 1, 2, 3, 4]
    predicted = result.predict(frame)
    np.testing.assert_allclose(predicted.log_likelihood.sum(), result.log_likelihood, 1e-4)
    assert result.bootstrap(3, panel=panel).table["time"].min() == 1
    assert result.backtest(1, panel=panel).rows["time"].min() == 1
    assert len(compare(model, panel, folds=0).results["null"].labels) == 99


def test_a_cluster_is_described_only_while_it_was_seen():
    with pytest.warns(FMFLCMWarning, match="No member of cluster 2 was seen at time 12 to 60"):
        result = AdaptiveFMFLCM(2).fit(panel_of(case("short_follow_up", time="month", y="marker")))
    assert "the means are 3.6 and 9.1" in " ".join(result.summary().split())
    for table in (result.coefficients(), result.bootstrap(5).table):
        unseen = (table["cluster"] == 2) & (table["time"] > 6)
        assert table.loc[:, "estimate":].isna().eq(unseen, axis=0).all(axis=None)
    (chart,) = charts.leading_effects(result, 6, None, {})
    assert [mark.pieces[0][:, 0].max() for mark in chart.marks] == pytest.approx([60, 60, 6, 6])


@pytest.mark.parametrize("model", [AdaptiveFMFLCM(2, rivals=False), quick(2)])
@pytest.mark.parametrize("missed", [(), (0, 1, 2), (3, 4, 5), (5, 6, 7, 8)])
def test_effects_are_averaged_over_the_times_seen(model, missed, tmp_path):
    frame = draw(90, 1, n_times=9)
    small = frame["subject"] % 3 == 0
    frame["y"] = frame["y"] / 4 + np.where(small, 3 + frame["time"] / 2, -2) * frame["x0"]
    result = model.fit(panel_of(frame[~(small & frame["time"].isin(missed))]))
    curve = result.coefficients(covariates="x0").query("cluster == 2")
    assert tuple(curve["time"][curve["estimate"].isna()]) == missed
    expected = curve["estimate"].agg(["mean", "min", "max"])
    np.testing.assert_allclose(
        result.effects.loc[0, ["effect_2", "min_2", "max_2"]].tolist(), expected
    )
    if missed == (3, 4, 5):
        result.write(tmp_path, bands=result.bootstrap(3))
        assert "nan" not in (tmp_path / "report.html").read_text("utf-8").replace(",", " ").split()


def test_times_of_their_own_do_not_shorten_the_clusters_curves():
    frame = draw(90, 0).assign(time=np.random.default_rng(0).random(450))
    result = quick(2).fit(panel_of(frame.assign(y=frame["y"] + 9 * (frame["subject"] % 2))))
    assert seen_at(result._record, np.linspace(-1, 2, 301)).all()


@pytest.mark.parametrize("factor", [1, 5, 100])
def test_one_large_county_does_not_capture_the_fit(factor):
    frame = case("one_large_county", subject="county", time="year", y="rate")
    frame["population"] *= np.where(frame["subject"] == 1, factor, 1)
    with pytest.warns(FMFLCMWarning, match=r"One subject has \d+% of the weight \(1\).*trimmed"):
        result = AdaptiveFMFLCM((1, 2)).fit(panel_of(frame, weights="population"))
    assert result.structure == "one population" and 1 < result.variances[1] < 4
    if factor == 1:
        assert result.averages["estimate"][0] == pytest.approx(1.221, abs=5e-4)


def test_the_advice_when_memory_is_short_works(monkeypatch):
    panel = panel_of(draw(4, 0, n_times=300))
    monkeypatch.setattr(options, "free_memory", lambda: 2e6)
    with pytest.raises(InputError, match=r"FMFLCM with independent errors \(--method paper"):
        AdaptiveFMFLCM(1).fit(panel)
    assert quick(1, errors="independent").fit(panel).n_clusters == 1


def test_a_cluster_that_leaves_early_is_not_taken_for_random_trends():
    panel = panel_of(case("early_leavers", time="t"))
    with pytest.warns(FMFLCMWarning, match="No member of cluster 2"):
        result = AdaptiveFMFLCM().fit(panel)
    assert result.labels.tolist() == [2] * 15 + [1] * 25
