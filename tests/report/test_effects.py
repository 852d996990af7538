"""What the figures and the words say of an adaptive fit whose subjects move."""

from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from fmflcm import AdaptiveFMFLCM, InputError, Result
from fmflcm.drawing import svg
from fmflcm.drawing.marks import Chart, Mark
from fmflcm.report import charts, effect_tables
from fmflcm.report.text import with_interval
from fmflcm.simulation import simulate_membership
from tests.helpers import panel_of, quick

pytestmark = pytest.mark.filterwarnings("ignore:Good starts disagree")
SVG = "{http://www.w3.org/2000/svg}"


@pytest.fixture(scope="module")
def frame():
    frame = simulate_membership(n=150, p=6, moving=0.4).frame
    # Far from zero, a covariate puts the intercept far from any response.
    return frame.drop(columns="Z").assign(X4=frame["X4"] + 100)


@pytest.fixture(scope="module")
def result(frame):
    return AdaptiveFMFLCM(2, switching=True, n_starts=1).fit(panel_of(frame))


def test_own_bands_are_drawn_about_their_curves_and_a_shared_effect_once(result):
    differing, shared = result.plot_coefficients(["X1", "X2"]).axes
    for k, (line, band) in enumerate(zip(differing.lines[1:], differing.collections, strict=True)):
        own = result.coefficients(line.get_xdata(), "X1").query(f"cluster == {k + 1}")
        np.testing.assert_allclose(line.get_ydata(), own["estimate"])
        assert set(band.get_paths()[0].vertices[:, 1]) == {*own["lower"], *own["upper"]}
    assert len(differing.collections) == 2
    assert shared.get_legend_handles_labels()[1] == ["All clusters"]
    assert not result.plot_coefficients("X1", bands=False).axes[0].collections


def test_trajectories_show_each_row_in_its_cluster_with_the_mean_of_the_fitted(result, frame):
    rows = result.labels_by_time.assign(fitted=result.fitted.to_numpy(), y=frame["y"].to_numpy())
    for k, ax in enumerate(result.plot_trajectories().axes, 1):
        own = rows[rows["cluster"] == k]
        *subjects, fitted, observed = ax.lines
        means = own.groupby("time").mean(numeric_only=True)
        np.testing.assert_allclose(fitted.get_ydata(), means["fitted"])
        np.testing.assert_allclose(observed.get_ydata(), means["y"])
        assert {y for line in subjects for y in line.get_ydata()} <= set(own["y"])
        assert f"{own['subject'].nunique()} subjects" in ax.get_title()


def test_irregular_times_are_averaged_in_periods(frame):
    shaken = frame.assign(time=frame["time"] + np.random.default_rng(0).random(len(frame)) / 20)
    (chart,) = charts.trajectories(quick(1).fit(panel_of(shaken, covariates=[])))
    fitted, observed = (mark.pieces[0] for mark in chart.marks[-2:])
    assert len(fitted) == 10 and chart.title == "Cluster 1: 100 of 150 subjects"
    assert observed[:, 1].mean() == pytest.approx(frame["y"].mean())


def test_flows_count_the_clusters_and_the_moves(result):
    (chart,) = charts.flows(result)
    sizes = pd.crosstab(result.labels_by_time["time"], result.labels_by_time["cluster"])
    for k, bars in enumerate(chart.marks[-2:], 1):
        np.testing.assert_allclose([np.ptp(box[:, 1]) for box in bars.pieces], sizes[k])
    moves = [mark.pieces[0] for mark in chart.marks[:-2] if mark.opacity > 0.5]
    changes = result.labels_by_time.groupby("subject")["cluster"].diff().abs().sum()
    assert sum(shape[-1, 1] - shape[0, 1] for shape in moves) == pytest.approx(changes)
    assert changes > 20 and "supports moving" in result.summary()
    assert len(result.plot_flows().axes[0].collections) == len(chart.marks)
    with pytest.raises(InputError, match="switching"):
        Result(replace(result._record, row_posterior=None)).plot_flows()


def test_the_report_shows_the_flows_and_not_the_intercept(result, tmp_path):
    result.write(tmp_path, metadata={"source": "simulated"})
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "The flows between clusters" in page and "Intercept" not in page
    assert '"source": "simulated"' in (tmp_path / "summary.json").read_text("utf-8")
    assert result.summary().isascii()
    with pytest.raises(InputError, match="already has 'bic'"):
        result.write(tmp_path, metadata={"bic": 0})


@pytest.mark.parametrize(
    ("p", "n_panels", "words"),
    [(0.01, 99, "supports a"), (0.2, 99, "no difference is established"), (0.1, 9, "too few")],
)
def test_the_verdict_follows_the_calibrated_test(result, p, n_panels, words):
    facts = {"calibration": {"p_differs": p, "n_panels": n_panels}}
    assert words in effect_tables.verdict(Result(replace(result._record, facts=facts)))


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((0.2261, 0.1612, 0.2911), ("0.23", "0.16 to 0.29")),
        ((-0.001, -0.2, 0.198), ("0.00", "-0.20 to 0.20")),
        ((12345.6, 12000, 12691.2), ("12,346", "12,000 to 12,691")),
        ((2e-9, 1e-9, 3e-9), ("2e-09", "1e-09 to 3e-09")),
    ],
)
def test_an_effect_is_rounded_by_its_interval(numbers, text):
    assert with_interval(*numbers) == text


@pytest.mark.parametrize("seed", range(20))
def test_a_point_in_the_reports_picture_lies_at_its_value_on_the_axes(seed):
    rng = np.random.default_rng(seed)
    points = (rng.normal(size=(5, 2)) + rng.normal(0, 50, 2)) * 10.0 ** rng.integers(-6, 7, 2)
    root = ElementTree.fromstring(svg.picture(Chart([Mark("line", [points], "red")], "", "")))
    pairs = next(root.iter(f"{SVG}polyline")).get("points").split()
    drawn = np.array([pair.split(",") for pair in pairs], dtype=float)
    for axis, (name, offset) in enumerate([("x", 0), ("y", 4)]):
        ticks = [text for text in root.iter(f"{SVG}text") if ("style" in text.attrib) == axis]
        places = [float(text.get(name)) - offset for text in ticks]
        values = [float(text.text.replace("−", "-")) for text in ticks]
        assert len(ticks) >= 2
        expected = np.polynomial.Polynomial.fit(values, places, 1)(points[:, axis])
        np.testing.assert_allclose(drawn[:, axis], expected, atol=0.4)


@pytest.mark.parametrize(
    ("days", "label"),
    [(0.5, "01 Jan 06:00"), (3, "03 Jan 2020"), (300, "Jan 2020"), (1500, "2022")],
)
def test_the_reports_dates_are_labelled_as_dates(days, label):
    line = Mark("line", [np.array([[18262, 1.0], [18262 + days, 1.0]])], "red")
    root = ElementTree.fromstring(svg.picture(Chart([line], "a\x01", "", x_kind="date")))
    assert label in [text.text for text in root.iter(f"{SVG}text")]


def test_the_verdict_on_moving_says_that_only_one_lasting_move_was_tested(result):
    frame = pd.read_csv(Path(__file__).with_name("there_and_back.csv"))
    panel = panel_of(frame.rename(columns={"id": "subject", "year": "time"}))
    returning = AdaptiveFMFLCM(2, switching=True).fit(panel)
    assert result.switching["supported"] and not returning.switching["supported"]
    for fit in (result, returning):
        assert "Only a single lasting move was tested" in " ".join(fit.summary().split())
