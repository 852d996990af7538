"""Fits of simulated data, as release 0.3.0 saved them. Run this with that release."""

from pathlib import Path

import numpy as np
import pandas as pd

from fmflcm import FMFLCM, Panel

HERE = Path(__file__).parent
LONG = pd.DataFrame({"id": np.arange(32) // 4, "t": [0, 1, 2, 3] * 8})
LONG["y"] = (5 * LONG["t"] + np.random.default_rng(0).normal(size=32)).round(2)
WIDE = LONG.pivot(index="id", columns="t", values="y")


def written(*times):
    return LONG.assign(t=np.array(times, dtype=object)[LONG["t"]])


FITS = {
    "months": (written("Month 6", "Month 12", "Month 18", "Month 24"), {}),
    "weeks": (written(201951, 201952, 202001, 202002), {}),
    "visits": (written("BL", "1", "2", "3"), {"time_order": ["BL", "1", "2", "3"]}),
    "wide": (
        WIDE.set_axis(["y_6m", "y_12m", "y_18m", "y_24m"], axis=1).reset_index(),
        {"wide": True},
    ),
}
SIGNED = WIDE.set_axis(["y_-3", "y_-2", "y_-1", "y_0"], axis=1).reset_index()

if __name__ == "__main__":
    for name, (table, options) in (FITS | {"signed": (SIGNED, {"wide": True})}).items():
        panel = Panel.from_frame(table, subject="id", time="t", response="y", **options)
        FMFLCM(1, lam=0, rho=0.95, smoothness=3e-3).fit(panel).save(HERE / f"{name}.fmflcm")
