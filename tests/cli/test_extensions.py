"""The flags for the adaptive estimator, membership, space and the checks, from files to files."""

import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fmflcm
from fmflcm import AdaptiveFMFLCM, Result, counties
from fmflcm._cli import main
from fmflcm.simulation import simulate_membership
from tests.helpers import panel_of

FIT = "fit panel.csv --subject subject --time time --response y --covariates X1,X2,X4 --out out"
PAPER = f"{FIT} --clusters 2 --rho 0.95 --smoothness 0.003 --starts 1"
ADAPTIVE = f"{FIT} --clusters 2 --method adaptive --starts 1"


@pytest.fixture(autouse=True)
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = simulate_membership(n=80, p=6, log_odds=2, n_times=5).frame
    frame = frame.assign(clinic=frame["subject"] % 8, arm=frame["subject"] % 2)
    frame.to_csv("panel.csv", index=False)
    codes = frame["subject"].unique()
    pd.DataFrame({"subject": codes[:-1], "neighbour": codes[1:]}).to_csv("pairs.csv", index=False)
    return frame


def run(command):
    """The summary and the report's text."""
    assert main(command.split()) == 0
    summary = json.loads(Path("out/summary.json").read_text("utf-8"), parse_constant=pytest.fail)
    page = re.sub(r'"data:[^"]*"', "", Path("out/report.html").read_text("utf-8"))
    assert all(Path("out", name).is_file() for name in summary["files"])
    return summary, " ".join(page.replace("&#39;", "'").split())


def test_an_adaptive_fit_leads_with_its_structure_and_averages(frame, capsys):
    summary, page = run(f"{ADAPTIVE} --constant X2 --shared X4 --between --keep mean(X2),X2")
    options = {"constant": "X2", "shared": "X4", "between": True, "keep": ["mean(X2)", "X2"]}
    panel = panel_of(frame, covariates=["X1", "X2", "X4"])
    result = AdaptiveFMFLCM(2, n_starts=1, **options).fit(panel)
    effects = pd.read_csv("out/effects.csv")
    pd.testing.assert_frame_equal(effects, result.effects, check_dtype=False, atol=1e-5)
    assert effects.query("differs")["covariate"].tolist() == ["X1"]
    curves = pd.read_csv("out/coefficients.csv")[["lower", "upper"]]
    np.testing.assert_allclose(curves, result.coefficients()[["lower", "upper"]], atol=1e-5)
    assert (summary["method"], summary["p_differs"]) == ("adaptive", None)
    assert [summary["entropy"], summary["icl"]] == pytest.approx([result.entropy, result.icl])
    separate = pd.read_csv("out/starts.csv").query("~start.str.startswith('shuffle')")
    assert summary["starts"]["reached"] == separate["reached"].sum()

    printed = " ".join(capsys.readouterr().out.split())
    assert re.findall("<h2>(.*?)<", page)[:2] == [
        "Population averages",
        "Effects given the cluster",
    ]
    assert printed.index("95% interval") < printed.index("Model:")
    for text in (page, printed):
        assert "'X1' appears to differ" in text and "suggestive" in text
        assert re.search(r"X2\W+(td\W+)*within", text) and re.search(r"X2\W+(td\W+)*between", text)
        assert not re.search("(?i)penal|λ|lambda", text)


def test_a_calibrated_difference_is_no_longer_suggestive():
    summary, page = run(f"{ADAPTIVE} --calibrate 2 --blocks clinic")
    assert summary["p_differs"] == pytest.approx(1 / 3)
    p = pd.read_csv("out/effects.csv", index_col="covariate")["p_differs"]
    assert (p["X1"], p["X2"]) == pytest.approx((1 / 3, 1))
    assert "p = 0.33" in page and "too few" in page and "suggestive" not in page


@pytest.mark.parametrize("fit", [PAPER, ADAPTIVE], ids=["paper", "adaptive"])
def test_membership_and_moves_are_written_and_later_set_aside(fit, frame, capsys):
    summary, page = run(f"{fit} --membership Z --switching")
    odds = pd.read_csv("out/membership.csv")
    assert list(odds) == ["covariate", "cluster", "estimate", "lower", "upper"]
    z = odds.set_index("covariate").loc["Z"]
    assert z["lower"] * z["upper"] > 0
    assert "enters by the subject's mean" in page
    rows = pd.read_csv("out/labels_by_time.csv")
    assert list(rows) == ["subject", "time", "cluster", "posterior_1", "posterior_2"]
    assert len(rows) == len(frame)
    assert not summary["switching"]["supported"] and "does not support moving" in page

    predict = ["predict", "out", "panel.csv", "--out", "out"]
    assert main(predict) == 0
    pd.testing.assert_frame_equal(pd.read_csv("out/predicted_labels_by_time.csv"), rows)
    assert pd.read_csv("out/predictions.csv").eval("lower < forecast < upper").all()

    Path("out/comparison.csv").write_text("the user's own")
    run(f"{fit} --clusters 1")
    assert main(predict) == 0
    warned = capsys.readouterr().err
    for name in ("membership.csv", "labels_by_time.csv", "predicted_labels_by_time.csv"):
        assert not Path("out", name).exists() and Path("out", f"{name}.old").exists()
        assert f"renamed {name}.old" in warned
    assert Path("out/comparison.csv").read_text() == "the user's own"


@pytest.mark.parametrize(
    ("command", "fitted"),
    [
        (PAPER, []),
        (f"{PAPER} --spatial membership", ["membership"]),
        (f"{ADAPTIVE} --spatial errors,membership", ["errors", "membership"]),
    ],
    ids=["neither", "membership", "both"],
)
def test_neighbours_give_morans_i_and_the_strengths(command, fitted):
    summary, page = run(f"{command} --neighbours pairs.csv")
    spatial = summary["spatial"]
    assert [kind for kind in ("errors", "membership") if spatial[kind] is not None] == fitted
    assert f"Moran's I of the subjects' mean residuals is {spatial['morans_i']:z.2f}" in page
    assert ("Potts" in page) == bool(fitted)


def test_stability_is_written_and_shown(monkeypatch, capsys):
    whole, made = fmflcm.stability, []

    def brief(result, **options):
        made.append(whole(result, n_starts=2, n_subsamples=3, **options))
        return made[0]

    monkeypatch.setitem(vars(fmflcm), "stability", brief)
    summary, page = run(f"{PAPER} --stability --blocks clinic")
    assert len(pd.read_csv("out/stability_starts.csv")) == summary["stability"]["n_starts"] == 2
    ari = pd.read_csv("out/stability_subsamples.csv")["ari"].median()
    assert summary["stability"]["median_ari"] == pytest.approx(ari)
    selection = pd.read_csv("out/stability_selection.csv", index_col="covariate")["selection"]
    assert selection.to_dict() == pytest.approx(made[0].selection.to_dict())
    for text in (page, " ".join(capsys.readouterr().out.split())):
        assert f"median ARI of {ari:.2f}" in text


def test_rivals_can_be_turned_off_and_a_power_can_be_negative():
    summary, _ = run(f"{ADAPTIVE} --no-rivals --power -0.5")
    assert summary["options"]["rivals"] is False
    assert Result.load("out/result.fmflcm")._record.panel.power == -0.5


def test_blocks_that_nothing_uses_are_warned_of():
    summary, _ = run(f"{PAPER} --clusters 1 --blocks clinic")
    assert summary["warnings"][0].startswith("--blocks changes only")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--method adaptive --lam 1", "--lam is for --method paper"),
        ("--method adaptive --errors correlated", "--errors is for --method paper"),
        ("--constant X1", "--constant is for --method adaptive"),
        ("--shared X1", "--shared is for --method adaptive"),
        ("--calibrate 9", "(--calibrate) needs a fit of"),
        ("--no-rivals", "--no-rivals is for --method adaptive"),
        ("--compare --folds 1", "--folds must be 0"),
        ("--method adaptive --null --shared X1", "--null already shares"),
        ("--method adaptive --constant X9", "'X9', named in --constant"),
        ("--method adaptive --switching --calibrate 9", "do not switch clusters"),
        ("--switching --bootstrap 9", "cannot be used with switching"),
        ("--switching --compare", "no null model"),
        ("--switching --penalty fs", "needs the penalty 'fgs-net'"),
        ("--switching --spatial membership --neighbours pairs.csv", "used with --spatial"),
        ("--spatial membership", "needs --neighbours"),
        ("--spatial errors --neighbours pairs.csv", "--method adaptive"),
        ("--method adaptive --spatial errors --neighbours pairs.csv --bootstrap 9", "--bootstrap"),
        ("--spatial eror --neighbours pairs.csv", "not 'eror'"),
        ("--neighbours absent.gal", "Cannot open 'absent.gal'"),
        ("--membership W", "'W', named in --membership"),
        ("--blocks X5", "changes within a subject"),
        ("--blocks arm --bootstrap 9", "at least 5 blocks"),
        ("--blocks arm --compare", "the 2 blocks"),
    ],
)
def test_what_cannot_work_is_refused_before_any_fitting(flags, words, monkeypatch, capsys):
    monkeypatch.setattr("fmflcm.starts.Search.attempt", None)
    assert main(f"{FIT} {flags}".split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("Error: ") and words in line
    assert not Path("out").exists()


def test_an_input_is_in_the_way_only_of_a_file_that_is_written(capsys):
    Path("panel.csv").rename("membership.csv")
    command = f"{PAPER.replace('panel.csv', 'membership.csv')} --clusters 1 --out .".split()
    assert main(command) == 0
    assert main([*command, "--membership", "Z"]) == 1
    assert "would replace the input" in capsys.readouterr().err


@pytest.mark.parametrize(("method", "imputation"), [("paper", "knn"), ("adaptive", "interpolate")])
def test_stroke_imputes_by_method_and_records_lost_sources(method, imputation, frame, monkeypatch):
    names = {"subject": "fips", "time": "year", "y": "log_stroke_rate"}
    small = frame[[*names, "X1"]].rename(columns=names)
    small.attrs = {"missing_sources": ["gini.csv"], "notes": ["gini.csv could not be had."]}
    facts = frame.groupby("subject")[["Z"]].first().rename(columns={"Z": "population"})
    stand_ins = {
        "analysis_frame": lambda **how: {imputation: small}[how["imputation"]],
        "load_panel": lambda **_: small,
        "county_table": lambda: facts,
        "neighbours": lambda: pd.read_csv("pairs.csv"),
    }
    for name, function in stand_ins.items():
        monkeypatch.setitem(vars(counties), name, function)
    flags = "--membership population --spatial membership --clusters 2 --starts 1 --jobs 1"
    summary, page = run(f"stroke --method {method} {flags} --out out")
    assert (summary["imputation"], summary["missing_sources"]) == (imputation, ["gini.csv"])
    assert "gini.csv could not be had" in page
    assert summary["n_covariates"] == 1 and summary["spatial"]["membership"] is not None
    assert "population" in set(Result.load("out/result.fmflcm").membership["covariate"])


@pytest.mark.parametrize(
    ("status", "essential", "code"),
    [("intact", True, 0), ("absent", False, 0), ("absent", True, 1), ("damaged", False, 1)],
)
def test_data_check_fails_only_for_what_stops_the_analysis(
    status, essential, code, monkeypatch, capsys
):
    row = {"status": status, "essential": essential, "path": "here", "url": "copy", "page": "home"}
    table = pd.DataFrame([row], pd.Index(["gini.csv"], name="file"))
    monkeypatch.setitem(vars(counties), "check_sources", lambda: table)
    assert main(["data", "--check"]) == code
    assert ("Publisher: home" in capsys.readouterr().out) == (status != "intact")


def test_a_fit_waits_for_no_library_that_it_does_not_use():
    command = [sys.executable, "-X", "importtime", "-m", "fmflcm", *ADAPTIVE.split()]
    done = subprocess.run([*command, "--clusters", "1"], capture_output=True, text=True, check=True)
    assert "jinja2" in done.stderr
    assert not re.search(
        r"\| +(matplotlib|joblib|tqdm|sklearn|geopandas|requests)$", done.stderr, re.M
    )


def test_the_manual_names_every_flag_file_column_and_saved_entry(capsys):
    pages = Path(__file__).parents[2] / "book" / "reference"
    for command in ("fit", "predict", "stroke", "data", "study"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
    flags = set(re.findall(r"--[a-z][a-z-]*[a-z]", capsys.readouterr().out))
    assert flags <= set(re.findall(r"--[a-z-]+", (pages / "command-line.md").read_text("utf-8")))

    summary, _ = run(f"{ADAPTIVE} --between --membership Z --neighbours pairs.csv --bootstrap 2")
    assert main(["predict", "out", "panel.csv", "--out", "out"]) == 0
    names = {*summary, *summary["files"], *summary["spatial"]}
    names |= {column for path in Path("out").glob("*.csv") for column in pd.read_csv(path)}
    with zipfile.ZipFile("out/result.fmflcm") as archive:
        names |= {name for name in archive.namelist() if "/" not in name}
    known = set(re.findall(r"`([\w.]+)`", (pages / "outputs.md").read_text("utf-8")))
    assert {name.replace("_2", "_1") for name in names} <= known
