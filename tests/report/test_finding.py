"""The first screen, the Methods, and numbers that must agree. All data is simulated."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fmflcm import AdaptiveFMFLCM, Result
from fmflcm.report import average_notes, charts, effect_tables, finding, full_summary, methods
from tests.helpers import panel_of, quick

pytestmark = pytest.mark.filterwarnings("ignore::fmflcm.FMFLCMWarning")

SUBJECT, TIME = np.divmod(np.arange(800), 4)
X, ERRORS, NORMAL = np.random.default_rng(5).normal(size=(3, 800))
DRUG, EFFECT = SUBJECT % 2, np.array([0, -4, -3, -1])[TIME]
RELEASED = sorted((Path(__file__).parents[1] / "release").glob("*.fmflcm"))


def frame(y, **covariates):
    return pd.DataFrame({"subject": SUBJECT, "time": TIME, "y": y, **covariates})


def words(result):
    return " ".join(result.summary().split())


def trial(shift):
    """The drug raises the chance of a cluster that is high from the start, by `shift`, and yet the
    arms are alike at baseline."""
    is_high = 30 + 100 * shift * DRUG > SUBJECT // 2
    y = 8 * (is_high - shift * DRUG) + EFFECT * DRUG + ERRORS
    model = AdaptiveFMFLCM(2, keep="drug", shared="drug", rivals=False)
    return model.fit(panel_of(frame(y, drug=DRUG)))


@pytest.fixture(scope="module")
def shifted():
    return trial(0.3)


@pytest.fixture(scope="module")
def folder(shifted, tmp_path_factory):
    shifted.write(folder := tmp_path_factory.mktemp("out"))
    return folder


def test_the_summary_opens_with_the_finding_and_gives_the_effect_at_each_visit(shifted):
    means = pd.Series(shifted._record.panel.y).groupby(TIME).mean()
    assert finding.opening(shifted) == (
        "The fit has 2 clusters, which were not weighed against rivals. The mean of y is "
        f"{means[0]:.1f} at time 0, {means[1]:.1f} at time 1 and {means[3]:.1f} at time 3. "
        "Overall, y is associated negatively with 'drug'."
    )
    assert words(shifted).startswith(finding.opening(shifted)) and "baseline" in words(shifted)
    for row in shifted.averages_by_time.itertuples():
        line = f" {row.time:g} {row.estimate:z.1f} {row.lower:z.1f} to {row.upper:z.1f} "
        assert line in words(shifted)


def test_a_curve_that_membership_moves_is_named_with_its_time_and_cause(shifted):
    (note,) = average_notes.notes(shifted)
    assert note.startswith("The clusters distort the effect of 'drug'") and "at time" in note
    assert "Higher values of it go with cluster 2" in note
    assert average_notes.notes(trial(0)) == []


@pytest.mark.parametrize("constant", [True, False])
def test_a_departure_that_cancels_over_time_is_noticed(constant):
    data = panel_of(frame((TIME - 1.5) * DRUG + ERRORS, drug=DRUG))
    result = AdaptiveFMFLCM(1, keep="drug", constant=constant, rivals=False).fit(data)
    assert (
        "departs from the average for 'drug' between subjects (e.g." in words(result)
    ) == constant
    assert "associated at some times with 'drug'" in finding.opening(result)


def test_no_association_and_no_course_is_claimed_of_noise():
    y = ERRORS - pd.Series(ERRORS).groupby(TIME).transform("mean")
    text = finding.opening(quick(1).fit(panel_of(frame(y, x=X, drug=DRUG))))
    assert "stays near 0.00" in text and "No covariate has a clear average association" in text


def test_the_page_draws_the_averages_first_folds_the_rest_and_prints_it(shifted, folder):
    page = (folder / "report.html").read_text("utf-8")
    first_screen, folded = page.split("<details>", 1)
    assert re.findall("<h2>(.*?)<", first_screen)[:2] == [
        "Population averages",
        "Effects given the cluster",
    ]
    assert first_screen.count("<figure>") == 1 and "drug, between subjects" in first_screen
    assert folded.count("<h2>") == folded.count("<summary><h2>") > 5
    assert re.search(r"(?s)@media print.*details-content.*figure.*break-inside: avoid", page)
    (chart,) = charts.averages_by_time(shifted, 6)
    marks = {mark.label: np.vstack(mark.pieces)[:, 1] for mark in chart.marks}
    by_time = shifted.averages_by_time
    np.testing.assert_allclose(marks["Average"], by_time["estimate"])
    np.testing.assert_allclose(marks["95% interval"], np.ravel(by_time[["lower", "upper"]]))
    np.testing.assert_allclose(marks["The fit's curve"], EFFECT[:4] - 2.4, atol=0.5)


def test_a_sparse_visit_does_not_squash_the_chart_or_add_a_lag():
    data = frame(EFFECT * DRUG + ERRORS, drug=DRUG).query("time < 3 or subject < 4")
    result = quick(1, keep="drug").fit(panel_of(data))
    marks = {mark.label: mark.pieces for mark in charts.averages_by_time(result, 6)[0].marks}
    assert len(marks["95% interval"]) == 3 and marks["Interval too wide to draw"][0][0, 0] == 3
    assert charts.residuals(result)[2].marks[1].pieces[0][:, 0].tolist() == [1, 2]


@pytest.mark.parametrize("model", [AdaptiveFMFLCM(2, rivals=False), quick(2), quick(1)])
def test_only_an_interval_is_printed_as_one(model):
    table = effect_tables.table(model.fit(panel_of(frame((DRUG * 4 + TIME) * X + ERRORS, x=X))), 9)
    assert len(table.filter(regex="min|max").columns) >= 2
    for name, column in table.items():
        assert column.str.contains(" to ").any() == (name == "95% interval")


def test_the_whole_effect_between_subjects_is_in_the_table_of_effects():
    level = NORMAL[SUBJECT]
    data = panel_of(frame(X - 2 * level + ERRORS, x=X + level))
    result = AdaptiveFMFLCM(1, between=True, rivals=False).fit(data)
    effects = result.effects.set_index("covariate")
    whole = effects.loc["mean(x)"]
    assert whole["whole_1"] == pytest.approx(effects["effect_1"].sum())
    assert np.isnan(effects["whole_1"]["x"])
    shown = effect_tables.table(result, 9).set_index("comparison")["95% interval"]["between"]
    assert shown == f"{whole['whole_lower_1']:.2f} to {whole['whole_upper_1']:.2f}"


def test_the_starts_agree_with_the_summary_and_the_methods(tmp_path):
    result = quick(2, rho=None, smoothness=None).fit(panel_of(frame(DRUG * X + ERRORS, x=X)))
    result.write(tmp_path)
    starts = pd.read_csv(tmp_path / "starts.csv")
    assert starts["final_bic"].dropna().tolist() == [pytest.approx(result.bic)]
    counts = {"tried": starts["counted"].sum(), "reached": starts.eval("counted & reached").sum()}
    written = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    assert written["starts"] == counts
    assert "Of {tried} separate starts, {reached} reached".format(**counts) in written["methods"]


def test_heavy_tails_are_explained_and_residuals_have_one_scale(shifted, tmp_path):
    spread = np.random.default_rng(0).chisquare(2, 200)[SUBJECT] ** -0.5
    result = AdaptiveFMFLCM(1, rivals=False).fit(panel_of(frame(ERRORS * spread)))
    reading, table = full_summary.clusters(result)
    assert "degrees of freedom" in reading and "freedom" not in full_summary.clusters(shifted)[0]
    result.write(tmp_path)
    rows = pd.read_csv(tmp_path / "residuals.csv")
    np.testing.assert_allclose(
        rows["sds"], rows.eval("response - fitted") / table["residual SD"][0]
    )
    drawn = charts.residuals(result)[1].marks[1].pieces[0][:, 1]
    assert abs(result.worst_rows(1)["sds"][0]) == pytest.approx(np.abs(drawn).max())


def test_a_proportion_that_is_not_the_share_of_labels_is_explained(shifted):
    assert "counted by their labels" not in words(shifted)
    estimate = replace(shifted._estimate, proportions=np.array([0.9, 0.1]))
    assert "counted by their labels" in words(Result(replace(shifted._record, estimate=estimate)))


def test_the_methods_name_only_the_k_and_the_null_panels_that_were_fitted():
    result = AdaptiveFMFLCM((1, 2, 3, 4)).fit(panel_of(frame(DRUG + ERRORS, drug=DRUG)))
    fitted = result.tuning.dropna(subset="bic")["n_clusters"].tolist()
    text = methods.describe(result.calibrate(9), None)
    assert 4 not in fitted and "4" not in re.search("We tried (.*?) chose", text)[1]
    assert "fitted no null panel" in text and "We tested" not in text
    for claim in ("within subjects", "own slopes", "imputed", "trimmed", "left out"):
        assert claim not in text


def test_the_methods_say_what_was_done_to_the_data():
    data = frame((X + ERRORS) * (TIME > 0), x=np.where(SUBJECT == 5, np.nan, X))
    panel = panel_of(data.assign(w=1 + 99 * (SUBJECT == 0)), weights="w", impute=True)
    result = AdaptiveFMFLCM(1, rivals=False).fit(replace(panel, notes=()))
    text = methods.describe(result, None)
    assert all(claim in text for claim in ("imputed once", "were trimmed", "same response"))
    assert "trimmed" not in methods.describe(quick(1).fit(panel), None)


@pytest.mark.parametrize("is_imputed", [True, False])
@pytest.mark.parametrize("between", [True, False])
def test_nothing_is_claimed_of_a_mostly_imputed_covariate(is_imputed, between):
    x = np.where(is_imputed & (SUBJECT % 5 > 1), np.nan, X + NORMAL[SUBJECT])
    panel = panel_of(frame(3 * (X + NORMAL[SUBJECT]) + ERRORS, x=x), impute=True)
    result = quick(1, lam=100, between=between).fit(panel)
    assert (result.averages["p"] < 0.001).all()
    assert ("clearly not zero" in words(result)) != is_imputed
    assert ("associated positively" in words(result)) != is_imputed
    assert ("Mostly imputed" in words(result)) == is_imputed


def test_the_biased_average_of_a_lagged_response_is_not_recommended():
    data = frame(ERRORS.reshape(-1, 4).cumsum(axis=1).ravel())
    data["before"] = data.groupby("subject")["y"].shift()
    result = quick(1).fit(panel_of(data.dropna()))
    assert result.effects["effect_1"][0] > result.averages["upper"][0] + 0.3
    assert average_notes.notes(result) == []


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.stem)
def test_a_result_of_an_earlier_release_has_a_summary_and_a_report(path, tmp_path):
    result = Result.load(path)
    result.write(tmp_path)
    page = re.sub('"data:[^"]*"', "", (tmp_path / "report.html").read_text("utf-8"))
    for text in (page, words(result)):
        assert " mean of " in text.split("Fit")[0] and not re.search(
            r"\b(nan|None)\b(?!,|\))", text
        )
