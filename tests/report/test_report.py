"""The folder that a result writes, and the report in it."""

import base64
import json
import re
import sys
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from fmflcm import FMFLCMWarning, InputError, Panel, Result
from fmflcm.counties import _shapes
from fmflcm.io.atomic import staged
from fmflcm.simulation import simulate
from tests.helpers import panel_of, quick

NAMES = {"X1": "<b>x</b>", "X2": "$a_b$", "X3": "=1+1", "X4": "收入", "y": "<i>y</i>"}
CODES = {1: "@home", 2: "-5", 3: "-2+3", 4: "007"}


@pytest.fixture(scope="module")
def frame():
    return simulate(n=60, p=6, seed=0, n_times=5, proportions=(2, 1)).frame


@pytest.fixture(scope="module")
def result(frame):
    frame = frame.assign(subject=frame["subject"].map(lambda i: CODES.get(i, f"s{i}")))
    frame = frame.rename(columns=NAMES).assign(**{"<u>same</u>": 1})
    with pytest.warns(FMFLCMWarning, match="constant"):
        panel = Panel.from_frame(frame, subject="subject", time="time", response=NAMES["y"])
    return quick((1, 2)).fit(panel)


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    result.write(folder, bands=result.bootstrap(10))
    return folder


def page_for(result, codes, folder):
    panel = replace(result._record.panel, subjects=pd.Index(codes))
    Result(replace(result._record, panel=panel)).write(folder)
    return (folder / "report.html").read_text("utf-8")


def test_the_tables_hold_the_results_numbers(result, folder):
    labels = pd.read_csv(folder / "labels.csv")
    assert list(labels) == ["subject", "cluster", "posterior_1", "posterior_2"]
    assert labels["cluster"].tolist() == result.labels.tolist()
    np.testing.assert_allclose(labels.iloc[:, 2:], result.posterior)
    curves = pd.read_csv(folder / "coefficients.csv")
    assert list(curves)[:6] == ["covariate", "cluster", "time", "estimate", "lower", "upper"]
    np.testing.assert_allclose(curves["estimate"], result.coefficients()["estimate"])
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    assert summary["selected"] == result.selected
    assert summary["variances"] == result.variances.tolist()
    assert (summary["rmse"], summary["converged"]) == (result.rmse, True)


def test_names_stay_text_in_spreadsheets(folder):
    subjects = set(pd.read_csv(folder / "labels.csv")["subject"])
    assert {"'@home", "-5", "'-2+3", "007"} <= subjects
    curves = pd.read_csv(folder / "coefficients.csv")
    assert {"'=1+1", "<b>x</b>", "$a_b$", "收入"} <= set(curves["covariate"])
    assert curves["estimate"].min() < 0


def test_names_stay_text_in_the_page_and_its_plots(folder):
    page = (folder / "report.html").read_text("utf-8")
    assert not re.search("<[biu]>", page)
    assert "&lt;b&gt;x&lt;/b&gt;" in page
    assert re.search('class="warning">.*constant.*&lt;u&gt;same', page)
    pictures = map(base64.b64decode, re.findall(r'svg\+xml;base64,([^"]+)', page))
    texts = {node.text for svg in pictures for node in ElementTree.fromstring(svg).iter()}
    assert {"<b>x</b>", "$a_b$", "=1+1", "收入"} <= texts


def test_the_page_needs_no_other_file(folder):
    page = (folder / "report.html").read_text("utf-8")
    assert set(re.findall(r'(?:src|href)="(\w*)', page)) == {"data"}


def test_counties_are_mapped_and_serial_numbers_are_not(result, tmp_path):
    page = page_for(result, [*range(48001, 48119, 2), 72001], tmp_path)
    assert "A map of US counties" in page
    assert "not drawn: 72001" in page
    assert "<h2>Map" not in page_for(result, range(1001, 1061), tmp_path)


def test_without_the_maps_extra_a_note_says_how_to_get_it(result, tmp_path, monkeypatch):
    _shapes.outlines.cache_clear()
    monkeypatch.setitem(sys.modules, "geopandas", None)
    page = page_for(result, range(48001, 48121, 2), tmp_path)
    assert ".[maps]" in page
    assert "A map of US counties" not in page


def test_a_bare_fit_of_single_rows_writes_strict_json(frame, tmp_path):
    rows = frame[frame.groupby("subject").cumcount() == frame["subject"] % 5]
    quick(1).fit(panel_of(rows, covariates=[])).write(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary["residual_correlation"] is None
    assert "No covariate was selected" in (tmp_path / "report.html").read_text("utf-8")


def test_another_fits_bands_are_refused(result, frame, tmp_path):
    other = quick(2).fit(panel_of(frame.assign(y=2 * frame["y"])))
    with pytest.raises(InputError, match="another fit"):
        result.write(tmp_path, bands=other.bootstrap(2))


def test_a_failure_at_the_last_file_changes_nothing(result, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    (tmp_path / "labels.csv").write_text("earlier")
    monkeypatch.setattr(Result, "save", fail)
    with pytest.raises(OSError, match="No space"):
        result.write(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_an_interrupt_between_two_moves_does_not_mix_runs(tmp_path, monkeypatch):
    def move_and_interrupt(path, target):
        monkeypatch.undo()
        path.replace(target)
        raise KeyboardInterrupt

    (tmp_path / "b").write_text("earlier")
    monkeypatch.setattr(Path, "replace", move_and_interrupt)
    with pytest.raises(KeyboardInterrupt), staged(tmp_path) as scratch:
        for name in "ab":
            (scratch / name).write_text("later")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["later", "later"]
