"""The files directly in the package are the paper, and need none of its folders."""

import inspect
import os
import pickle
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import grimp
import numpy as np
import pandas as pd
import pytest

import fmflcm
from fmflcm import Panel, Result
from fmflcm.report.all_members import AllMembers
from fmflcm.result import ADDED
from fmflcm.tables import Tables
from tests.helpers import quick

PACKAGE = Path(fmflcm.__file__).parent
FIT = """
import numpy as np, pandas as pd, fmflcm
rng = np.random.default_rng(0)
x, slopes = rng.normal(size=(60, 5, 3)), np.repeat([[2], [-1]], [40, 20], axis=0)
y = slopes * x[:, :, 0] + 0.3 * rng.normal(size=(60, 5))
gappy = pd.DataFrame(x.reshape(-1, 3)).mask(np.arange(900).reshape(-1, 3) % 150 == 2)
panel = fmflcm.Panel.from_arrays(fmflcm.impute(gappy).to_numpy().reshape(x.shape), y, range(5))
for penalty in ("fgs-net", "fs-net", "fs"):
    result = fmflcm.FMFLCM((1, 2), penalty, smoothness=0.003, n_starts=2).fit(panel)
    assert result.labels.tolist() == [1] * 40 + [2] * 20 and result.selected == ["X1"]
    curves = result.coefficients([0.5, 3], "X1")
    assert np.allclose(curves["estimate"], [2, 2, -1, -1], atol=0.25)
    bands = result.bootstrap(20).table.query("covariate == 'X1'")
    assert (bands["upper"] - bands["lower"]).between(0.01, 1).all()
"""
WITHOUT_FOLDERS = """
import pytest
assert fmflcm.__file__.startswith(sys.argv[1])
assert all(words in result.summary() for words in ("2 clusters", "X1", "60 subjects"))
for member, folder, use in [
    ("Result.averages", "extensions", lambda: result.averages),
    ("Result.load", "extensions", lambda: fmflcm.Result.load("any")),
    ("Result.write", "report", lambda: result.write("any")),
    ("Panel.from_frame", "io", lambda: fmflcm.Panel.from_frame),
    ("fmflcm.AdaptiveFMFLCM", "extensions", lambda: fmflcm.AdaptiveFMFLCM),
    ("This option", "extensions", lambda: fmflcm.FMFLCM(errors="correlated")),
]:
    with pytest.raises(ModuleNotFoundError, match=f"{member} needs fmflcm/{folder}, which"):
        use()
"""
LOADED = """
files = [getattr(m, "__file__", "") for n, m in sys.modules.items() if n.startswith("fmflcm.")]
assert {os.path.dirname(file) for file in files} == {sys.argv[1]}, files
"""


def run(code, package):
    environment = os.environ | {"PYTHONPATH": str(package.parent)}
    command = [sys.executable, "-c", f"import os, sys\n{code}", str(package)]
    subprocess.run(command, check=True, cwd=package.parent, env=environment)


def test_the_core_runs_with_every_folder_deleted(tmp_path):
    # The compiled kernels come too, which only saves time.
    folders = [path.parent.name for path in PACKAGE.glob("*/__init__.py")]
    core = shutil.copytree(PACKAGE, tmp_path / "fmflcm", ignore=shutil.ignore_patterns(*folders))
    run(FIT + WITHOUT_FOLDERS, core)


def test_a_fit_from_arrays_imports_no_folder():
    run(FIT + LOADED, PACKAGE)


def test_no_files_import_each_other_in_a_circle():
    graph = grimp.build_graph("fmflcm", exclude_type_checking_imports=True, cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # It raises on a circle.
    assert order.index("fmflcm.em") < order.index("fmflcm.estimator")


def test_result_has_every_member_that_type_checkers_are_shown():
    holders = [holder for holder in AllMembers.__mro__ if holder not in Tables.__mro__]
    shown = {
        name: member
        for holder in holders
        for name, member in vars(holder).items()
        if not name.startswith("__")
    }
    assert set(shown) == {name for names in ADDED.values() for name in names}
    for name, member in shown.items():
        added = getattr(Result, name)
        assert vars(Result)[name] is member
        assert name.startswith("_") or inspect.getdoc(added)
    assert "n_times" in inspect.signature(Result.backtest).parameters


def test_editors_are_shown_every_public_name():
    source = inspect.getsource(fmflcm).split("__version__")[0]
    for name in fmflcm.__all__:
        home = getattr(fmflcm, name).__module__
        (line,) = [line for line in source.splitlines() if f"from {home} import" in line]
        assert name in line and hasattr(import_module(home), name)


@pytest.fixture
def arrays():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(30, 4, 2))
    return x, x[:, :, 0] + rng.normal(size=(30, 4)), np.array([0, 1, 3, 7])


def test_what_is_added_later_is_of_the_panel_as_it_was_fitted(arrays):
    expected = quick(1).fit(Panel.from_arrays(*arrays)).averages
    result = quick(1).fit(panel := Panel.from_arrays(*arrays))
    panel.x[:], panel.y[:] = 0, 0
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).averages, expected)


def test_arrays_give_the_panel_that_their_long_table_does(arrays):
    x, y, times = arrays
    x, y = np.dstack([x, x[:, :, :1], np.ones((30, 4))]), y.copy()
    y[3, 1] = y[5] = np.nan
    frame = pd.DataFrame(x.reshape(-1, 4), columns=list("abcd"))
    frame = frame.assign(subject=np.arange(1, 31).repeat(4), time=np.tile(times, 30), y=y.ravel())
    with pytest.warns(fmflcm.FMFLCMWarning):
        expected = Panel.from_frame(frame, subject="subject", time="time", response="y")
        panel = Panel.from_arrays(x, np.ma.masked_invalid(y), times, covariates=list("abcd"))
    pd.testing.assert_frame_equal(panel.to_frame(), expected.to_frame())
    assert panel.describe() == expected.describe()
    assert [word in " ".join(panel.notes) for word in ("'c' (same as 'a')", "'d'", "'6'")] == [
        1
    ] * 3
    result = quick(1).fit(panel)
    np.testing.assert_allclose(result.predict(frame.dropna()).fitted, result.fitted)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y, t: {"x": x.swapaxes(0, 1)}, "subjects first"),
        (lambda x, y, t: {"x": x[:, :, 0]}, r"shape \(n, S, p\)"),
        (lambda x, y, t: {"x": np.where(x > 2, np.nan, x)}, "missing in 'X"),
        (lambda x, y, t: {"y": y * np.inf}, "infinite"),
        (lambda x, y, t: {"y": y * np.nan}, "no value"),
        (lambda x, y, t: {"y": [[1, 2], [3]]}, "own times"),
        (lambda x, y, t: {"times": t[::-1]}, "must rise"),
        (lambda x, y, t: {"times": t.astype("datetime64[D]")}, "from_frame"),
        (lambda x, y, t: {"covariates": ["a", "a"]}, "2 names"),
        (lambda x, y, t: {"covariates": ["a", "y"]}, "different names"),
        (lambda x, y, t: {"subjects": range(29)}, "30 names"),
    ],
)
def test_arrays_in_doubt_are_refused(arrays, change, message):
    with pytest.raises(fmflcm.InputError, match=message):
        Panel.from_arrays(**dict(zip(("x", "y", "times"), arrays, strict=True)) | change(*arrays))
