"""Measure speed and memory. Run it through `make bench`, on a machine that is otherwise idle.

Each stage is saved when it ends, and FMFLCM_STAGES may name only some of them.
"""

import os
import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from book.analyses.cohorts import cohorts
from book.analyses.convex import race
from book.analyses.peers import whole
from book.analyses.store import folder, write
from book.analyses.waits import r_packages, waits
from fmflcm import FMFLCM, AdaptiveFMFLCM, FMFLCMWarning, Panel, counties
from fmflcm._resources import on_one_thread
from fmflcm.simulation import run_study, simulate, simulate_realistic

#: The part of the page, the work, the estimator, the measurement and its unit.
Row = tuple[str, str, str, float, str]
MODELS = {
    "paper": FMFLCM(),
    "correlated": FMFLCM(errors="correlated"),
    "adaptive": AdaptiveFMFLCM(),
}
SMALL = {
    "180 subjects, 10 covariates": lambda seed: simulate(
        180, 10, 0.4, seed=seed
    ),
    "The same, with rows missing": lambda seed: simulate(
        180, 10, 0.4, seed=seed, ragged="gaps"
    ),
    "The same, with times of their own": lambda seed: simulate(
        180, 10, 0.4, seed=seed, ragged="times"
    ),
    "180 subjects, 240 covariates": lambda seed: simulate(
        180, 240, 0.8, seed=seed
    ),
    "400 subjects, 30 covariates, realistic": lambda seed: simulate_realistic(
        seed=seed
    ),
}
COUNTY = (
    "from fmflcm import *; from fmflcm import counties; f = counties.analysis_frame(imputation={!r});"
    "{}.fit(Panel.from_frame(f, subject='fips', time='year', response='log_stroke_rate'), n_jobs={})"
)
FULL = (
    "from fmflcm import *; from fmflcm.simulation import simulate;"
    "{}().fit(simulate(3226, 700, 0.8).panel, n_jobs={})"
)
IMPUTE = (
    "from fmflcm import counties, impute; raw = counties.load_raw();"
    "impute(raw.loc[:, raw.isna().mean() <= 0.6], exclude=['fips', 'stroke_rate'])"
)
COMPILE = (
    "from fmflcm import *; from fmflcm.simulation import simulate;"
    "{}(1).fit(simulate(30, 6, ragged='gaps').panel)"
)


def cpu_seconds(model: FMFLCM, panels: list[Panel]) -> float:
    """The median over the panels."""
    seconds = []
    for panel in panels:
        start = time.process_time()
        model.fit(panel, progress=False)
        seconds.append(time.process_time() - start)
    return float(np.median(seconds))


def megabytes(model: FMFLCM, panel: Panel) -> float:
    tracemalloc.start()
    model.fit(panel, progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak + panel.x.nbytes) / 1e6


def whole_process(*arguments: str, **environment: str) -> tuple[float, float]:
    """Wall seconds and peak GB of a fresh Python and its workers, counting shared pages once."""
    start, peak = time.perf_counter(), 0
    command = [sys.executable, "-W", "ignore", *arguments]
    process = psutil.Popen(
        command, env=os.environ | environment, stdout=subprocess.DEVNULL
    )
    while True:
        try:
            status = process.wait(
                0.2 if time.perf_counter() - start > 2 else 0.01
            )
            break
        except psutil.TimeoutExpired:
            try:
                family = [process, *process.children(recursive=True)]
                peak = max(
                    peak,
                    sum(member.memory_full_info().pss for member in family),
                )
            except psutil.Error:
                continue
    if status:
        sys.exit(f"This failed: {arguments}")
    return time.perf_counter() - start, peak / 1e9


def small_fits() -> Iterator[Row]:
    for work, make in SMALL.items():
        panels = [make(seed).panel for seed in range(3)]
        for name, model in MODELS.items():
            yield "small", work, name, cpu_seconds(model, panels), "CPU s"
    if os.environ.get("FMFLCM_PANELS"):
        panel = whole("pbcseq")
        for name, model in MODELS.items():
            work = "pbcseq: 312 real subjects with times of their own"
            yield "small", work, name, cpu_seconds(model, [panel]), "CPU s"


def large_fits() -> Iterator[Row]:
    full, county = (
        "3,226 subjects, 700 covariates, simulated",
        "The county panel",
    )
    jobs = [
        (full, "paper, 2 workers", FULL.format("FMFLCM", 2)),
        (full, "adaptive, 1 worker", FULL.format("AdaptiveFMFLCM", 1)),
    ]
    if counties.available(complete=True):
        # Fill the cache, so that only the fits are timed.
        counties.analysis_frame()
        counties.analysis_frame(imputation="interpolate")
        jobs += [
            (
                f"{county}, K = 2, 50 starts",
                "paper, 2 workers",
                COUNTY.format("knn", "FMFLCM(2, n_starts=50)", 2),
            ),
            (
                county,
                "adaptive, 1 worker",
                COUNTY.format("interpolate", "AdaptiveFMFLCM()", 1),
            ),
            ("Imputing the county panel", "KNN", IMPUTE),
        ]
    for work, name, code in jobs:
        seconds, memory = whole_process("-c", code)
        yield "large", work, name, seconds, "s"
        yield "large", work, name, memory, "GB"


def start_up() -> Iterator[Row]:
    for name, model in (("paper", "FMFLCM"), ("adaptive", "AdaptiveFMFLCM")):
        with tempfile.TemporaryDirectory() as cache:
            code = COMPILE.format(model)
            cold, warm = (
                whole_process("-c", code, NUMBA_CACHE_DIR=cache)[0]
                for _ in range(2)
            )
        yield "start", "compiling", name, cold - warm, "s"


def scaling() -> Iterator[Row]:
    base = {"n": 400, "p": 30, "n_times": 8}
    for size, factor in product(base, (1, 3, 10)):
        design = base | {size: factor * base[size]}
        panel = simulate_realistic(**design).panel
        for name in ("paper", "adaptive"):
            yield (
                size,
                str(design[size]),
                name,
                cpu_seconds(MODELS[name], [panel]),
                "CPU s",
            )
            if factor != 3:
                yield (
                    size,
                    str(design[size]),
                    name,
                    megabytes(MODELS[name], panel),
                    "MB",
                )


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


def solver() -> Iterator[Row]:
    convex = on_one_thread(race, sys.argv[1])
    yield machine()
    yield "gap", "objective", "", convex.pop("excess"), ""
    for name, seconds in convex.items():
        yield "convex", name, "", seconds, "CPU s"


if __name__ == "__main__":
    warnings.simplefilter("ignore", FMFLCMWarning)
    path = folder() / "benchmark.csv"
    wanted = os.environ.get("FMFLCM_STAGES", "").split()
    for stage in (
        solver,
        small_fits,
        methods,
        scaling,
        cohorts,
        waits,
        r_packages,
        large_fits,
        start_up,
    ):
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
