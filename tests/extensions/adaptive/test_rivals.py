"""One population gets its best chance before a difference is credited to clusters."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.metrics import adjusted_rand_score

from fmflcm import FMFLCM, AdaptiveFMFLCM, FitError, FMFLCMWarning, InputError, Panel, Result
from fmflcm.simulation import simulate_realistic
from tests.helpers import lattice, panel_of, quick

pytestmark = pytest.mark.filterwarnings("ignore::fmflcm.FMFLCMWarning")
N = 250


def table(design="one cluster: Gaussian", n=N):
    """A simulated table, and a standard normal value of each row's subject."""
    frame = simulate_realistic(design, n, 8, n_times=6, seed=3).frame
    return frame, np.random.default_rng(3).standard_normal(n).repeat(6)


def fit(frame, n_clusters=(1, 2, 3), **options):
    return AdaptiveFMFLCM(n_clusters, **options).fit(panel_of(frame))


def effects(result):
    return result.effects.set_index("covariate")


def test_own_slopes_are_one_population_and_were_clusters_without_rivals():
    frame, b = table()
    frame["y"] += 0.7 * b * frame["X4"]
    result, without = fit(frame), fit(frame, rivals=False)
    assert (result.n_clusters, result.structure) == (1, "one population")
    assert effects(result).query("spread > 0")["spread"].to_dict() == {
        "X4": pytest.approx(0.7, abs=0.1)
    }
    assert result.rivals.query("chosen")["explanation"].item() == "own slopes"
    assert np.corrcoef(result.own_slopes["X4"].fillna(0.5), b[::6])[0, 1] > 0.8
    assert without.n_clusters > 1 and without.structure is without.rivals is None


def test_own_slopes_agree_with_a_mixed_model():
    frame = pd.read_csv(Path(__file__).parents[2] / "reference" / "own_slopes.csv")
    panel = Panel.from_frame(frame, subject="id", time="year", response="y")
    ours = effects(AdaptiveFMFLCM(1).fit(panel)).loc["x"]
    peer = smf.mixedlm("y ~ x", frame, groups="id", re_formula="~x").fit(reml=False)
    assert ours["effect_1"] == pytest.approx(peer.params["x"], abs=0.01)
    assert ours["spread"] == pytest.approx(peer.cov_re.loc["x", "x"] ** 0.5, rel=0.03)
    assert ours["upper_1"] - ours["lower_1"] == pytest.approx(3.92 * peer.bse["x"], rel=0.05)


def test_own_slopes_do_not_depend_on_units_and_serve_forecasts():
    frame, b = table()
    frame["y"] += 0.7 * b * frame["X4"]
    moved = frame.assign(X4=30 * frame["X4"] + 500, y=100 * frame["y"] - 7)
    first, second = fit(frame, 1), fit(moved, 1)
    spreads = [effects(result).loc["X4", "spread"] for result in (first, second)]
    assert spreads[1] == pytest.approx(spreads[0] * 100 / 30, rel=1e-3)

    later = frame["time"] == 1

    def ahead(result, frame):
        return result.predict(frame.assign(y=frame["y"].mask(later))).forecast.to_numpy()[later]

    np.testing.assert_allclose((ahead(second, moved) + 7) / 100, ahead(first, frame), atol=1e-3)
    errors = [
        np.std(frame["y"][later] - ahead(r, frame)) for r in (first, fit(frame, 1, rivals=False))
    ]
    assert errors[0] < 0.92 * errors[1]


def test_a_covariate_that_is_constant_within_subjects_has_no_own_slope():
    frame, b = table()
    frame["Z"] = np.random.default_rng(0).standard_normal(N).repeat(6)
    frame["y"] += (1 + b) * frame["Z"]
    assert effects(fit(frame, 1)).loc["Z", "spread"] == 0


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("X1^2", lambda f: (f["X1"] - 5) ** 2),
        ("X1:X2", lambda f: (f["X1"] - 5) * f["X2"]),
        # Neither of these has an effect of its own.
        ("X8:Z", lambda f: f["X8"] * f["Z"]),
    ],
)
def test_a_term_is_named_and_survives_saving(name, values, tmp_path):
    frame, b = table()
    frame = frame.assign(X1=frame["X1"] + 5, Z=b)
    frame["y"] += 0.5 * values(frame)
    result = fit(frame)
    assert (result.n_clusters, result.structure) == (1, "one population")
    assert set(effects(result).index) - set(result.selected) == {name}
    assert set(name.removesuffix("^2").split(":")) <= set(result.selected)
    assert effects(result).loc[name, "effect_1"] == pytest.approx(0.5, abs=0.06)
    assert len(result.coefficients(covariates=name)) == 6

    result.save(tmp_path / "fit")
    # A few rows have other means than the panel, so the centres must be the fit's.
    some = frame[frame["X1"] > 6]
    predicted = Result.load(tmp_path / "fit").predict(some).fitted
    np.testing.assert_allclose(predicted, result.fitted[predicted.index])


def test_a_term_follows_its_covariates_in_being_constant():
    frame, _ = table()
    frame["y"] += (0.2 + frame["time"]) * frame["X2"] ** 2
    free, held = (effects(fit(frame, 1, constant=names)) for names in ((), ["X2"]))
    assert free.loc["X2^2", "varies"] and not held.loc["X2^2", "varies"]


def test_another_scale_is_named_and_cures_the_clusters():
    frame, _ = table()
    frame["y"] = np.exp(0.35 * frame["y"])
    result = fit(frame, (1, 2))
    assert result.structure == "scale" and "--power=0" in result.warnings[0]
    assert result.fitted.mean() == pytest.approx(frame["y"].mean(), rel=0.2)
    logged = AdaptiveFMFLCM((1, 2)).fit(panel_of(frame, log_response=True))
    assert (logged.structure, logged.n_clusters) == ("one population", 1)
    # The Jacobian makes the two fits' evidence comparable.
    gain = result.rivals.set_index("explanation").loc["another scale", "evidence"]
    plain = fit(frame, 1, rivals=False).bic
    expected = (plain - logged.bic - 2 * np.log(frame["y"]).sum() - np.log(N)) / 2
    assert gain == pytest.approx(expected, abs=0.5)
    assert "--power=0" in AdaptiveFMFLCM(1).fit(panel_of(frame, power=0.5)).warnings[0]


@pytest.mark.parametrize(
    ("word", "change"),
    [
        ("counts", lambda y: np.random.default_rng(0).poisson(np.exp(0.3 * y))),
        ("floor at -1", lambda y: np.maximum(y, -1)),
        ("ceiling at 1", lambda y: np.minimum(y, 1)),
    ],
)
def test_ties_are_named_and_no_power_is_recommended(word, change):
    frame, _ = table()
    result = fit(frame.assign(y=change(frame["y"])), (1, 2))
    assert result.structure != "associations" and word in result.warnings[0]
    assert "--power" not in " ".join(result.warnings)


def test_true_clusters_survive_beside_own_slopes_and_curvature():
    frame, b = table("one differs", 400)
    frame["y"] += 0.6 * b * frame["X4"] + 0.4 * frame["X2"] ** 2
    result = fit(frame)
    assert (result.n_clusters, result.structure) == (2, "associations")
    assert effects(result).query("differs").index.tolist() == ["X1"]
    assert effects(result).query("spread > 0").index.tolist() == ["X4"]
    assert "X2^2" in effects(result).index


def test_three_humps_are_found_where_two_clusters_lose():
    # Without rivals, the clusters would be spent on the own slopes of X2.
    frame, b = table(n=300)
    own = np.random.default_rng(4).standard_normal(300).repeat(6)
    frame["y"] += 1.7 * np.sign(b) * (np.abs(b) > 0.85) * frame["X4"] + 1.5 * own * frame["X2"]
    assert effects(result := fit(frame)).query("differs").index.tolist() == ["X4"]
    assert result.n_clusters == 3


def small_table(seed, n, slopes=(-1, 2)):
    """Groups of equal size with these slopes of x and levels 2 apart, and each subject's group."""
    rng, (subject, time) = np.random.default_rng(seed), np.divmod(np.arange(6 * n), 6)
    x, z = rng.normal(size=(2, 6 * n)) + 0.7 * rng.normal(size=(2, n))[:, subject]
    group = subject % len(slopes)
    noise = 0.5 * rng.normal(size=n)[subject] + 0.5 * rng.normal(size=6 * n)
    y = np.take(slopes, group) * x + 0.7 * z + 2 * group + time / 6 + noise
    return pd.DataFrame({"subject": subject, "time": time, "y": y, "x": x, "z": z}), group[::6]


@pytest.mark.parametrize("seed", range(4))
def test_a_rival_that_stood_in_for_clusters_gives_way_to_them(seed):
    frame, groups = small_table(seed, 24)
    assert effects(fit(frame, 1)).loc["x", "spread"] > 1
    result = fit(frame, (1, 2))
    assert result.structure == "associations" and result.multimodality > 3
    assert adjusted_rand_score(groups, result.labels) == 1
    assert effects(result).loc["x", "spread"] == 0


@pytest.mark.parametrize("seed", range(12))
def test_rivals_never_make_the_bic_worse(seed):
    rng = np.random.default_rng(seed)
    slopes = rng.normal(0, 1.5, rng.integers(1, 4))
    frame, groups = small_table(seed, n := rng.integers(24, 50), slopes)
    own, curved = rng.choice([0, 0.3, 1], 2)
    frame["y"] += own * rng.normal(size=n).repeat(6) * frame["z"] + curved * frame["x"] ** 2 / 3
    panel, init = panel_of(frame), groups % 2 | (np.arange(n) < 8) if seed % 3 == 1 else None
    options = [{}, {"between": True}, {"n_clusters": 2}, {"switching": True}][seed % 4]
    on, off = (
        AdaptiveFMFLCM(**{"n_clusters": (1, 2, 3)} | options, rivals=rivals).fit(panel, init=init)
        for rivals in (True, False)
    )
    assert on.bic <= off.bic + 1e-6


def test_an_imposed_k_is_fitted_and_told_that_it_lost():
    frame, b = table()
    frame["y"] += 0.7 * b * frame["X4"]
    result = fit(frame, 2)
    assert (result.n_clusters, result.structure) == (2, "one population")
    assert "2 clusters were asked for" in result.warnings[0]


def test_only_the_adaptive_search_stops_early():
    frame, _ = table()
    tuning = fit(frame, (1, 2, 3, 4)).tuning
    assert tuning["failure"].str.startswith("not tried").tolist() == [False, False, True, True]
    assert not quick((1, 2, 3)).fit(panel_of(frame)).tuning["failure"].str.contains("tried").any()


@pytest.mark.parametrize(
    "options", [{"switching": True}, {"spatial": "errors", "neighbours": lattice(10) + 1}]
)
def test_a_rival_that_cannot_be_combined_is_said_not_to_have_been_tried(options):
    frame, _ = table(n=100)
    frame["y"] += 0.5 * frame["X1"] ** 2
    result = fit(frame, (1, 2), **options)
    assert (
        result.rivals.set_index("explanation").loc["own slopes", "detail"].startswith("not tried")
    )
    assert "X1^2" in effects(result).index and result.structure == "one population"


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (FMFLCM, {"shared": ["X7"]}),
        (FMFLCM, {"between": ["X1"]}),
        (AdaptiveFMFLCM, {"rivals": "no"}),
    ],
)
def test_a_list_or_a_word_is_not_taken_for_true(model, options):
    with pytest.raises(InputError, match="True or False"):
        model(**options)


def test_constant_responses_are_named_when_they_collapse_a_cluster():
    frame, _ = table(n=60)
    frame = frame[["subject", "time", "y"]].copy()
    frame.loc[frame["subject"] <= 14, "y"] = 0.0
    with pytest.raises(FitError, match="never changes"):
        fit(frame, 2)
    assert "never changes in 14 of" in " ".join(fit(frame, (1, 2)).warnings)


def test_a_job_of_hours_is_warned_of_before_it_starts():
    panel = panel_of(simulate_realistic(n=4000, p=6).frame)
    with warnings.catch_warnings(action="error"), pytest.raises(FMFLCMWarning, match="hours"):
        AdaptiveFMFLCM(range(1, 11), n_starts=10_000).fit(panel)


def test_a_u_shape_is_found_in_a_covariate_with_no_slope():
    frame, _ = table(n=120)
    frame["Z"] = np.random.default_rng(1).uniform(-2, 2, len(frame))
    frame["y"] += 0.2 * frame["Z"] ** 2
    result = fit(frame, (1, 2))
    assert result.n_clusters == 1 and "Z^2" in effects(result).index


def test_a_square_is_found_with_no_intercept():
    frame, _ = table(n=100)
    frame = frame[["subject", "time"]].assign(x=3 + frame["X8"])
    frame["y"] = frame["x"] ** 2 + np.random.default_rng(0).standard_normal(len(frame))
    square = effects(fit(frame, 1, intercept=False)).loc["x^2"]
    assert square["effect_1"] == pytest.approx(1, abs=0.08)
