"""Saved results come back exactly, today and in every later release."""

import io
import json
import zipfile
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fmflcm import FMFLCMWarning, InputError, Result
from fmflcm.simulation import simulate
from tests.helpers import panel_of, quick

FIXTURES = Path(__file__).parents[1] / "release"
STORED = FIXTURES / "v1_dated.fmflcm"


def assert_same(first, second):
    assert type(first) is type(second), (first, second)
    if is_dataclass(first):
        for field in fields(first):
            assert_same(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, dict):
        assert first.keys() == second.keys()
        for name in first:
            assert_same(first[name], second[name])
    elif isinstance(first, pd.DataFrame):
        pd.testing.assert_frame_equal(first, second, check_exact=True)
    elif isinstance(first, pd.Index):
        pd.testing.assert_index_equal(first, second)
    elif isinstance(first, np.ndarray):
        np.testing.assert_array_equal(first, second, strict=True)
    else:
        assert first == second


def altered(path, name, change):
    """A copy of the stored result with one entry changed."""
    with zipfile.ZipFile(STORED) as old, zipfile.ZipFile(path, "w") as new:
        for entry in old.namelist():
            new.writestr(entry, change(old.read(entry)) if entry == name else old.read(entry))
    return path


@pytest.mark.parametrize("code", [int, "{:05}".format, "Zürich {}".format, lambda i: i + 0.5])
def test_a_round_trip_is_exact(tmp_path, code):
    frame = simulate(n=40, p=6, seed=0, n_times=4, proportions=(1, 1)).frame
    frame = frame.assign(
        site=np.where(frame["subject"] % 2, "a", "b"),
        w=1 + frame["subject"] % 3,
        y=frame["y"].mask(frame["subject"] == 7),
        time=pd.Timestamp("2020-01-01") + pd.to_timedelta(frame["time"] * 100, "D"),
        subject=frame["subject"].map(code),
    )
    result = quick((2, 3), keep="site", min_share=0.3).fit(panel_of(frame, weights="w"))
    result.save(tmp_path / "r")
    loaded = Result.load(tmp_path / "r")
    assert_same(result._record, loaded._record)
    assert_same(result.predict(frame).by_cluster, loaded.predict(frame).by_cluster)
    assert loaded.labels.index[0] == code(1)


def test_infinite_criteria_and_failures_survive(tmp_path):
    record = Result.load(STORED)._record
    tuning = record.tuning.assign(aic=[np.inf, np.nan], failure=["a cluster emptied", ""])
    Result(replace(record, tuning=tuning)).save(tmp_path / "r")
    assert_same(Result.load(tmp_path / "r").tuning, tuning)


def test_a_later_format_only_adds_to_the_first(tmp_path):
    Result.load(STORED).save(tmp_path / "r")
    with zipfile.ZipFile(STORED) as old, zipfile.ZipFile(tmp_path / "r") as new:
        assert set(old.namelist()) == set(new.namelist())
        before, after = (json.loads(z.read("result.json")) for z in (old, new))
    assert (before.pop("version"), after["version"]) == (1, 4)
    assert before.pop("options").items() <= after["options"].items()
    assert (before | {"written_by": after["written_by"]}).items() <= after.items()


def test_foreign_files_are_named_as_such(tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    (tmp_path / "empty").touch()
    np.savez(tmp_path / "arrays.npz", a=[1])
    altered(tmp_path / "other.zip", "result.json", lambda _: "[1]")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="is not a saved result"):
            Result.load(path)
    with pytest.raises(InputError, match="Cannot open"):
        Result.load(tmp_path / "absent")


def test_truncated_and_corrupted_files_are_called_damaged(tmp_path):
    data = STORED.read_bytes()
    middle = len(data) // 2
    for damaged in (data[:100], data[:-10], data[:middle] + bytes(200) + data[middle + 200 :]):
        (tmp_path / "r").write_bytes(damaged)
        with pytest.raises(InputError, match="damaged or incomplete"):
            Result.load(tmp_path / "r")


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    newer = altered(
        tmp_path / "r", "result.json", lambda text: json.dumps(json.loads(text) | {"version": 99})
    )
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        Result.load(newer)


def test_pickled_arrays_are_refused(tmp_path):
    pickled = io.BytesIO()
    np.save(pickled, np.array([1.0], dtype=object))
    with pytest.raises(InputError, match="damaged"):
        Result.load(altered(tmp_path / "r", "lam.npy", lambda _: pickled.getvalue()))


def test_an_interrupted_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    result, path = Result.load(STORED), tmp_path / "r"
    path.write_text("earlier")
    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        result.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A simulated table, and its fit after a trip through a file."""
    frame = simulate(n=40, p=7, seed=0, n_times=4, proportions=(1, 1)).frame
    frame = frame.assign(clinic=frame["subject"] % 8, age=frame["subject"] ** 0.5)
    path = tmp_path_factory.mktemp("saved") / "r"
    result = quick(2, between=True, membership="age", keep="mean(X1)").fit(fitted_panel(frame))
    result.save(path)
    assert_same(result._record, Result.load(path)._record)
    return frame, Result.load(path)


def fitted_panel(frame, blocks="clinic"):
    return panel_of(frame, covariates=list(frame.filter(like="X")), blocks=blocks)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(X1=100 * f["X1"]), "values of 'X1' differ"),
        (lambda f: f.assign(X7=f["X7"].to_numpy()[::-1]), "values of 'X7' differ"),
        (lambda f: f.assign(X2=f["X2"] + 1e-4 * (f.index == 17)), "values of 'X2' differ"),
        (lambda f: f.assign(age=-f["age"]), "values of 'age' differ"),
        (lambda f: f.drop(columns="X7"), "lacks 'X7'"),
        (lambda f: f.assign(X8=f["X1"] ** 2), "no covariate 'X8'"),
        (lambda f: f.assign(subject=f["subject"] + 100), "subjects differ"),
        (lambda f: f.iloc[1:], "other numbers of rows"),
        (lambda f: f.assign(y=f["y"] + 1), "responses differ"),
    ],
)
def test_a_loaded_result_refuses_another_panel(saved, change, message):
    frame, result = saved
    with pytest.raises(InputError, match=f"not the panel that was fitted.*{message}"):
        result.bootstrap(2, panel=fitted_panel(change(frame)))


def test_a_loaded_result_knows_its_panel_however_it_was_read(saved):
    frame, result = saved
    again = pd.read_csv(io.StringIO(frame.sample(frac=1, random_state=0).to_csv(index=False)))
    again = again.assign(subject=again["subject"].map("{:03}".format)).iloc[:, ::-1]
    assert result._fitted_panel(fitted_panel(again, None)).blocks.max() == 7
    with pytest.warns(FMFLCMWarning, match="blocks of this panel are not those"):
        other = result._fitted_panel(fitted_panel(frame.assign(clinic=frame["subject"] % 6)))
    assert other.blocks.max() == 5


def test_a_file_without_a_fingerprint_checks_its_selected_covariates():
    result = Result.load(FIXTURES / "v2_bootstrapped.fmflcm")
    frame = pd.read_csv(FIXTURES / "v2_bootstrapped_fitted.csv")
    with pytest.raises(InputError, match="not the panel that was fitted"):
        result.bootstrap(2, panel=fitted_panel(frame.assign(X2=10 * frame["X2"])))


@pytest.mark.parametrize(
    "change",
    [
        lambda header: header["selected"].pop(),
        lambda header: header["selected"].append("X1"),
        lambda header: header["covariates"].clear(),
        lambda header: header["subjects"].pop(),
        lambda header: header.update(errors="other"),
        lambda header: header.update(options=None),
    ],
)
def test_a_header_that_does_not_fit_its_arrays_is_called_damaged(tmp_path, change):
    def edited(text):
        change(header := json.loads(text))
        return json.dumps(header)

    with pytest.raises(InputError, match="damaged"):
        Result.load(altered(tmp_path / "r", "result.json", edited))


@pytest.mark.parametrize("has_fingerprint", [True, False])
@pytest.mark.parametrize("levels", ["ab", "cd", "ac"])
def test_other_groups_of_the_membership_are_refused_under_any_names(levels, has_fingerprint):
    frame = simulate(n=30, p=6, seed=0, n_times=4, proportions=(1, 1)).frame

    def grouped(modulus, names):
        groups = np.where(frame["subject"] % modulus, *names)
        return panel_of(frame.assign(g=groups), covariates=["X1"])

    record = quick(2, lam=0, membership="g").fit(grouped(2, "ab"))._record
    result = Result(record if has_fingerprint else replace(record, tables={}))
    assert result._fitted_panel(grouped(2, "ab")).n_subjects == 30
    with pytest.raises(InputError, match=r"not the panel that was fitted|fit never saw"):
        result._fitted_panel(grouped(3, levels))
