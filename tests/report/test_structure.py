"""How the summary and the report open, and their Methods. All data is simulated."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fmflcm
from fmflcm import AdaptiveFMFLCM, InputError, Result, summary
from fmflcm.report import charts, methods, verdict
from tests.helpers import panel_of, quick

pytestmark = pytest.mark.filterwarnings("ignore::fmflcm.FMFLCMWarning")


def fit(response, n_clusters=(1, 2), **options):
    """`response` takes x, z, a normal and a binary value for each subject, and the errors."""
    rng = np.random.default_rng(0)
    subject, time = np.divmod(np.arange(1200), 8)
    x, z, errors = rng.normal(size=(3, 1200))
    y = response(x, z, rng.normal(size=150)[subject], subject % 3 == 0, errors)
    frame = pd.DataFrame({"subject": subject, "time": time, "y": y, "x": x, "z": z})
    return AdaptiveFMFLCM(n_clusters, **options).fit(panel_of(frame))


def opening(result):
    return " ".join(result.summary().split("\n\n")[0].split())


@pytest.fixture(scope="module")
def sloped():
    return fit(lambda x, z, u, g, e: (1 + 0.7 * u) * x + 0.5 * z**2 + z + e, (1, 2, 3, 4))


@pytest.fixture(scope="module")
def noisy():
    return fit(lambda x, z, u, g, e: x + 6 * g + e * (1 + 2 * g), between=True)


def test_one_population_names_its_slopes_and_terms_everywhere(sloped, tmp_path):
    assert opening(sloped).startswith("One population explains the data best")
    assert "own slopes of x" in opening(sloped) and "z^2" in opening(sloped)
    assert "No start gave" not in sloped.summary()
    effects = sloped.effects.set_index("covariate")
    np.testing.assert_allclose(effects["spread"][["x", "z", "z^2"]], [0.7, 0, 0], atol=0.12)
    assert "z^2" in [ax.get_title() for ax in sloped.plot_coefficients().axes]
    sloped.write(tmp_path)
    assert (
        json.loads((tmp_path / "summary.json").read_text("utf-8"))["structure"] == "one population"
    )
    assert pd.read_csv(tmp_path / "rivals.csv")["chosen"].equals(sloped.rivals["chosen"])
    page = (tmp_path / "report.html").read_text("utf-8")
    order = ["One population explains", "Population averages", "<h2>Effects", "Separate humps"]
    assert sorted(order, key=page.index) == order


def test_true_clusters_make_humps_at_their_centres(tmp_path):
    fit(lambda x, z, u, g, e: np.where(g, 2, -1) * x + e).write(tmp_path)
    result = Result.load(tmp_path / "result.fmflcm")
    assert "2 clusters whose associations differ" in opening(result)
    assert "separate humps" in verdict.details(result) and "cannot decide" not in opening(result)
    assert "--calibrate 99" in result.summary()
    written = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    assert written["lead"] == result.lead > 3
    assert written["multimodality"] == result.multimodality > 3
    ((histogram, *lines),) = (chart.marks for chart in charts.own_slopes(result))
    # Two thirds and one third of the subjects, with the mean 0 and the variance 1.
    centres = [line.pieces[0][0, 0] for line in lines]
    np.testing.assert_allclose(centres, [-(0.5**0.5), 2**0.5], atol=0.05)
    edges, counts = histogram.pieces[0][len(histogram.pieces[0]) // 2 :][::-1].T
    low, high, gap = np.interp([*centres, np.mean(centres)], edges, counts)
    assert gap < 3 < min(low, high)
    assert len(result.plot_own_slopes().axes) == 1


def test_slopes_that_vary_by_degrees_are_not_called_separate_groups():
    result = fit(lambda x, z, u, g, e: u * x * np.tile(np.arange(8), 150) / 4 + x + e)
    assert result.structure == "associations" and result.multimodality < 3
    assert opening(result).startswith(
        "Associations vary between subjects, but the data do not show separate groups"
    )
    assert "appear to form" not in opening(result)


def test_the_lead_is_over_the_best_fit_of_another_structure(sloped):
    evidence = sloped.rivals.set_index("explanation")["evidence"]
    others = evidence.drop(["one population", "curvature or modifiers", "own slopes"])
    assert sloped.lead == pytest.approx(evidence["own slopes"] - others.max())
    assert sloped.multimodality is None
    alone = fit(lambda x, z, u, g, e: x + e, 1, intercept=False)
    assert alone.structure == "one population" and alone.lead is None


def test_a_small_lead_names_both_structures_and_advises_no_refit(tmp_path):
    result = fit(lambda x, z, u, g, e: np.exp((x + e) / 70), (1, 2, 3, 4))
    assert result.structure == "scale" and 0 < result.lead < 3
    assert "cannot decide between one population on another scale" in opening(result)
    assert ") and one population on this scale: " in opening(result)
    result.write(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "cannot decide" in page and "4 was not tried" in page
    for text in (page, result.summary(), *result.warnings):
        assert "Refit" not in text and "--power" not in text


@pytest.mark.parametrize("lead", [2.9, 3.1])
def test_more_clusters_are_suggested_only_after_a_clear_lead(noisy, lead, tmp_path):
    facts = noisy._record.facts
    result = Result(
        replace(noisy._record, facts=facts | {"rivals": facts["rivals"] | {"lead": lead}})
    )
    result.write(tmp_path)
    for text in (result.summary(), (tmp_path / "report.html").read_text("utf-8")):
        assert ("largest tried" in text) == (lead > 3)


def test_results_with_no_rivals_or_from_earlier_releases_have_no_lead():
    older = Result.load(Path(__file__).parents[1] / "release" / "v2_adaptive.fmflcm")
    for result in (older, fit(lambda x, z, u, g, e: x + 6 * g + e, rivals=False)):
        assert result.n_clusters > 1 and result.lead is result.multimodality is None


def test_clusters_of_level_or_noise_say_what_separates_them(noisy):
    details = verdict.details(noisy)
    assert "their level" in details and "their noise" in details
    assert "shape" not in details and "calibrate" not in noisy.summary()
    assert "Dropped:   z" in noisy.summary()
    assert noisy.multimodality > 3 and len(noisy.plot_own_slopes().axes) == 1
    only_noise = fit(lambda x, z, u, g, e: x + e * (1 + 3 * g))
    assert only_noise.structure == "level or noise" and only_noise.multimodality is None
    with pytest.raises(InputError, match="no own slopes"):
        only_noise.plot_own_slopes()


def test_another_scale_comes_first_with_its_option():
    result = fit(lambda x, z, u, g, e: np.exp(0.6 * (x + e)))
    assert "on another scale" in opening(result) and "(--power=0)" in opening(result)
    assert "--calibrate" not in result.summary()


def test_clusters_that_were_imposed_or_not_weighed_say_so(noisy):
    imposed = fit(lambda x, z, u, g, e: (1 + u) * x + e, 2)
    assert "2 clusters only because the options asked" in opening(imposed)
    assert "not weighed against rivals" in opening(quick(2).fit(noisy._panel))


def test_shuffles_of_the_winner_do_not_count_as_starts_that_found_it(noisy):
    names = ["split 1", "shuffle 1", "shuffle 2", "random 1"]
    starts = pd.DataFrame({"start": names, "bic": np.nan, "reached": [True, True, True, False]})
    record = replace(noisy._record, tables={"starts": starts}, warnings=())
    assert summary.facts(Result(record))["Starts"].startswith("1 of 2 ")
    assert "Only 1 of 2 separate starts" in summary.remarks(Result(record))[-1]


def test_the_methods_describe_this_fit_and_their_call_repeats_it(noisy):
    for result in (noisy, quick(2, keep="z").fit(noisy._panel, seed=7)):
        again = eval(methods.call(result), {"fmflcm": fmflcm, "panel": noisy._panel})
        pd.testing.assert_frame_equal(again.effects, result.effects)
    text = methods.describe(result, None)
    for words in ("150 subjects", "kept 'z'", "FGS-Net", "seed 7", fmflcm.__version__, "Luo et al"):
        assert words in text
    tails = f"{noisy.covariance['tail_df'][1]:.3g} degrees of freedom"
    assert tails in methods.describe(noisy, None) and "kept" not in methods.describe(noisy, None)


def test_a_backtest_is_written_and_its_forecasts_are_drawn(tmp_path):
    result = fit(lambda x, z, u, g, e: x + u + e, 1)
    backtest = result.backtest()
    result.write(tmp_path)
    held_out = backtest.rows.query("held_out")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "backtest.csv")["upper"], held_out["upper"])
    written = json.loads((tmp_path / "summary.json").read_text("utf-8"))["backtest"]
    assert written["model"]["rmse"] == backtest.table["rmse"]["model"]
    assert backtest.summary() in (tmp_path / "report.html").read_text("utf-8").replace("&#39;", "'")
    drawn = charts.forecasts(result, backtest)
    assert len(drawn) == 4
    for chart in drawn:
        rows = held_out[held_out["subject"] == int(chart.title.split()[1])]
        np.testing.assert_allclose(chart.marks[1].pieces[0], rows[["time", "forecast"]])
