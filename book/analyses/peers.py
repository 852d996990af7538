"""Forecasts on thirteen real panels: of held-out subjects, and of each subject's last visits.

The panels are not ours to distribute. Save them as the chapter on forecasts describes, and name
their folder in FMFLCM_PANELS. The peers need R with flexmix, lme4 and mgcv.
"""

import os
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from book.analyses.store import fill
from fmflcm import FMFLCM, AdaptiveFMFLCM, Panel, Result

PANELS = ("cigar", "milk", "pbcseq", "growth", "gait", "weather")
# The covariates of the seven panels in the folder `ahead`. None means all the other columns.
AHEAD = {
    "nimh": ["drug"],
    "macs": ["Smoke", "age", "preCD4"],
    "paquid": ["CEP", "male"],
    "savings": ["cpi", "interest", "gdp"],
    "democracy": ["linc"],
    "co2": [],
    "yeast": None,
}
ALL = (*PANELS, *AHEAD)
ROLES = {"subject": "id", "time": "time", "response": "y"}
MODELS = {
    "adaptive": AdaptiveFMFLCM(between=True),
    "correlated": FMFLCM(errors="correlated"),
    "independent": FMFLCM(),
}


def read(panel: str) -> pd.DataFrame:
    """The panel with each row's fold, and whether it lies in the later half of its record."""
    frame = pd.read_csv(Path(os.environ["FMFLCM_PANELS"]) / f"{panel}.csv")
    subject, codes = pd.factorize(frame["id"])
    times = frame.groupby("id")["t"]
    return frame.assign(
        fold=(np.random.default_rng(1).permutation(len(codes)) % 5)[subject],
        later=times.rank() > np.ceil(times.transform("size") / 2),
    )


def ours(panel: str, method: str, fold: int) -> list[dict]:
    frame = read(panel)
    train = frame[frame["fold"] != fold].drop(columns=["fold", "later"])
    test = frame[frame["fold"] == fold].set_index(["id", "t"])
    start = time.process_time()
    result = MODELS[method].fit(
        Panel.from_frame(train, subject="id", time="t", response="y"),
        progress=False,
    )
    row = {
        "n_clusters": result.n_clusters,
        "seconds": round(time.process_time() - start, 2),
    }
    for task, hidden in (
        ("blind", test["fold"] == fold),
        ("later", test["later"]),
    ):
        found = result.predict(
            test.assign(y=test["y"].mask(hidden)).reset_index()
        )
        y = test.loc[hidden, "y"]
        forecast, lower, upper = (
            v.loc[y.index] for v in (found.forecast, found.lower, found.upper)
        )
        row |= {
            f"{task}_rows": len(y),
            f"{task}_squares": (
                (y.to_numpy() - forecast.to_numpy()) ** 2
            ).sum(),
            f"{task}_covered": y.between(
                lower.to_numpy(), upper.to_numpy()
            ).sum(),
        }
    return [row]


def with_last_visits(panel: str) -> tuple[pd.DataFrame, pd.Series]:
    """Any of the panels, and which rows are the last quarter of their subject's visits."""
    if panel in AHEAD:
        folder = Path(os.environ["FMFLCM_PANELS"]) / "ahead"
        frame = pd.read_csv(next(folder.glob(f"{panel}.csv*")))
        test = frame.pop("test").astype(bool)
    else:
        frame = read(panel).drop(columns=["fold", "later"])
        frame = frame.rename(columns={"t": "time"})
        times = frame.groupby("id")["time"]
        test = times.rank() > np.ceil(0.75 * times.transform("size"))
    return frame, test


def whole(panel: str) -> Panel:
    frame = with_last_visits(panel)[0]
    return Panel.from_frame(frame, covariates=AHEAD.get(panel), **ROLES)


def ahead(panel: str) -> list[dict]:
    """Forecasts of the last quarter of each subject's visits, from a fit to the others."""
    frame, test = with_last_visits(panel)
    early = Panel.from_frame(frame[~test], covariates=AHEAD.get(panel), **ROLES)
    result = MODELS["adaptive"].fit(early, progress=False)
    hidden = frame.assign(y=frame["y"].mask(test))
    y = frame["y"][test]

    last = hidden.sort_values("time").groupby("id")["y"].ffill()[y.index]
    rows = [{"method": "last value", "rmse": ((y - last) ** 2).mean() ** 0.5}]
    # Without its trends, a result takes the curves as known straight lines.
    straight = Result(replace(result._record, trends=None))
    for method, fit in {"adaptive": result, "straight lines": straight}.items():
        found = fit.predict(hidden).rows[test]
        rmse = ((y - found["forecast"]) ** 2).mean() ** 0.5
        covered = y.between(found["lower"], found["upper"]).mean()
        rows.append({"method": method, "rmse": rmse, "coverage": covered})
    return rows


def peer(panel: str, method: str, fold: int) -> list[dict]:
    frame, script = read(panel), Path(__file__).with_name("peers.R")
    with tempfile.TemporaryDirectory() as scratch:
        frame.to_csv(path := f"{scratch}/panel.csv", index=False)
        printed = subprocess.check_output(
            ["Rscript", script, path, method, str(fold)]
        )
    test = frame[frame["fold"] == fold]
    blind, later = map(float, printed.split())
    row = {"blind_rows": len(test), "blind_squares": blind}
    return [row | {"later_rows": test["later"].sum(), "later_squares": later}]


def checks(panel: str) -> list[dict]:
    """The adaptive estimator under three seeds, with added noise, and against what is known."""
    frame = read(panel).drop(columns=["fold", "later"])

    def fit(table: pd.DataFrame, seed: int = 0, **options: int) -> Result:
        data = Panel.from_frame(table, subject="id", time="t", response="y")
        return AdaptiveFMFLCM(**options).fit(data, seed=seed, progress=False)

    first, *others = (fit(frame, seed) for seed in range(3))
    subject, codes = pd.factorize(frame["id"])
    noise = np.random.default_rng(0).standard_normal((len(codes), 20))[subject]
    noisy = fit(frame.join(pd.DataFrame(noise).add_prefix("noise")))
    row = {
        "n_clusters": first.n_clusters,
        "seed_ari": min(
            adjusted_rand_score(first.labels, o.labels) for o in others
        ),
        "noise_selected": sum(
            name.startswith("noise") for name in noisy.selected
        ),
    }
    if name := {"cigar": "lincome", "milk": "lupins"}.get(panel):
        effects = first.effects.set_index("covariate").filter(regex="^effect_")
        row["effect"] = effects.loc[name].to_numpy() @ first.proportions
    if panel == "growth":
        path = Path(os.environ["FMFLCM_PANELS"]) / "growth_groups.csv"
        labels = fit(frame, n_clusters=2).labels
        sex = pd.read_csv(path, index_col="id")["g"][labels.index]
        row["group_ari"] = adjusted_rand_score(sex, labels)
    return [row]


if __name__ == "__main__":
    if not os.environ.get("FMFLCM_PANELS"):
        print(
            "Skipped the real panels. Name their folder in FMFLCM_PANELS to run them."
        )
        raise SystemExit
    fill("ahead.csv", ahead, panel=ALL)
    fill("panels.csv", checks, panel=PANELS)
    peers = ["flexmix", "lme4", "mgcv"]
    fill("peers.csv", peer, panel=PANELS, method=peers, fold=range(5))
    fill("peers.csv", ours, panel=PANELS, method=MODELS, fold=range(5))
