"""What is said of a fit must hold for that very fit. All data is simulated."""

import json
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import fmflcm
from fmflcm import AdaptiveFMFLCM, Result
from fmflcm.drawing import svg
from fmflcm.drawing.marks import Chart, Mark
from fmflcm.report import charts, methods, verdict
from tests.helpers import panel_of, quick

pytestmark = pytest.mark.filterwarnings("ignore::fmflcm.FMFLCMWarning")

SUBJECT, TIME = np.divmod(np.arange(800), 8)
X, Z, ERRORS, NORMAL = np.random.default_rng(3).normal(size=(4, 800))
SLOPE, GROUP = NORMAL[SUBJECT], SUBJECT % 3 == 0


def panel(y, **covariates):
    return panel_of(pd.DataFrame({"subject": SUBJECT, "time": TIME, "y": y, **covariates}))


def words(result):
    return " ".join(result.summary().split())


def test_a_steep_own_slope_is_no_mistake_in_the_data(tmp_path):
    y = (1 + 3 * SLOPE) * X + ERRORS
    y[100] += 9
    AdaptiveFMFLCM(1).fit(panel(y, x=X + 5)).save(tmp_path / "r")
    result = Result.load(tmp_path / "r")
    assert result.residuals.abs().argmax() != 100
    worst = result.worst_rows(2)
    assert (worst["subject"][0], worst["time"][0]) == (SUBJECT[100], TIME[100])
    assert worst["sds"][0] > 7 and abs(worst["sds"][1]) < 4
    assert result.worst_subjects(2)["sds"][1] < 2
    scatter = charts.residuals(result)[0]
    assert "own slopes" in scatter.y_label
    assert scatter.marks[0].pieces[0][:, 1].std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("intercept", [True, False])
def test_terms_are_called_centred_only_if_they_are(intercept):
    x = 2 * X + 2
    result = AdaptiveFMFLCM(1, intercept=intercept).fit(panel(x**2 + ERRORS, x=x))
    slope = result.effects.set_index("covariate")["effect_1"]["x"]
    assert slope == pytest.approx(2 * x.mean() if intercept else 0, abs=0.2)
    assert ("its slope at those means" in words(result)) == intercept
    assert ("uncentred" in methods.describe(result, None)) != intercept


def test_a_rival_that_another_fit_holds_is_not_called_absent():
    result = AdaptiveFMFLCM((1, 2)).fit(
        panel(np.where(GROUP, 2, -1) * X + Z**2 / 3 + Z + ERRORS / 2, x=X, z=Z)
    )
    details = result.rivals.set_index("explanation")["detail"]
    assert "own slopes of x" in details["clusters of level or noise"]
    assert details["own slopes"] == "weighed only as part of another explanation"


def test_nothing_is_said_to_be_found_where_nothing_was_looked_for():
    y = 8 * GROUP + np.where(GROUP, 2, -1) * X + ERRORS
    null = AdaptiveFMFLCM((1, 2), shared=True).fit(panel(y, x=X))
    assert "no association may differ" in words(null)
    bare = AdaptiveFMFLCM((1, 2)).fit(panel(y))
    assert "not tried, as there are no covariates" in verdict.without_fit(bare)
    assert "own slopes" not in methods.describe(bare, None)
    for result in (null, bare):
        assert result.structure == "level or noise" and "was found" not in words(result)


@pytest.mark.parametrize("model", [AdaptiveFMFLCM((1, 2, 3)), quick((1, 2, 3))])
def test_given_labels_are_not_described_as_a_search(model):
    data, init = panel(np.where(GROUP, 2, -1) * X + ERRORS, x=X), GROUP[::8]
    result = model.fit(data, init=init)
    text = methods.describe(result, None)
    assert "started from given labels" in text and "chose 2" not in text
    assert "only the given labels were tried" in words(result)
    again = eval(methods.call(result), {"fmflcm": fmflcm, "panel": data, "init": init})
    assert again.bic == result.bic and again.starts.equals(result.starts)


@pytest.mark.parametrize(("name", "release"), [("v1_null", "0.1.0"), ("v2_switching", "0.2.0")])
def test_the_methods_name_the_release_that_made_the_fit(tmp_path, name, release):
    Result.load(Path(__file__).parents[1] / "release" / f"{name}.fmflcm").save(tmp_path / "again")
    Result.load(tmp_path / "again").write(tmp_path)
    written = json.loads((tmp_path / "summary.json").read_text("utf-8"))
    assert written["version"] == release and f"fmflcm {release}" in written["methods"]
    assert ("one scale for all clusters" in written["methods"]) == (name == "v2_switching")


def test_every_check_refuses_a_bad_seed_by_name():
    model, data = AdaptiveFMFLCM((1, 2)), panel(X + ERRORS, x=X)
    result = model.fit(data)
    checks = [result.bootstrap, result.calibrate, result.backtest]
    checks += [partial(fmflcm.stability, result), partial(fmflcm.compare, model, data)]
    for check in checks:
        with pytest.raises(fmflcm.InputError, match="seed"):
            check(seed=-1)


def test_own_slopes_are_not_blurred_by_the_clusters_difference_in_another_effect():
    y = np.where(GROUP, 6, -6) * Z + (1 + 0.5 * SLOPE) * X + ERRORS / 4
    result = AdaptiveFMFLCM(2).fit(panel(y, x=X, z=Z))
    errors = result.own_slopes["x"] - (1 + 0.5 * SLOPE[::8])
    assert errors.std() < 0.2


@pytest.mark.parametrize("days", [0.2, 1, 3, 10, 45, 150, 330, 900])
def test_the_labels_of_dates_do_not_overlap(days):
    line = Mark("line", [np.array([[18262, 0.01], [18262 + days, 0.02]])], "red")
    root = ElementTree.fromstring(svg.picture(Chart([line], "", "y", x_kind="date")))
    labels = [text for text in root.findall("{*}text") if set(text.attrib) == {"x", "y"}]
    gaps = np.diff([float(label.get("x")) for label in labels])
    # A digit of the report's font is about 8 units wide, and a space is half that.
    assert labels and (gaps > 7.3 * len(labels[0].text)).all()
