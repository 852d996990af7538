"""How often the population averages' intervals hold the truth, in simulated data sets."""

import numpy as np
import pandas as pd

from book.analyses.store import fill
from fmflcm import Panel
from fmflcm.extensions.averages.averages import average_effects, effects_by_time

N_TIMES, N_BLOCKS = 6, 8
TIMES = ("grid", "own")
#: The true averages of the covariate x in each design.
TRUTH = {
    "treatment shifts membership": {"between": -0.9},
    "own slopes": {"within": 1.0, "between": 1.0},
    "opposite signs": {"within": 1.0, "between": -1.0},
    "no effect": {"within": 0.0, "between": 0.0},
    "eight blocks": {"within": 1.0, "between": 1.0},
    "unequal weights": {"within": 1.0, "between": 1.0},
}


def simulate(design: str, n: int, replicate: int) -> Panel:
    """Every design has a curve in time, a confounder z, dropout, and errors
    that are heavy-tailed and correlated within subjects."""
    rng = np.random.default_rng([list(TRUTH).index(design), n, replicate])
    shape, time = (n, N_TIMES), np.arange(N_TIMES)
    seen = time < rng.integers(3, 2 * N_TIMES, (n, 1))
    z = rng.normal(size=(n, 1)) + rng.normal(size=shape) + 0.3 * time
    x = rng.normal(size=(n, 1)) + rng.normal(size=shape) + 0.5 * z
    drift = 0.5 * rng.standard_t(5, shape).cumsum(axis=1)
    y = np.sin(time) + 0.5 * z + rng.normal(size=(n, 1)) + drift
    block, weight = np.arange(n)[:, None] % N_BLOCKS, np.ones((n, 1))

    if design == "treatment shifts membership":
        # The treatment's own effect is -0.3. It also raises the chance of a
        # cluster that lies 2 lower by 0.3, which adds -0.6.
        x = rng.permutation(n)[:, None] % 2
        y += -0.3 * x - 2 * (rng.random((n, 1)) < 0.3 + 0.3 * x)
    elif design == "own slopes":
        y += rng.normal(1, 0.35, (n, 1)) * x
    elif design == "opposite signs":
        mean = x.mean(axis=1, where=seen, keepdims=True)
        y += (x - mean) - mean
    elif design == "eight blocks":
        shared = rng.normal(size=(2, N_BLOCKS, N_TIMES)).cumsum(axis=2) / 2
        x += shared[0, block[:, 0]]
        y += x + shared[1, block[:, 0]]
    elif design == "unequal weights":
        weight = rng.lognormal(0, 0.7, (n, 1))
        y += x

    columns = {"subject": np.arange(n)[:, None], "time": time, "y": y}
    columns |= {"x": x, "z": z, "block": block, "weight": weight}
    frame = pd.DataFrame(
        {k: np.broadcast_to(v, shape)[seen] for k, v in columns.items()}
    )
    return Panel.from_frame(
        frame,
        subject="subject",
        time="time",
        response="y",
        covariates=["x", "z"],
        weights="weight",
        blocks="block" if design == "eight blocks" else None,
    )


def intervals(design: str, n: int) -> pd.DataFrame:
    """The averages need no fit, so they are computed alone."""
    tables = {
        replicate: average_effects(simulate(design, n, replicate))
        .query("covariate == 'x'")
        .set_index("comparison")[["lower", "upper"]]
        for replicate in range(200)
    }
    table = pd.concat(tables, names=["replicate"]).reset_index().round(4)
    return table.assign(truth=table["comparison"].map(TRUTH[design]))


def share_responding(arm: np.ndarray) -> np.ndarray:
    return 0.2 + 0.4 * arm


def response_to_treatment(time: np.ndarray) -> np.ndarray:
    """It starts at zero, and levels off."""
    return np.expm1(-time / 2)


def simulate_trial(times: str, replicate: int, n: int = 200) -> Panel:
    """A randomised trial with dropout. The treatment has an effect of its
    own, and raises the chance of a cluster that responds three times as much
    again. At "own" times, later visits come up to half a step early or late."""
    rng = np.random.default_rng([TIMES.index(times), replicate])
    shape, visit = (n, N_TIMES), np.arange(N_TIMES)
    time = visit + (times == "own") * (visit > 0) * rng.uniform(
        -0.5, 0.5, shape
    )
    seen = visit < rng.integers(3, 2 * N_TIMES, (n, 1))
    arm = rng.permutation(n)[:, None] % 2
    responds = rng.random((n, 1)) < share_responding(arm)
    drift = 0.5 * rng.standard_t(5, shape).cumsum(axis=1)
    y = np.sin(time) + rng.normal(size=(n, 1)) + drift
    y += (arm + 3 * responds) * response_to_treatment(time)
    columns = {
        "subject": np.arange(n)[:, None],
        "time": time,
        "y": y,
        "arm": arm,
    }
    frame = pd.DataFrame(
        {k: np.broadcast_to(v, shape)[seen] for k, v in columns.items()}
    )
    return Panel.from_frame(frame, subject="subject", time="time", response="y")


def intervals_by_time(times: str, replicates: int = 200) -> pd.DataFrame:
    """The treatment's interval at each planned visit."""
    visit, tables = np.arange(N_TIMES), []
    shift = np.diff(share_responding(np.arange(2)))
    truth = (1 + 3 * shift) * response_to_treatment(visit)
    for replicate in range(replicates):
        found = effects_by_time(simulate_trial(times, replicate), ["arm"])
        ends = {
            end: np.interp(visit, found["time"], found[end])
            for end in ("lower", "upper")
        }
        keys = {"replicate": replicate, "visit": visit}
        tables.append(pd.DataFrame(keys | ends | {"truth": truth}))
    return pd.concat(tables).round(4)


if __name__ == "__main__":
    fill("averages.csv", intervals, design=list(TRUTH), n=(20, 200))
    fill("averages_by_time.csv", intervals_by_time, times=TIMES)
