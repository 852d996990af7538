"""Simulations behind the chapters on correlated errors and on confidence bands."""

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from book.analyses.store import fill
from fmflcm import FMFLCM, compare
from fmflcm.simulation import score, simulate

ERRORS = ("independent", "correlated")
BASE = {"n": 300, "p": 30, "alpha": 0.4}
PRINTED = {"n": 180, "alpha": 0.8, "design": "printed"}
SCENARIOS = {
    "one cluster, subject levels": BASE
    | {"proportions": (1,), "level_share": 0.8},
    "two clusters, subject levels": BASE
    | {"proportions": (1, 1), "level_share": 0.8, "snr": 1},
    "variance only": BASE
    | {"proportions": (1, 1), "shared": True, "variances": (5, 1)},
    "level only": BASE
    | {"proportions": (1, 1), "shared": True, "shifts": (0, 3)},
    "authors": BASE,
    "printed": BASE | {"design": "printed"},
    "printed, p 10": PRINTED | {"p": 10},
    "printed, p 240": PRINTED | {"p": 240},
}


def recovery(replicate: int, scenario: str, errors: str) -> list[dict]:
    data = simulate(**SCENARIOS[scenario], seed=replicate)
    result = FMFLCM(errors=errors).fit(
        data.panel, seed=replicate, progress=False
    )
    finalists = result.tuning[result.tuning["best_for_k"]].set_index(
        "n_clusters"
    )
    extra = {
        "k_by_subject_bic": finalists["subject_bic"].idxmin(),
        "bayes_ari": adjusted_rand_score(data.labels, data.bayes_labels),
        "certainty": result.posterior.max(axis=1).mean(),
        "accuracy": pd.crosstab(result.labels, data.labels).max(axis=1).sum()
        / len(data.labels),
    }
    return [score(result, data) | extra]


def null_or_full(replicate: int, scenario: str) -> list[dict]:
    panel = simulate(**SCENARIOS[scenario], seed=replicate).panel
    model = FMFLCM(errors="correlated")
    return [
        compare(model, panel, folds=0, seed=replicate, progress=False)
        .table["bic"]
        .to_dict()
    ]


def coverage(replicate: int, errors: str) -> list[dict]:
    data = simulate(180, 90, 0.4, design="printed", seed=replicate)
    result = FMFLCM(errors=errors).fit(
        data.panel, seed=replicate, progress=False
    )
    bands = result.bootstrap(200, seed=replicate, progress=False)
    times, names = np.linspace(0, 1, 10), [f"X{j}" for j in range(1, 7)]
    partner = pd.crosstab(data.labels, result.labels).idxmax(axis=1)
    # A covariate that was not selected has no band, and so counts as a miss.
    rows = pd.MultiIndex.from_product([partner, names, times])
    table = bands.table.set_index(["cluster", "covariate", "time"]).reindex(
        rows
    )
    truth = data.curves(times)[:, :6].ravel()
    whole = (table["lower_simultaneous"] <= truth) & (
        truth <= table["upper_simultaneous"]
    )
    row = {
        "pointwise": (
            (table["lower"] <= truth) & (truth <= table["upper"])
        ).mean(),
        "simultaneous": whole.to_numpy()
        .reshape(-1, len(times))
        .all(axis=1)
        .mean(),
        "width": (table["upper"] - table["lower"]).mean(),
        "n_failed": bands.n_failed,
    }
    return [row]


if __name__ == "__main__":
    names = list(SCENARIOS)
    fill("coverage.csv", coverage, replicate=range(60), errors=ERRORS)
    fill(
        "errors_recovery.csv",
        recovery,
        replicate=range(15),
        scenario=names[:2] + names[6:],
        errors=ERRORS,
    )
    fill(
        "errors_null.csv",
        null_or_full,
        replicate=range(10),
        scenario=names[2:6],
    )
