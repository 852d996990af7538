"""The jobs for which users wait, each timed in a fresh process.

If FMFLCM_BASELINE names the folder of another version of the project, that is timed beside this one.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator

from book.analyses.peers import ALL, whole
from fmflcm import AdaptiveFMFLCM, Panel, counties
from fmflcm.simulation import simulate, simulate_realistic

#: Subjects, times, and the share of the rows that is observed.
SIZES = {
    "100 subjects, 365 times, a tenth missing": (100, 365, 0.9),
    "100,000 subjects, 8 times": (100_000, 8, 1),
}


def measure(work: str) -> tuple[float, float]:
    """The CPU seconds of one job in this process, and the process's peak GB."""

    def simulated(n: int, n_times: int, share: float) -> Panel:
        frame = simulate_realistic(n=n, p=10, n_times=n_times).frame
        frame = frame.sample(frac=share, random_state=0) if share < 1 else frame
        return Panel.from_frame(
            frame, subject="subject", time="time", response="y"
        )

    model = AdaptiveFMFLCM()
    AdaptiveFMFLCM(1).fit(simulated(30, 6, 0.9))  # Load the compiled code.
    panel = whole(work) if work in ALL else simulated(*SIZES[work])
    start = time.process_time()
    model.fit(panel, progress=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return time.process_time() - start, peak


def run_python(arguments: list[str], folder: str | None) -> tuple[str, float]:
    """What a fresh Python printed, and its CPU seconds with those of its workers."""
    changed = {"PYTHONPATH": folder} if folder else {}
    start = sum(os.times()[2:4])
    printed = subprocess.check_output(
        [sys.executable, "-W", "ignore", *arguments],
        env=os.environ | changed,
        cwd=tempfile.gettempdir(),  # A checkout here would hide the baseline.
    )
    return printed.decode(), sum(os.times()[2:4]) - start


def waits() -> Iterator[tuple[str, str, str, float, str]]:
    versions = {"current": None}
    if baseline := os.environ.get("FMFLCM_BASELINE"):
        versions["baseline"] = baseline
    real = ALL if os.environ.get("FMFLCM_PANELS") else ()
    for work in (*real, *SIZES):
        for name, folder in versions.items():
            if name == "current" or work not in SIZES:
                seconds, peak = json.loads(
                    run_python([os.path.abspath(__file__), work], folder)[0]
                )
                part = "real" if work in real else "waits"
                yield part, work, name, seconds, "CPU s"
                if work in SIZES:
                    yield part, work, name, peak, "GB"

    with tempfile.TemporaryDirectory() as scratch:
        simulate(30, 6).frame.to_csv(path := f"{scratch}/in.csv", index=False)
        roles = "--subject subject --time time --response y --method adaptive"
        commands = {"fit, 300 rows, adaptive": ["fit", path, *roles.split()]}
        if counties.available(complete=True):
            commands["stroke"] = ["stroke", "--jobs", "1"]
        for work, command in commands.items():
            for name, folder in versions.items():
                out = ["--out", f"{scratch}/{name}"]
                # The first run fills the caches.
                run_python(
                    ["-m", "fmflcm", *command, *out, "--starts", "1"], folder
                )
                seconds = run_python(["-m", "fmflcm", *command, *out], folder)[
                    1
                ]
                yield "command", work, name, seconds, "CPU s"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(sys.argv[1])))
