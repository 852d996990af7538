"""What differs between machines: locked files, consoles, limits on memory, and the set-up."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from fmflcm import _messages, _resources
from fmflcm.io.atomic import staged

ROOT = Path(__file__).parents[1]
GIB = 2**30


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize("locked", "acd")
def test_a_file_open_in_excel_keeps_both_runs_whole(tmp_path, monkeypatch, locked):
    def replace_as_on_windows(source, target, replace=os.replace):
        if tmp_path / locked in (Path(source), Path(target)):
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    for name in "acd":
        (tmp_path / name).write_text("old")
    monkeypatch.setattr(os, "replace", replace_as_on_windows)
    for run in ("first", "second"):
        before = set(tmp_path.iterdir())
        with pytest.raises(PermissionError, match="Excel") as caught, staged(tmp_path) as scratch:
            for name in "abcd":
                (scratch / name).write_text(run)
        [spare] = set(tmp_path.iterdir()) - before
        assert contents(tmp_path) == dict.fromkeys("acd", "old")
        assert contents(spare) == dict.fromkeys("abcd", run)
        assert f"'{spare}'" in str(caught.value)
        assert f"'{tmp_path / locked}'" in str(caught.value)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": 300, "memory.current": 250, "memory.stat": "inactive_file 50"}),
        (
            "0::/job/step",
            {"job/step/memory.max": "max", "job/memory.max": 300, "job/memory.current": 200},
        ),
        (
            "5:cpu:/\n4:memory:/docker/abc",
            {"memory/memory.limit_in_bytes": 300, "memory/memory.usage_in_bytes": 200},
        ),
    ],
)
def test_a_containers_memory_limit_is_seen(tmp_path, monkeypatch, groups, files):
    files = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    for name, value in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    monkeypatch.setattr(_resources, "_ROOT", tmp_path)
    assert _resources.free_memory() == 100


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_a_ulimit_is_seen(flag):
    code = "from fmflcm._resources import free_memory; print(free_memory())"
    command = f"ulimit {flag} {GIB // 4096}; {shlex.join([sys.executable, '-c', code])}"
    assert GIB / 8 < int(subprocess.check_output(["sh", "-c", command])) < GIB / 4


def test_a_damaged_numba_cache_is_rebuilt(tmp_path):
    (tmp_path / "small.py").write_text("def twice(x):\n    return 2 * x\n")
    script = """
import pathlib, small
from fmflcm._jit import compiled

def hits():
    twice = compiled()(small.twice)
    assert twice(21) == 42
    return len(twice.stats.cache_hits)

print(hits(), hits())
for pattern in ("*.nbi", "*.nbc"):
    for damage in (lambda data: b"", lambda data: data[: len(data) // 2], lambda data: data[::-1]):
        [path] = pathlib.Path("cache").rglob(pattern)
        path.write_bytes(damage(path.read_bytes()))
        print(hits(), hits())
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": "cache"}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    assert printed.split() == [b"0", b"1"] * 7


def test_advice_on_an_extra_installs_from_the_folder_into_this_python(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/my env/python")
    monkeypatch.setattr(_messages, "find_spec", lambda name: True)
    assert _messages.install_advice("maps").endswith('"/my env/python" -m pip install -e ".[maps]"')
    monkeypatch.setattr(_messages, "find_spec", lambda name: None)
    monkeypatch.setattr(_messages, "__file__", "/my env/site-packages/fmflcm/_messages.py")
    advice = _messages.install_advice("dask")
    assert advice.endswith('uv pip install --python "/my env/python" ".[dask]"')


@pytest.mark.skipif(os.name == "nt" or not shutil.which("make"), reason="it needs make and sh")
def test_make_refuses_an_old_python_and_recovers_from_an_old_venv(tmp_path):
    for name in ("Makefile", "pyproject.toml", "requirements.txt"):
        shutil.copy(ROOT / name, tmp_path)
    old = tmp_path / "old-python"
    old.write_text(
        f"#!{sys.executable}\nimport sys\nsys.version_info = (3, 9, 6)\n"
        "exec(sys.argv[2]) if sys.argv[1] == '-c' else print('Python 3.9.6')\n"
    )
    old.chmod(0o755)

    def make(python):
        command = ["make", "setup", f"PYTHON={python}"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    refused = make("./old-python")
    assert refused.returncode
    assert "3.11 or later, but ./old-python is: Python 3.9.6" in refused.stderr
    assert "PYTHON=python3.12" in refused.stderr
    assert not (tmp_path / ".venv").exists()

    (tmp_path / ".venv/bin").mkdir(parents=True)
    shutil.copy(old, tmp_path / ".venv/bin/python")
    # This one makes a real environment, with a uv that installs nothing.
    (tmp_path / "new-python").write_text(
        f'#!/bin/sh\n[ "$1" = -c ] && exit\n"{sys.executable}" "$@" --without-pip\n'
        "printf '#!/bin/sh\\n' > .venv/bin/uv; chmod +x .venv/bin/uv\n"
    )
    (tmp_path / "new-python").chmod(0o755)
    assert make("./new-python").returncode == 0
    assert (tmp_path / ".venv/bin/python").samefile(sys.executable)
