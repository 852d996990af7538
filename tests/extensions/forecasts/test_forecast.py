"""Forecasts and their intervals, at fitted times and beyond them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import softmax
from scipy.stats import norm

from fmflcm import AdaptiveFMFLCM, Result
from fmflcm.extensions.forecasts import drift
from fmflcm.simulation import simulate, simulate_realistic
from tests.helpers import covariance, panel_of, quick

pytestmark = pytest.mark.filterwarnings("ignore::fmflcm.FMFLCMWarning")


def test_the_forecast_is_the_mixture_of_gaussian_conditionals():
    data = simulate(120, 6, proportions=(1, 1), level_share=0.6, snr=0.5)
    result = quick(2, errors="correlated").fit(data.panel)
    result = Result(replace(result._record, trends=None))  # This takes the curves as known.
    frame = data.frame.query("subject == 3").copy()
    y, seen = frame["y"].to_numpy(), np.arange(10) < 2
    found = result.predict(frame.assign(y=np.where(seen, y, np.nan)))
    chances, means, sds = found.posterior.iloc[0].to_numpy(), [], []
    for k, parts in result.covariance.iterrows():
        v, mean = covariance(frame["time"].to_numpy(), *parts), found.by_cluster[k].to_numpy()
        gain = np.linalg.solve(v[seen][:, seen], v[seen, -1])
        means.append(mean[-1] + gain @ (y - mean)[seen])
        sds.append(np.sqrt(v[-1, -1] - gain @ v[seen, -1]))
    assert found.forecast.iloc[-1] == pytest.approx(chances @ means)
    for limit, tail in ((found.lower, 0.025), (found.upper, 0.975)):
        root = brentq(lambda q, tail=tail: chances @ norm.cdf(q, means, sds) - tail, -500, 500)
        assert limit.iloc[-1] == pytest.approx(root, abs=1e-4)


def test_with_independent_errors_or_no_response_it_is_the_clusters_average():
    data = simulate(90, 6)
    blind = data.frame.drop(columns="y")
    for errors, frame in (("independent", data.frame), ("correlated", blind)):
        found = quick(errors=errors).fit(data.panel).predict(frame)
        chances = found.posterior.loc[found.forecast.index.get_level_values("subject")]
        np.testing.assert_allclose(
            found.forecast, (found.by_cluster * chances.to_numpy()).sum(axis=1)
        )


def test_adaptive_intervals_cover_and_the_past_helps():
    data = simulate_realistic("heavy tails", 800, 6)
    result = AdaptiveFMFLCM(2).fit(data.panel.subset(np.arange(800) < 300))
    new = data.frame.query("subject > 300")
    later, y = new["time"].to_numpy() > 0.5, new["y"].to_numpy()
    found = result.predict(new.assign(y=np.where(later, np.nan, y)))
    assert 0.93 < ((found.lower < y) & (y < found.upper))[later].mean() < 0.97
    assert (found.forecast - y)[later].abs().mean() < 0.92 * (found.fitted - y)[later].abs().mean()


def drifting(shared, seed=0, n=80, slopes=1.0):
    """A simulated panel whose subjects share the path `shared`, and have random intercepts."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, len(shared)))
    errors = 0.7 * rng.standard_normal((n, 1)) + 0.5 * rng.standard_normal(x.shape)
    subject, time = np.indices(x.shape).reshape(2, -1)
    y = shared + slopes * x + errors
    return pd.DataFrame({"subject": subject, "time": time, "y": y.ravel(), "x": x.ravel()})


def forecasts(frame, unseen, model):
    """The unseen rows, with the errors of their forecasts and whether the intervals held them."""
    result = model.fit(panel_of(frame[~unseen]))
    rows = result.predict(frame.assign(y=frame["y"].mask(unseen))).rows
    return rows.assign(
        error=frame["y"] - rows["forecast"],
        straight_error=frame["y"] - rows["fitted"],
        inside=frame["y"].between(rows["lower"], rows["upper"]),
        width=rows["upper"] - rows["lower"],
    )[unseen]


def rmse(errors):
    return np.sqrt((errors**2).mean())


MODELS = [AdaptiveFMFLCM(1), quick(1, errors="correlated")]


def test_a_curve_is_extended_by_averaging_gaussian_conditionals():
    """Against plain kriging of the unsmoothed curve, with a very vague prior for its level."""
    rng = np.random.default_rng(0)
    times, wanted = np.array([0, 0.2, 0.3, 0.7, 1]), np.array([-0.2, 0.5, 1, 1.4])
    root = rng.standard_normal((12, 5))
    information, raw = 10 * root.T @ root, np.array([0.0, 0.9, 1.1, 1.2, 2.0])
    level = information.sum(axis=0) @ raw / information.sum()
    fitted = np.full(5, level)
    mean, variance = drift.Drift.of(times, wanted).extend(
        fitted, information @ (raw - fitted), information
    )

    both = np.r_[times, wanted]
    unit = 12 * ((raw - level) @ information @ (raw - level) + 4) / information.sum()
    log_chances, means, variances = [], [], []
    for variogram, log_prior in zip(*drift.variograms(both, both), strict=True):
        for size in unit * drift._SIZES:
            prior = 1e6 - size * variogram
            of_raw = prior[:5, :5] + np.linalg.inv(information)
            gain = np.linalg.solve(of_raw, prior[:5, 5:]).T
            deviance = raw @ np.linalg.solve(of_raw, raw) + np.linalg.slogdet(of_raw)[1]
            log_chances.append(log_prior - deviance / 2)
            means.append(gain @ raw)
            variances.append(np.diag(prior[5:, 5:] - gain @ prior[:5, 5:]))
    chances = softmax(log_chances)
    np.testing.assert_allclose(mean, chances @ means, atol=1e-4)
    np.testing.assert_allclose(variance, chances @ (variances + (means - mean) ** 2), rtol=1e-3)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("wandering", ["shocks", "level", "slope"])
def test_intervals_cover_what_all_subjects_share(model, wandering):
    found = []
    for seed in range(8):
        steps = np.random.default_rng([1, seed]).standard_normal(13)
        shared = {"shocks": 0.7 * steps, "level": 0.5 * steps.cumsum()}.get(wandering, 0 * steps)
        frame = drifting(shared, seed, 50, 1 + 0.4 * steps.cumsum() * (wandering == "slope"))
        found.append(forecasts(frame, frame["time"] >= 10, model))
    found = pd.concat(found)
    assert 0.88 < found["inside"].mean() < 0.995
    widths = found.groupby("time")["width"].mean()
    assert wandering == "shocks" or widths[12] > 1.15 * widths[10]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("rise", [0, 0.4])
def test_a_steady_trend_carries_on_and_costs_little_width(model, rise):
    frame = drifting(rise * np.arange(14))
    found = forecasts(frame, frame["time"] >= 10, model)
    assert abs(found["error"].mean()) < 0.15 and rmse(found["error"]) < 0.58
    assert found["width"].mean() < 1.2 * (2 * 1.96 * 0.5)


@pytest.mark.parametrize("model", MODELS)
def test_a_last_swing_is_not_carried_on(model):
    frame = drifting(np.array([0, 1, -1, 0.5, -0.5, 1, 0, -1, 1, 0, 0, 0]))
    found = forecasts(frame, frame["time"] >= 9, model)
    assert rmse(found["error"]) < 0.4 * rmse(found["straight_error"])


def test_a_time_that_the_fit_saw_in_one_row_gets_a_wide_interval():
    frame = drifting(np.array([0, -1, -2, -3, 0, 0, 0, -3.5])).query("time not in (4, 5, 6)")
    found = forecasts(frame, (frame["time"] == 7) & (frame["subject"] > 0), MODELS[0])
    usual = forecasts(frame, (frame["time"] == 7) & (frame["subject"] > 40), MODELS[0])
    assert found["inside"].mean() > 0.9
    assert found["width"].mean() > 1.15 * usual["width"].mean()


@pytest.mark.parametrize("model", [*MODELS, quick(1)])
def test_forecasts_do_not_depend_on_units_or_on_the_other_rows_passed(model):
    frame = drifting(np.sin(np.arange(12)), slopes=np.linspace(0, 2, 12)).iloc[1:]
    unseen, columns = frame["time"] >= 9, ["error", "width"]
    found = forecasts(frame, unseen, model)
    for unit in (1e-9, 1e9):
        other = frame.assign(time=2000 + 7 * frame["time"], x=5 + frame["x"] / 1e3)
        scaled = forecasts(other.assign(y=unit * frame["y"]), unseen, model)
        np.testing.assert_allclose(scaled[columns] / unit, found[columns], atol=1e-3)
    fewer = forecasts(frame.query("time < 11"), unseen[frame["time"] < 11], model)
    pd.testing.assert_frame_equal(fewer, found.query("time < 11"))


def test_the_clusters_means_still_go_on_as_straight_lines():
    frame = drifting(np.sin(np.arange(12))).assign(x=lambda f: f["x"].where(f["time"] < 7, 1.0))
    found = forecasts(frame, frame["time"] >= 8, MODELS[0]).query("subject == 0")
    np.testing.assert_allclose(np.diff(found["fitted"], 2), 0, atol=1e-9)
    assert np.abs(np.diff(found["forecast"], 2)).max() > 1e-3
