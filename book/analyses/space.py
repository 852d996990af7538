"""The spatial models on data simulated over the county map, and what they cost."""

import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.metrics import adjusted_rand_score

from book.analyses.adaptive import TIMES, coverage
from book.analyses.store import fill
from fmflcm import AdaptiveFMFLCM, Panel, Result, counties
from fmflcm.simulation import Simulation, score, simulate_spatial

# Without its rivals, so that the study is of the spatial models alone.
Model = partial(AdaptiveFMFLCM, rivals=False)
COUNTS, BOTH = (1, 2, 3), "errors,membership"
#: For each design, the models that are fitted and the number of data sets.
PLAN = {
    "patches": {"none": 30, "membership": 30},
    "scattered": {"none": 30, "membership": 30},
    "shared errors": {"none": 30, "errors": 30, BOTH: 30, "membership": 5},
    "patches and shared errors": {"none": 5, BOTH: 5},
    "scattered and shared errors": {"none": 5, BOTH: 5},
}


def draw(design: str, replicate: int) -> Simulation:
    return simulate_spatial(design, seed=[list(PLAN).index(design), replicate])


def measure(result: Result, data: Simulation) -> dict[str, float | None]:
    truth, names = data.curves(TIMES), np.array(data.panel.covariates)
    matters = truth.any(axis=(0, 2))
    return {
        "n_clusters": result.n_clusters,
        "ari": adjusted_rand_score(data.labels, result.labels),
        "bayes_ari": adjusted_rand_score(data.labels, data.bayes_labels),
        "false": len(set(result.selected) - set(names[matters])),
        "missed": len(set(names[matters]) - set(result.selected)),
        "mse": score(result, data)["mse"],
        **result.spatial,
        "coverage": coverage(result, data),
    }


def _space(spatial: str) -> dict[str, object]:
    return {
        "spatial": () if spatial == "none" else spatial,
        "neighbours": counties.neighbours(),
    }


def adaptive(design: str, spatial: str, replicate: int) -> list[dict]:
    data = draw(design, replicate)
    model = Model(COUNTS, **_space(spatial))
    return [measure(model.fit(data.panel, progress=False), data)]


def fit_counties() -> None:
    """The whole stroke panel with both models, for K from 1 to 4."""
    panel = Panel.from_frame(
        counties.analysis_frame(),
        subject="fips",
        time="year",
        response="log_stroke_rate",
    )
    Model(**_space(BOTH)).fit(panel, progress=False)


def fit_board(side: int) -> float:
    """The CPU seconds of both models on the squares of a board, each with eight neighbours."""
    from libpysal.weights import lat2W

    board = lat2W(side, side, rook=False)
    panel = simulate_spatial("patches and shared errors", board).panel
    start = time.process_time()
    Model(COUNTS, spatial=BOTH, neighbours=board).fit(panel, progress=False)
    return time.process_time() - start


CASES: dict[str, Callable[[], float | None]] = {
    "counties": fit_counties,
    "3,136 squares": lambda: fit_board(56),
    "31,329 squares": lambda: fit_board(177),
}


def cost(case: str) -> list[dict]:
    """CPU seconds and peak memory in a fresh Python. The counties' include reading the panel."""
    command = [sys.executable, "-W", "ignore", __file__, case]
    seconds, gigabytes = subprocess.check_output(command).split()
    return [{"seconds": float(seconds), "gigabytes": float(gigabytes)}]


def _report_cost(case: str) -> None:
    import resource

    seconds = CASES[case]() or time.process_time()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # macOS counts in bytes, and Linux in kibibytes.
    print(
        f"{seconds:.1f} {peak * (1 if sys.platform == 'darwin' else 1024) / 1e9:.2f}"
    )


if __name__ == "__main__" and sys.argv[1:]:
    _report_cost(sys.argv[1])
elif __name__ == "__main__":
    for design, models in PLAN.items():
        for spatial, count in models.items():
            grid = {"design": [design], "spatial": [spatial]}
            fill("space.csv", adaptive, **grid, replicate=range(count))
    fill(
        "space_cost.csv",
        cost,
        case=CASES if counties.available() else list(CASES)[1:],
    )
