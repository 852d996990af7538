"""How release 0.3.0 made the saved results of format 3 and their predictions, from simulated data.

They stand for the files that users hold, so never remake them. For a new format, add a new set.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from fmflcm import FMFLCM, AdaptiveFMFLCM, Panel
from tests.release.make_results_2 import predicted

N_FITTED = 80
VISITS = ["Screening", "Baseline", "Early", "Middle", "Late", "Exit"]


def simulated(seed, slopes):
    """Six visits of subjects with these slopes on x, a random intercept and noise."""
    rng, n = np.random.default_rng(seed), len(slopes)
    x, z, noise = rng.standard_normal((3, n, 6))
    y = slopes[:, None] * x + 0.5 * z + 0.4 * rng.standard_normal((n, 1)) + 0.4 * noise
    columns = {"subject": np.repeat(np.arange(1, n + 1), 6), "time": np.tile(np.arange(1, 7), n)}
    return pd.DataFrame(columns | {"y": y.ravel(), "x": x.ravel(), "z": z.ravel()})


def widened(frame):
    wide = frame.set_index(["subject", "time"]).unstack()
    wide.columns = [f"{name}_w{time}" for name, time in wide.columns]
    return wide.reset_index()


def named(frame):
    return frame.assign(time=[VISITS[time - 1] for time in frame["time"]])


def store(name, frame, model, *, lay_out=pd.DataFrame, backtest=False, **reading):
    """Fit the first subjects. Predict three of them and three more, without the last responses."""
    folder = Path(sys.argv[1])
    frame = frame.round(3)
    fitted = lay_out(frame[frame["subject"] <= N_FITTED])
    new = frame[frame["subject"] > N_FITTED - 3]
    new = lay_out(new.assign(y=new["y"].mask((new["time"] > 4) & (new["subject"] % 2 == 1))))
    panel = Panel.from_frame(fitted, subject="subject", time="time", response="y", **reading)
    result = model.fit(panel)
    if backtest:
        result.backtest(2).by_step.to_csv(folder / f"{name}_scores.csv", index=False)
    if result.own_slopes is not None:
        result.own_slopes.to_csv(folder / f"{name}_slopes.csv")
    result.save(folder / f"{name}.fmflcm")
    result.effects.to_csv(folder / f"{name}_effects.csv", index=False)
    result.averages.to_csv(folder / f"{name}_averages.csv", index=False)
    new.to_csv(folder / f"{name}_new.csv", index=False)
    predicted(result, new).to_csv(folder / f"{name}_predicted.csv")


if __name__ == "__main__":
    frame = simulated(1, np.random.default_rng(0).normal(1, 0.6, N_FITTED + 3))
    frame["y"] += 0.6 * frame["z"] ** 2 + 0.6 * frame["x"] * frame["z"]
    store("v3_rivals", frame, AdaptiveFMFLCM((1, 2)))

    frame = simulated(2, np.resize([-1.0, 2.0, 2.0], N_FITTED + 3))
    adaptive = AdaptiveFMFLCM(2, rivals=False)
    paper = FMFLCM(2, errors="correlated", rho=0.95, smoothness=3e-3)
    store("v3_box_cox", frame.assign(y=(6 + frame["y"] / 2) ** 2), adaptive, power=0.5)
    store("v3_yeo_johnson", frame, paper, power=0.75)
    store("v3_backtest", frame, adaptive, backtest=True)
    store("v3_wide", frame, adaptive, lay_out=widened, wide=True)
    store("v3_visits", frame, paper, lay_out=named, time_order=VISITS)
