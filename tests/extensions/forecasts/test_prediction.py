"""Applying a fit to new subjects, and to its own."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from fmflcm import AdaptiveFMFLCM, FMFLCMWarning, InputError, Result
from fmflcm.simulation import simulate, simulate_membership
from tests.helpers import lattice, panel_of, quick


@pytest.fixture(scope="module")
def frame():
    frame = simulate(n=70, p=8, seed=0, n_times=5, proportions=(2, 1)).frame
    return frame.assign(site=np.array(["a", "b", "c"])[frame["subject"] % 3])


@pytest.fixture(scope="module")
def result(frame):
    return quick(2, keep="site").fit(panel_of(frame[frame["subject"] <= 60]))


@pytest.fixture
def new(frame):
    return frame[frame["subject"] > 60].copy()


def test_the_fitted_subjects_get_their_own_labels_and_means(result, frame):
    prediction = result.predict(frame[frame["subject"] <= 60].sample(frac=1, random_state=0))
    pd.testing.assert_series_equal(prediction.labels, result.labels)
    pd.testing.assert_series_equal(prediction.fitted, result.fitted)


def test_a_new_subject_follows_the_curves_and_bayes_rule(result, new):
    rows = new[new["subject"] == 61]
    x = rows.assign(**{"(Intercept)": 1, "site[b]": 1, "site[c]": 0}).set_index("time")
    curves = result.coefficients(rows["time"])
    curves["term"] = [x.loc[r.time, r.covariate] * r.estimate for r in curves.itertuples()]
    means = curves.pivot_table("term", "time", "cluster", "sum").to_numpy()
    density = norm.pdf(rows[["y"]], means, np.sqrt(result.variances.to_numpy())).prod(axis=0)
    joint = density * result.proportions.to_numpy()

    prediction = result.predict(rows)
    np.testing.assert_allclose(prediction.by_cluster, means)
    np.testing.assert_allclose(prediction.posterior.loc[61], joint / joint.sum(), atol=1e-12)
    assert prediction.log_likelihood[61] == pytest.approx(np.log(joint.sum()))


@pytest.mark.parametrize("blank", [None, np.nan, "NA", -999])
def test_with_no_response_the_clusters_are_averaged(result, new, blank):
    new = new.drop(columns="y") if blank is None else new.assign(y=blank)
    prediction = result.predict(new, missing=[-999])
    assert prediction.labels.isna().all()
    np.testing.assert_allclose(prediction.fitted, prediction.by_cluster @ result.proportions)


def test_early_responses_place_a_subject_and_later_rows_are_predicted(result, new):
    early = result.predict(new[new["time"] < 0.6])
    prediction = result.predict(new.assign(y=new["y"].where(new["time"] < 0.6)))
    pd.testing.assert_frame_equal(prediction.posterior, early.posterior)
    assert len(prediction.fitted) == len(new)


def test_only_the_selected_covariates_are_needed(result, new):
    needed = new.drop(columns=["X7", "X8"]).rename(columns=str.upper)
    pd.testing.assert_series_equal(result.predict(needed).fitted, result.predict(new).fitted)
    with pytest.raises(InputError, match="lacks 'X1', 'site', which the fit used"):
        result.predict(new.drop(columns=["X1", "site"]))


def test_gaps_are_refused_or_imputed(result, new):
    whole = result.predict(new).fitted.to_numpy()
    new.loc[new.index[0], "X1"] = np.nan
    with pytest.raises(InputError, match="impute"):
        result.predict(new)
    with pytest.warns(FMFLCMWarning) as caught:
        filled = result.predict(new, impute=True).fitted.to_numpy()
    counted, too_narrow = (str(warning.message) for warning in caught)
    assert "were filled" in counted and "filled values of 'X1' as known" in too_narrow
    assert np.isfinite(filled[0])
    np.testing.assert_allclose(filled[5:], whole[5:])


def test_what_the_fit_never_saw_is_pointed_out(result, new):
    with pytest.raises(InputError, match="never saw"):
        result.predict(new.assign(site="d"))
    with pytest.raises(InputError, match="times are numbers"):
        result.predict(new.assign(time=pd.to_datetime(new["time"] * 100, unit="D")))
    with pytest.warns(FMFLCMWarning, match="outside 0 to 1"):
        result.predict(new.assign(time=new["time"] + 1))


@pytest.fixture(scope="module")
def ragged():
    """Simulated movers, with an effect of a subject's mean, and a fifth of the responses coded."""
    frame = simulate_membership("one differs", 100, 6, moving=0.5, n_times=8).frame
    frame["subject"] -= 1
    frame["y"] += 2 * frame.groupby("subject")["X2"].transform("mean")
    frame["y"] = frame["y"].mask(np.random.default_rng(0).random(len(frame)) < 0.2, -99)
    return frame


KINDS = {
    "independent": quick(2, between=True, keep="mean(X2)"),
    "correlated": quick(2, errors="correlated", penalty="fs-net", between=True),
    "null": quick(2, shared=True, intercept=False),
    "adaptive": AdaptiveFMFLCM(2, between=True, n_starts=1),
    "membership": AdaptiveFMFLCM(2, membership=["Z", "X3"], n_starts=1),
    "switching": AdaptiveFMFLCM(2, between=True, switching=True, n_starts=1),
    "rivals": AdaptiveFMFLCM((1, 2), between=True, n_starts=1),
    "regions": quick(2, spatial="membership", neighbours=lattice(10)),
    "spatial": AdaptiveFMFLCM(2, spatial="errors,membership", neighbours=lattice(10), n_starts=1),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_fitted_rows_in_any_order_give_the_fits_own_values(ragged, kind, tmp_path):
    if kind == "rivals":
        slopes = np.random.default_rng(1).standard_normal(100)[ragged["subject"]]
        added = ragged["X4"] ** 2 + slopes * ragged["X5"]
        ragged = ragged.assign(y=ragged["y"] + added * (ragged["y"] != -99))
    fit = KINDS[kind].fit(panel_of(ragged, missing=[-99]))
    assert kind != "rivals" or (fit._estimate.terms and fit._estimate.slopes)
    assert kind != "switching" or fit.switching["supported"]
    fit.save(tmp_path / "r")
    later = ragged.query("time == 1").assign(time=1.2, X2=5.0, X3=5.0, y=np.nan)
    rng = np.random.default_rng(0)
    some = ragged[ragged["subject"].isin(rng.choice(100, 7))]
    for table in (ragged, ragged.query("y != -99"), some, pd.concat([ragged, later])):
        with warnings.catch_warnings(action="ignore"):
            found = Result.load(tmp_path / "r").predict(table.sample(frac=1, random_state=rng))
        subjects = found.labels.index
        fitted = fit.fitted.loc[subjects]
        np.testing.assert_allclose(found.fitted[fitted.index], fitted, atol=1e-9)
        np.testing.assert_allclose(found.labels, fit.labels[subjects])
        np.testing.assert_allclose(found.posterior, fit.posterior.loc[subjects], atol=1e-9)


@pytest.fixture(scope="module")
def between(ragged):
    model = AdaptiveFMFLCM(2, between=True, membership="X3", n_starts=1)
    result = model.fit(panel_of(ragged, missing=[-99]))
    assert "mean(X2)" in result.selected
    return result


def test_a_fitted_subjects_means_do_not_depend_on_the_rows_passed(between, ragged):
    blind = ragged.drop(columns="y")
    whole, last = between.predict(blind), between.predict(blind.query("time == 1"))
    pd.testing.assert_frame_equal(last.by_cluster, whole.by_cluster.loc[last.by_cluster.index])
    pd.testing.assert_frame_equal(last.posterior, whole.posterior)
    as_text = blind.query("time == 1").assign(subject=lambda f: f["subject"].map("{:03}".format))
    np.testing.assert_allclose(between.predict(as_text).by_cluster, last.by_cluster)


def test_a_new_subjects_mean_is_over_all_its_rows(between, ragged):
    rows = ragged.query("subject == 3").assign(subject=1000)
    rows["y"] = rows["y"].where(rows["time"] < 0.3, -99)
    x = rows.set_index("time").assign(**{"(Intercept)": 1})
    x = x.assign(**{f"mean({name})": x[name].mean() for name in x})
    curves = between.coefficients(rows["time"])
    curves["term"] = [x.loc[r.time, r.covariate] * r.estimate for r in curves.itertuples()]
    means = curves.pivot_table("term", "time", "cluster", "sum")
    np.testing.assert_allclose(between.predict(rows).by_cluster, means)
    with pytest.warns(FMFLCMWarning, match="under half as many rows.*'1000'"):
        between.predict(rows.iloc[:2])


def test_a_code_that_is_used_again_for_other_data_is_pointed_out(between, ragged):
    with pytest.warns(FMFLCMWarning, match="give new subjects new codes"):
        between.predict(ragged.query("y != -99").assign(y=lambda f: f["y"] + 1))


def test_a_file_without_the_means_takes_them_from_the_fitted_rows_or_warns():
    folder = Path(__file__).parents[2] / "release"
    result = Result.load(folder / "v2_adaptive.fmflcm")
    frame = pd.read_csv(folder / "v2_adaptive_new.csv").query("subject < 1000")
    extra = frame.query("time == 0").assign(time=0.1, X2=9.0, y=np.nan)
    fitted = result.fitted.loc[[1, 2, 3]]
    np.testing.assert_allclose(
        result.predict(pd.concat([frame, extra])).fitted[fitted.index], fitted
    )
    with pytest.warns(FMFLCMWarning, match="saved without the subjects' means of 'X2'"):
        result.predict(extra)


def test_rows_follow_the_input(result, new, tmp_path):
    shuffled = new.sample(frac=1, random_state=0).set_axis(np.arange(len(new)) % 7)
    prediction = result.predict(shuffled)
    joined = shuffled.join(prediction.forecast, on=["subject", "time"])
    pd.testing.assert_series_equal(prediction.rows["forecast"], joined["forecast"])
    assert prediction.forecast.index.is_monotonic_increasing

    prediction.write(tmp_path)
    written = pd.read_csv(tmp_path / "predictions.csv").sort_values("input_row")
    np.testing.assert_allclose(written["forecast"], joined["forecast"])


@pytest.mark.parametrize("scale", [{"log_response": True}, {"power": 0.5}])
def test_the_response_is_transformed_as_in_the_fit(frame, scale):
    positive = frame.assign(y=np.exp(frame["y"] / 10))
    result = quick(2).fit(panel_of(positive, **scale))
    np.testing.assert_allclose(result.predict(positive).posterior, result.posterior, atol=1e-9)
    with pytest.raises(InputError, match="as fitted"):
        result.predict(panel_of(positive))
