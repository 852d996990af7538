"""--scheduler, on a real Dask scheduler and worker processes on loopback."""

import os
import sys
from argparse import Namespace
from pathlib import Path

import pandas as pd
import pytest
from distributed import LocalCluster

from fmflcm import FitError
from fmflcm._cli import main
from fmflcm._cli.commands import on_scheduler
from fmflcm._resources import each
from fmflcm.simulation import simulate

FIT = (
    "fit panel.csv --subject subject --time time --response y --clusters 2 --rho 0.95 "
    "--smoothness 0.03,0.003,0.0003 --starts 4 --bootstrap 20"
)


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "allowed_failures": 0},
    ) as cluster:
        yield cluster


@pytest.fixture(autouse=True)
def panel_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = simulate(n=60, p=6, seed=0, n_times=5, proportions=(2, 1)).frame
    frame.to_csv("panel.csv", index=False)


def tasks_run(cluster):
    with cluster.get_client() as client:
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_a_fit_on_workers_equals_one_process(cluster):
    before = tasks_run(cluster)
    assert main(f"{FIT} --out alone".split()) == 0
    assert tasks_run(cluster) == before
    assert main(f"{FIT} --scheduler {cluster.scheduler_address} --out shared".split()) == 0
    assert tasks_run(cluster) >= before + 4
    for path in Path("alone").iterdir():
        assert path.read_bytes() == (Path("shared") / path.name).read_bytes(), path.name


def test_a_study_on_workers_equals_one_process(cluster, capsys):
    study = "study --n 60 --p 6 --alpha 0.4 --methods RP --replicates 3"
    before = tasks_run(cluster)
    study += " --jobs 1"
    assert main(f"{study} --scheduler {cluster.scheduler_address} --out shared".split()) == 0
    assert "--jobs has no effect" in capsys.readouterr().err
    assert tasks_run(cluster) > before
    assert main(f"{study} --out alone".split()) == 0
    alone, shared = (pd.read_csv(f"{out}/simulation.csv") for out in ("alone", "shared"))
    pd.testing.assert_frame_equal(alone.drop(columns="seconds"), shared.drop(columns="seconds"))


def test_a_killed_worker_is_a_plain_error(cluster):
    scheduler = on_scheduler(Namespace(scheduler=cluster.scheduler_address))
    with pytest.raises(FitError, match="Dask worker"), scheduler:
        list(each(os._exit, [(1,), (1,)], None, None))


def test_a_scheduler_with_no_workers_is_refused(capsys, monkeypatch):
    monkeypatch.setattr("fmflcm._cli.dask._WAIT_SECONDS", 1)
    with LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as empty:
        assert main(f"{FIT} --scheduler {empty.scheduler_address} --out out".split()) == 1
    assert "has no workers" in capsys.readouterr().err


def test_without_dask_the_message_names_the_extra(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "fmflcm._cli.dask", raising=False)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(f"{FIT} --scheduler unused --out out".split()) == 1
    assert "[dask]" in capsys.readouterr().err
