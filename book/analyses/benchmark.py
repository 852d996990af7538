"""Measure speed and memory. Run it through `make bench`, on a machine that is otherwise idle.

Each stage is saved when it ends, and FMFLCM_STAGES may name only some of them.
"""

import os
import platform
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from book.analyses.cohorts import cohorts
from book.analyses.store import folder, write
from book.analyses.waits import run_python, waits
from fmflcm import FMFLCMWarning
from fmflcm.simulation import run_study

#: The part of the page, the work, the estimator, the measurement and its unit.
Row = tuple[str, str, str, float, str]
COMPILE = (
    "from fmflcm import *; from fmflcm.simulation import simulate;"
    "{}(1).fit(simulate(30, 6, ragged='gaps').panel)"
)


def start_up() -> Iterator[Row]:
    """The machine, and what compiling adds to each estimator's first fit."""
    yield machine()
    for name, model in (("paper", "FMFLCM"), ("adaptive", "AdaptiveFMFLCM")):
        with tempfile.TemporaryDirectory() as cache:
            code = f"import os; os.environ['NUMBA_CACHE_DIR'] = {cache!r};"
            code += COMPILE.format(model)
            cold, warm = (run_python(["-c", code], None)[1] for _ in range(2))
        yield "start", "compiling", name, cold - warm, "CPU s"


def methods() -> Iterator[Row]:
    """The methods of the paper's Table 1, on three data sets of four of its scenarios."""
    with tempfile.TemporaryDirectory() as scratch:
        rows = run_study(scratch, n=[180], alpha=[0.4], replicates=3)
    medians = rows.groupby(["p", "method"])["seconds"].median()
    for (p, method), seconds in medians.items():
        yield "methods", str(p), method, seconds, "CPU s"


def machine() -> Row:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [
        line.partition(": ")[2]
        for line in lines
        if line.startswith("model name")
    ]
    name = f"{names[0] if names else platform.processor()}, Python {platform.python_version()}"
    return "machine", name, "", os.cpu_count(), "cores"


if __name__ == "__main__":
    warnings.simplefilter("ignore", FMFLCMWarning)
    path = folder() / "benchmark.csv"
    wanted = os.environ.get("FMFLCM_STAGES", "").split()
    for stage in (start_up, methods, cohorts, waits):
        if wanted and stage.__name__ not in wanted:
            continue
        columns = ["part", "work", "estimator", "measured", "unit"]
        table = pd.DataFrame(list(stage()), columns=columns)
        print(table.to_string(index=False), flush=True)
        if path.exists():
            stored = pd.read_csv(path)
            table = pd.concat(
                [stored[~stored["part"].isin(table["part"])], table]
            )
        write(path.name, table)
