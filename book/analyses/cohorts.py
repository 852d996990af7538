"""Cohorts on a grid and at their own times, and a small fit from a cold start, in fresh processes.

If FMFLCM_BASELINE names the folder of another version of the project, that is timed beside this one.
"""

import json
import os
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from book.analyses.waits import run_python
from fmflcm import FMFLCM, AdaptiveFMFLCM, Panel
from fmflcm.simulation import simulate, simulate_realistic

MODELS = {"paper": FMFLCM(), "adaptive": AdaptiveFMFLCM()}
#: The visits of 1,000 subjects with 30 covariates, and whether each has times of its own.
COHORTS = {
    "12 visits on a grid": (12, False),
    "12 visits at own times": (12, True),
    "120 visits on a grid": (120, False),
}
PAPER = "The paper's design, 180 subjects and 240 covariates"
# Thirty subjects at ten times, in two clusters.
ARRAYS = """
import numpy as np
from fmflcm import FMFLCM, Panel
rng = np.random.default_rng(0)
x, times = rng.normal(size=(30, 10, 5)), np.arange(10.0)
y = x[:, :, 0] * np.tile([[-1], [2]], (15, 1)) + rng.normal(0, 0.5, (30, 10))
"""
FROM = {
    "current": "FMFLCM().fit(Panel.from_arrays(x, y, times))",
    "baseline": """
import pandas as pd
frame = pd.DataFrame(x.reshape(300, 5)).add_prefix("x")
frame = frame.assign(id=np.arange(300) // 10, t=np.tile(times, 30), y=y.ravel())
FMFLCM().fit(Panel.from_frame(frame, subject="id", time="t", response="y"))
""",
}


def cohort(n: int, p: int, n_visits: int, own_times: bool) -> Panel:
    """A simulated cohort. An own time lies up to half a gap to either side of the grid's."""
    data = simulate_realistic(n=n, p=p, n_times=n_visits)
    frame, planned = data.frame, data.frame["time"].to_numpy()
    if own_times:
        shift = np.random.default_rng(0).uniform(-0.5, 0.5, len(frame))
        actual = planned + shift / (n_visits - 1)
        cluster = data.labels[frame["subject"]].to_numpy() - 1
        change = data.curves(actual) - data.curves(planned)
        change = change[cluster, :, np.arange(len(frame))]
        effect = (change * frame.filter(like="X").to_numpy()).sum(axis=1)
        frame = frame.assign(time=actual, y=frame["y"] + effect)
    return Panel.from_frame(frame, subject="subject", time="time", response="y")


def measure(work: str, estimator: str) -> tuple[float, float]:
    """The CPU seconds of one fit in this process, and the process's peak MB."""
    model = MODELS[estimator]
    for own_times in (False, True):  # Load the compiled code.
        type(model)(1).fit(cohort(30, 6, 6, own_times), progress=False)
    if work == PAPER:
        panel = simulate(180, 240, 0.8).panel
    else:
        panel = cohort(1000, 30, *COHORTS[work])
    start = time.process_time()
    model.fit(panel, progress=False)
    seconds = time.process_time() - start
    # The peak that `resource` gives would include that of the parent process.
    status = Path("/proc/self/status").read_text()
    return seconds, int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1e3


def cohorts() -> Iterator[tuple[str, str, str, float, str]]:
    versions = {"current": None}
    if baseline := os.environ.get("FMFLCM_BASELINE"):
        versions["baseline"] = baseline
    jobs = [(work, estimator) for work in COHORTS for estimator in MODELS]
    script = os.path.abspath(__file__)
    for folder in versions.values():
        # The first fits fill the caches, so that no peak is the compiler's.
        for estimator in MODELS:
            run_python([script, PAPER, estimator], folder)
    for work, estimator in (*jobs, (PAPER, "paper")):
        for name, folder in versions.items():
            seconds, peak = json.loads(
                run_python([script, work, estimator], folder)[0]
            )
            yield "cohorts", work, f"{estimator}, {name}", seconds, "CPU s"
            yield "cohorts", work, f"{estimator}, {name}", peak, "MB"

    for name, folder in versions.items():
        runs = [
            run_python(["-c", ARRAYS + FROM[name]], folder)[1] for _ in range(5)
        ]
        work = "A new process that fits 300 rows"
        yield "cohorts", work, f"paper, {name}", np.median(runs), "CPU s"


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:])))
