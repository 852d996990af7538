"""Programs written against a release keep working, and its saved results keep opening."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fmflcm import Result
from tests.release.make_results_2 import panel_of, predicted
from tests.release.surface import surface

HERE = Path(__file__).parent
FORMAT_2 = [
    *("v2_adaptive", "v2_calibrated", "v2_bootstrapped", "v2_membership", "v2_switching"),
    *("v2_spatial", "v2_spatial_errors", "v2_regions"),
]
FORMAT_3 = ["v3_rivals", "v3_box_cox", "v3_yeo_johnson", "v3_backtest", "v3_wide", "v3_visits"]


def test_nothing_public_has_gone(tmp_path):
    today = surface(tmp_path)
    for release in ("0.1.0", "0.2.0", "0.3.0"):
        released = (HERE / f"surface_{release}.txt").read_text(encoding="utf-8").splitlines()
        assert sorted(set(released) - today) == []


def opened(name, folder, saved_again):
    result = Result.load(HERE / f"{name}.fmflcm")
    if saved_again:
        result.write(folder)
        result = Result.load(folder / "result.fmflcm")
    return result


@pytest.mark.parametrize("name", ["v1_independent", "v1_correlated", "v1_null", "v1_dated"])
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_released_file_predicts_as_it_did(tmp_path, name, saved_again):
    result = opened(name, tmp_path, saved_again)
    prediction = result.predict(pd.read_csv(HERE / f"{name}_new.csv", dtype={"subject": str}))
    stored = pd.read_csv(HERE / f"{name}_predicted.csv")
    np.testing.assert_allclose(prediction.by_cluster, stored[["cluster_1", "cluster_2"]], 1e-8)
    np.testing.assert_allclose(prediction.fitted, stored["fitted"], 1e-8)
    by_subject = stored.drop_duplicates("subject")
    np.testing.assert_allclose(prediction.log_likelihood, by_subject["log_likelihood"], 1e-8)
    np.testing.assert_allclose(prediction.posterior[1], by_subject["posterior"], atol=1e-9)
    assert result.labels.index[0] == "0001"
    assert "2 clusters" in result.summary()


@pytest.mark.parametrize("name", FORMAT_2 + FORMAT_3)
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_file_of_format_2_or_3_predicts_as_it_did(tmp_path, name, saved_again):
    result = opened(name, tmp_path, saved_again)
    table = predicted(result, pd.read_csv(HERE / f"{name}_new.csv")).reset_index()
    stored = pd.read_csv(HERE / f"{name}_predicted.csv")
    pd.testing.assert_frame_equal(table, stored, rtol=1e-6, atol=1e-8)

    effects = pd.read_csv(HERE / f"{name}_effects.csv", index_col="covariate")
    today = result.effects.set_index("covariate")[effects.columns]
    numbers = effects.select_dtypes(float).columns
    np.testing.assert_allclose(today[numbers].astype(float), effects[numbers], 1e-8)


def test_files_of_format_2_keep_what_their_options_found():
    calibrated, membership, switching, spatial = (
        Result.load(HERE / f"v2_{name}.fmflcm")
        for name in ("calibrated", "membership", "switching", "spatial")
    )
    assert calibrated.p_differs == 1 / 4
    assert membership.membership["covariate"].tolist() == ["(Intercept)", "Z"]
    assert switching.switching["supported"] and switching.switching["n_moved"] > 20
    assert spatial.spatial["errors"] == pytest.approx(0.703)


def test_a_file_of_format_2_gives_the_bands_that_it_gave():
    result = Result.load(HERE / "v2_bootstrapped.fmflcm")
    panel = panel_of(pd.read_csv(HERE / "v2_bootstrapped_fitted.csv"))
    stored = pd.read_csv(HERE / "v2_bootstrapped_bands.csv")
    bands = result.bootstrap(10, panel=panel).table
    pd.testing.assert_frame_equal(bands, stored, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", FORMAT_3)
def test_a_file_of_format_3_keeps_its_averages(name):
    stored = pd.read_csv(HERE / f"{name}_averages.csv")
    averages = Result.load(HERE / f"{name}.fmflcm").averages
    pd.testing.assert_frame_equal(averages[stored.columns], stored, check_dtype=False)


@pytest.mark.parametrize("saved_again", [False, True])
def test_a_file_of_format_3_keeps_its_own_slopes_and_terms(tmp_path, saved_again):
    result = opened("v3_rivals", tmp_path, saved_again)
    stored = pd.read_csv(HERE / "v3_rivals_slopes.csv", index_col="subject")
    pd.testing.assert_frame_equal(result.own_slopes, stored, check_names=False)
    assert {"z^2", "x:z"} <= set(result.coefficients()["covariate"])


def test_a_file_of_format_3_keeps_its_backtest(tmp_path):
    Result.load(HERE / "v3_backtest.fmflcm").write(tmp_path)
    rows = pd.read_csv(tmp_path / "backtest.csv")
    stored = pd.read_csv(HERE / "v3_backtest_scores.csv").query("method == 'model'")
    squares = (rows["response"] - rows["forecast"]) ** 2
    np.testing.assert_allclose(np.sqrt(squares.groupby(rows["step"]).mean()), stored["rmse"], 1e-5)
