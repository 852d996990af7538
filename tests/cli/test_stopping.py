"""A run that is stopped or fails loses no finished fit, no earlier output, and leaves no worker."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest

import fmflcm
from fmflcm import AdaptiveFMFLCM, FitError, InputError, Result
from fmflcm._cli import main
from fmflcm._cli.run import _stopping_cleanly
from fmflcm.io.atomic import staged
from fmflcm.simulation import run_study, simulate

FIT = (
    "fit panel.csv --subject subject --time time --response y --covariates X1,X2 --out out "
    "--method adaptive --clusters 2 --starts 1"
)


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = simulate(n=40, p=6, seed=0, n_times=4, proportions=(1, 1))
    data.frame.to_csv("panel.csv", index=False)
    return data


def break_check(monkeypatch, flag, error):
    def stop(*_, **__):
        raise error

    name = flag.split()[0].removeprefix("--")
    if hasattr(Result, name):
        monkeypatch.setattr(Result, name, stop)
    else:
        monkeypatch.setitem(vars(fmflcm), name, stop)


def earlier_output():
    Path("out").mkdir()
    Path("out/labels.csv").write_text("earlier")


@pytest.mark.parametrize(
    ("flag", "error", "status"),
    [
        ("--backtest 1", OSError(28, "No space left on device"), 1),
        ("--bootstrap 9", FitError("No."), 1),
        ("--calibrate 9", KeyboardInterrupt(), 130),
        ("--compare", MemoryError(), 1),
        ("--stability", InputError("No."), 1),
    ],
)
def test_the_fit_is_kept_beside_earlier_output(flag, error, status, monkeypatch, capsys):
    earlier_output()
    break_check(monkeypatch, flag, error)
    assert main(f"{FIT} {flag}".split()) == status
    (kept,) = Path("out").glob("unfinished-*")
    last_line = capsys.readouterr().err.splitlines()[-1]
    assert f"The finished fit is in '{kept}', so far without {flag.split()[0]}." in last_line
    assert len(Result.load(kept / "result.fmflcm").labels) == 40
    assert sorted(Path("out").iterdir()) == [Path("out/labels.csv"), kept]
    assert Path("out/labels.csv").read_text() == "earlier"


def test_a_finished_check_outlasts_a_bug_in_the_next(monkeypatch):
    break_check(monkeypatch, "--stability", ZeroDivisionError())
    with pytest.raises(ZeroDivisionError) as caught:
        main(f"{FIT} --bootstrap 3 --stability".split())
    assert caught.value.__notes__ == ["The finished fit is in 'out', so far without --stability."]
    assert json.loads(Path("out/summary.json").read_bytes())["bands"]["n_replicates"] == 3


def test_a_run_that_ends_well_leaves_no_second_copy():
    earlier_output()
    assert main(f"{FIT} --bootstrap 3".split()) == 0
    assert not any(path.is_dir() for path in Path("out").iterdir())
    assert len(pd.read_csv("out/labels.csv")) == 40


@pytest.mark.parametrize("is_empty", [False, True])
def test_a_run_that_ends_in_the_same_folder_takes_nothing_from_another(
    is_empty, monkeypatch, capsys
):
    def meanwhile(*_, **__):
        assert main(f"{FIT} --clusters 1 --backtest 1".split()) == 0
        raise KeyboardInterrupt

    if not is_empty:
        earlier_output()
    monkeypatch.setattr(time, "strftime", lambda *_: "in-one-second")
    monkeypatch.setattr(Result, "calibrate", meanwhile)
    assert main(f"{FIT} --calibrate 9".split()) == 130
    (kept,) = Path("out").glob("unfinished-*")
    assert f"The finished fit is in '{kept}'" in capsys.readouterr().err
    assert [Result.load(f / "result.fmflcm").n_clusters for f in (kept, kept.parent)] == [2, 1]


def test_an_unwritable_folder_is_tried_only_once(monkeypatch, capsys):
    tries = []

    def refuse(*arguments, **_):
        tries.append(arguments)
        assert len(tries) < 2
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(os, "mkdir", refuse)
    assert main(FIT.split()) == 1
    assert "Cannot write to 'out': Access is denied" in capsys.readouterr().err


def test_files_are_staged_in_a_folder_with_the_usual_permissions():
    with staged("out") as scratch:
        assert scratch.parent.stat().st_mode == Path("out").stat().st_mode


def test_an_interrupt_during_the_writing_waits_for_it(monkeypatch, capsys):
    save, interrupts = Result.save, [KeyboardInterrupt()]

    def interrupted_once(*arguments):
        if interrupts:
            raise interrupts.pop()
        save(*arguments)

    monkeypatch.setattr(Result, "save", interrupted_once)
    assert main(FIT.split()) == 130
    assert "Interrupted. The finished fit is in 'out'." in capsys.readouterr().err
    assert len(Result.load("out/result.fmflcm").labels) == 40


@pytest.mark.parametrize("flag", ["--bootstrap", "--calibrate", "--starts"])
def test_an_absurd_count_is_refused_by_name_before_the_fit(flag, capsys):
    with pytest.raises(SystemExit):
        main(f"{FIT} {flag} 1000000000".split())
    assert f"{flag}: 1,000,000,000 is too many" in capsys.readouterr().err


@pytest.mark.parametrize("count", [10**9, 0, 2.5])
def test_python_refuses_the_same_counts(data, count):
    result = AdaptiveFMFLCM(1).fit(data.panel)
    calls = {
        "n_replicates": lambda: result.bootstrap(count),
        "n_panels": lambda: result.calibrate(count),
        "n_subsamples": lambda: fmflcm.stability(result, n_subsamples=count),
        "n_starts": lambda: AdaptiveFMFLCM(n_starts=count),
        "replicates": lambda: run_study("out", replicates=count),
    }
    for name, call in calls.items():
        with pytest.raises(InputError, match=name):
            call()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_a_signal_leaves_the_fit_and_no_worker(name):
    command = [sys.executable, "-m", "fmflcm", *FIT.split(), "--bootstrap", "100000", "--jobs", "2"]
    with psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        try:
            assert any("The finished fit is in 'out'" in line for line in run.stdout)
            workers = run.children(recursive=True)
            assert len(workers) >= 2
        finally:
            run.send_signal(getattr(signal, name))
        # The workers share these pipes, which therefore close only when the last one has ended.
        _, errors = run.communicate(timeout=60)
    _, left = psutil.wait_procs(workers, timeout=1)
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in left)
    assert len(Result.load("out/result.fmflcm").labels) == 40
    if name == "SIGTERM":
        assert run.returncode == 130 and "Interrupted. The finished fit is in 'out'" in errors


def test_an_interrupt_that_python_drops_is_sent_again():
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), _stopping_cleanly():
        Interrupted()
        for _ in range(200):
            time.sleep(0.05)
