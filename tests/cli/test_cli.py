"""The command line, from files to files."""

import ast
import json
import os
import re
import signal
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from joblib import Parallel, delayed

import fmflcm
from fmflcm import FMFLCM, FitError, Result
from fmflcm._cli import main
from fmflcm._cli.arguments import build_parser, parse
from fmflcm._cli.commands import _FIT_FILES
from fmflcm.simulation import simulate
from tests.helpers import panel_of, quick

QUICK = "--clusters 2 --rho 0.95 --smoothness 0.003 --starts 2"
FIT = f"fit panel.csv --subject subject --time time --response y --out out {QUICK}"


@pytest.fixture(autouse=True)
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = simulate(n=60, p=7, seed=0, n_times=5, proportions=(2, 1)).frame
    frame.to_csv("panel.csv", index=False)
    return frame


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        try:
            code = main(command.split())
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


def summary():
    return json.loads(Path("out/summary.json").read_text("utf-8"))


def test_fit_gives_what_the_api_gives_and_predict_repeats_it(run, frame):
    frame["subject"] = frame["subject"].map("{}.10".format)
    frame.to_csv("panel.csv", index=False)
    printed = run(f"{FIT} --seed 3 --bootstrap 10 --compare --folds 0")
    panel = panel_of(frame)
    result = quick(2).fit(panel, seed=3)
    assert panel.describe() in printed.out and result.summary() in printed.out
    assert "least BIC is: full" in printed.out and not printed.err
    assert sorted(os.listdir("out")) == sorted([*_FIT_FILES, "comparison.csv"])
    upper = result.bootstrap(10, seed=3).table["upper"]
    np.testing.assert_allclose(pd.read_csv("out/coefficients.csv")["upper"], upper)
    models = pd.read_csv("out/comparison.csv")["model"]
    assert models.tolist() == ["one cluster", "null model", "full model"]

    run("predict out/result.fmflcm panel.csv --out out")
    labels = pd.read_csv("out/labels.csv", dtype={"subject": str})
    assert labels["subject"][0] == "1.10"
    predicted = pd.read_csv("out/predicted_labels.csv", dtype={"subject": str})
    pd.testing.assert_frame_equal(predicted, labels)
    np.testing.assert_allclose(pd.read_csv("out/predictions.csv")["fitted"], result.fitted)

    frame.drop(columns="y").to_csv("new.csv", index=False)
    assert "no cluster: 60" in run("predict out new.csv --out new").out
    assert pd.read_csv("new/predicted_labels.csv")["cluster"].isna().all()
    assert "comparison.csv is left from an earlier run" in run(FIT).err


def test_the_flags_reach_the_reader_the_panel_and_the_model(run, frame):
    frame = frame.assign(
        y=np.exp(frame["y"] / 5),
        time=[f"01/0{1 + int(4 * t)}/2020" for t in frame["time"]],
        w=1 + frame["subject"] % 2,
        group=frame["subject"] % 3,
    )
    frame.loc[0, "X1"], frame.loc[1, "y"] = -999, -888
    frame.to_csv("panel.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    run(
        f"{FIT} --covariates X1,X2 --covariates group --categorical group --keep group --weights w "
        "--log-response --missing -999,-888 --impute --day-first --decimal , --separator ; "
        "--header 1 --encoding utf-16 --errors correlated --null --penalty FS-Net --lam 0.1 "
        "--no-intercept --min-share 0.01 --max-iter 77"
    )
    found = summary()
    expected = {"errors": "correlated", "shared": True, "penalty": "fs-net", "lam": [0.1]}
    expected |= {"intercept": False, "min_share": 0.01, "max_iter": 77, "keep": ["group"]}
    assert found["options"] | expected == found["options"]
    assert (found["n_covariates"], found["n_left_out"], found["log_response"]) == (4, 1, True)
    assert pd.read_csv("out/coefficients.csv")["time"].max() == "2020-05-01"
    assert set(Result.load("out/result.fmflcm")._record.panel.weights) == {1, 2}


def test_each_warning_is_one_line_and_reaches_the_report(run, frame):
    frame.assign(same=1, share=["5%", *range(1, len(frame))]).to_csv("panel.csv", index=False)
    printed = run(f"{FIT} --max-iter 1")
    report = Path("out/report.html").read_text("utf-8")
    causes = ["have a % sign", "constant", "starts disagree", "did not converge"]
    for cause, line in zip(causes, printed.err.splitlines(), strict=True):
        assert line.startswith("Warning: ") and cause in line
        assert cause not in printed.out and cause in report


@pytest.mark.parametrize(
    ("text", "counts"), [("3", [3]), ("1-4", [1, 2, 3, 4]), ("2,3", [2, 3]), ("5, 1-2", [1, 2, 5])]
)
def test_clusters(text, counts):
    assert parse([*FIT.split(), "--clusters", text]).n_clusters == counts


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        (f"{FIT} --subject subjet", 1, "named in --subject. Did you mean 'subject'?"),
        (f"{FIT} --keep X11", 1, "named in --keep. Did you mean 'X1'?"),
        (f"{FIT} --clusters 4-1", 2, "3, 1-4 or 2,3"),
        (f"{FIT} --clusters 31 --min-share 0", 1, "allow at most 30"),
        (f"{FIT} --clusters 1 --compare", 1, "nothing to compare"),
        (f"{FIT} --bootstrap 1", 2, "at least 2"),
        (f"{FIT} --folds 2", 1, "--compare"),
        (f"{FIT} --jobs 0", 1, "--jobs"),
        (f"{FIT} --rho 2", 1, "from 0 to 1"),
        (FIT.replace("panel.csv", "absent.csv"), 1, "Cannot open 'absent.csv'"),
        ("predict panel.csv panel.csv --out out", 1, "not a saved result"),
        ("study --methods FGSNet --out out", 1, "Did you mean 'FGS-Net'"),
        ("data", 2, "--out"),
    ],
)
def test_an_error_is_one_line(run, command, status, words):
    (line,) = run(command, status).err.splitlines()
    assert line.startswith("Error: ") and words in line
    assert not Path("out").exists()


def lose_a_worker():
    Parallel(2)(delayed(os._exit)(1) for _ in range(2))


@pytest.mark.parametrize(
    ("event", "status", "words"),
    [
        (FitError("No start worked."), 1, "No start worked."),
        (MemoryError(), 1, "Memory ran out"),
        (OSError(28, "No space left on device"), 1, "No space left"),
        (KeyboardInterrupt(), 130, "Interrupted"),
        (lambda: signal.raise_signal(signal.SIGTERM), 130, "Interrupted"),
        (lose_a_worker, 1, "A worker was killed"),
    ],
)
def test_a_run_that_stops_leaves_earlier_output(run, monkeypatch, event, status, words):
    def stop(*_, **__):
        raise event() if callable(event) else event

    Path("out").mkdir()
    Path("out/labels.csv").write_text("earlier")
    monkeypatch.setattr(FMFLCM, "fit", stop)
    (line,) = run(FIT, status).err.splitlines()
    assert words in line
    assert [path.read_text() for path in Path("out").iterdir()] == ["earlier"]


def test_an_unusable_folder_fails_before_the_fit(run, monkeypatch):
    monkeypatch.setattr(FMFLCM, "fit", None)
    for out in ("panel.csv", "panel.csv/below"):
        assert "Choose another --out" in run(f"{FIT} --out {out}", 1).err
    Path("out/report.html").mkdir(parents=True)
    assert "is a folder" in run(FIT, 1).err
    Path("panel.csv").rename("labels.csv")
    command = f"{FIT.replace('panel.csv', 'labels.csv')} --out out/.."
    assert "would replace the input" in run(command, 1).err


def test_every_flag_that_a_message_names_exists(run):
    commands = ("fit", "predict", "stroke", "data", "study")
    flag = r"(?<![\w-])--[a-z][a-z-]*"
    known = {f for command in commands for f in re.findall(flag, run(f"{command} --help").out)}
    named = set()
    for path in Path(fmflcm.__file__).parent.rglob("*.py"):
        # The command line never calls the county plots, and flags are defined in arguments.py.
        if path.name == "arguments.py" or path.match("counties/_plots.py"):
            continue
        source = path.read_text("utf-8")
        named |= set(re.findall(flag, source))
        for call in (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call)):
            place = {"option": 0, "find_name": 2}.get(getattr(call.func, "id", None))
            if place is not None and isinstance(call.args[place], ast.Constant):
                named.add("--" + call.args[place].value.replace("_", "-"))
    # --python is uv's flag, in the advice on installing an extra.
    assert {"--impute", "--starts"} <= named - {"--python"} <= known


def test_every_flag_of_a_command_is_looked_at(monkeypatch):
    looked_at = set()

    class Watched(Namespace):
        def __contains__(self, name):
            looked_at.add(name)
            return super().__contains__(name)

        def __getattribute__(self, name):
            looked_at.add(name)
            return super().__getattribute__(name)

    monkeypatch.setattr("fmflcm._cli.run.parse", lambda words: Watched(**vars(parse(words))))
    parsers = build_parser()._subparsers._group_actions[0].choices
    study = "study --n 60 --p 6 --alpha 0.4 --methods Bayes --replicates 1 --jobs 1 --out study"
    for words in map(str.split, (FIT, "predict out panel.csv --out out", study)):
        looked_at.clear()
        assert main(words) == 0
        assert {action.dest for action in parsers[words[0]]._actions} - looked_at == {"help"}


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "fmflcm", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "stroke" in done.stdout and "argparse" in done.stderr
    assert not re.search("numpy|pandas|numba|joblib", done.stderr)


def test_study_prints_the_means_of_the_rows_it_stores(run):
    part = "--n 60 --p 6 --alpha 0.4 --methods RP --replicates 2"
    header, row = run(f"study {part} --jobs 1 --out out").out.splitlines()[:2]
    shown = dict(zip(header.split(), row.split(), strict=True))
    stored = pd.read_csv("out/simulation.csv")
    assert shown["fits"] == "2"
    assert float(shown["mse"]) == pytest.approx(stored["mse"].mean(), abs=5e-4)


@pytest.mark.counties
def test_stroke_fits_and_maps_the_counties(run):
    run("stroke --starts 1 --rho 0.95 --smoothness 0.03 --max-iter 3 --jobs 1 --out out")
    labels = pd.read_csv("out/labels.csv", dtype={"subject": str})
    assert labels["subject"][0] == "01001" and len(labels) > 3100
    assert summary()["n_clusters"] == 2
    assert summary()["n_observations"] + summary()["n_left_out"] == 3142 * 9
    assert "A map of US counties" in Path("out/report.html").read_text("utf-8")


def test_data_passes_on_its_folders(run, monkeypatch):
    from fmflcm.counties import _dictionary

    for name in ("load_raw", "load_panel", "variables"):
        monkeypatch.setattr(_dictionary, name, lambda folder: pd.DataFrame({"from": [folder]}))
    monkeypatch.setattr(_dictionary, "county_table", pd.DataFrame)
    run("data --workbooks books --out out")
    assert Path("out/panel.csv").read_text().split() == ["from", "books"]
