"""The three estimators on the realistic designs, and the adaptive one on the paper's hardest."""

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from book.analyses.store import fill
from fmflcm import FMFLCM, AdaptiveFMFLCM, FitError, Result
from fmflcm.simulation import (
    REALISTIC_DESIGNS,
    Simulation,
    score,
    simulate,
    simulate_realistic,
)

ESTIMATORS = {
    "adaptive": AdaptiveFMFLCM,
    "correlated": lambda counts: FMFLCM(counts, errors="correlated"),
    "independent": FMFLCM,
}
TIMES = np.linspace(0, 1, 8)


def coverage(result: Result, data: Simulation) -> float:
    """How often the pointwise bands of the true effects hold the truth."""
    truth, names = data.curves(TIMES), np.array(data.panel.covariates)
    matters = truth.any(axis=(0, 2))
    partner = pd.crosstab(data.labels, result.labels).idxmax(axis=1)
    # A covariate that was not selected has a band of no width, and so counts as a miss.
    table = result.coefficients(TIMES, names[matters])
    table = table.set_index(["cluster", "covariate", "time"])
    table = table.loc[
        pd.MultiIndex.from_product([partner, names[matters], TIMES])
    ]
    values = truth[:, matters].ravel()
    return ((table["lower"] <= values) & (values <= table["upper"])).mean()


def claims(result: Result, data: Simulation) -> dict[str, float]:
    """Whether the flags are all right, and how often the bands cover."""
    truth, names = data.curves(TIMES), np.array(data.panel.covariates)
    flagged = result.effects.set_index("covariate")[["varies", "differs"]]
    flagged = flagged.reindex(names, fill_value=False)
    return {
        "coverage": coverage(result, data),
        "differs_right": (
            flagged["differs"] == np.ptp(truth, axis=0).any(axis=1)
        ).all(),
        "varies_right": (
            flagged["varies"] == np.ptp(truth, axis=2).any(axis=0)
        ).all(),
    }


def measure(data: Simulation, estimator: str, seed: int) -> list[dict]:
    """K, the ARI and the selection are those with K chosen. The MSE is at the true K."""
    true_k = data.labels.nunique()
    result = ESTIMATORS[estimator](range(1, 5)).fit(
        data.panel, seed=seed, progress=False
    )
    matters = dict(
        zip(
            data.panel.covariates,
            data.curves(TIMES).any(axis=(0, 2)),
            strict=True,
        )
    )
    row = {
        "n_clusters": result.n_clusters,
        "true_k": true_k,
        "ari": adjusted_rand_score(data.labels, result.labels),
        "bayes_ari": adjusted_rand_score(data.labels, data.bayes_labels),
        "false": sum(not matters[name] for name in result.selected),
        "missed": sum(matters.values())
        - sum(matters[name] for name in result.selected),
    }
    row |= claims(result, data) if estimator == "adaptive" else {}
    try:
        if result.n_clusters != true_k:
            result = ESTIMATORS[estimator](true_k).fit(
                data.panel, seed=seed, progress=False
            )
    except FitError:
        return [row]
    return [row | {"mse": score(result, data)["mse"]}]


def realistic(replicate: int, design: str, estimator: str) -> list[dict]:
    data = simulate_realistic(
        design, seed=[REALISTIC_DESIGNS.index(design), replicate]
    )
    return measure(data, estimator, replicate)


def hardest(replicate: int, estimator: str) -> list[dict]:
    return measure(
        simulate(180, 240, 0.8, seed=replicate), estimator, replicate
    )


if __name__ == "__main__":
    for estimator, replicates in (
        ("adaptive", 50),
        ("correlated", 15),
        ("independent", 15),
    ):
        grid = {"replicate": range(replicates), "design": REALISTIC_DESIGNS}
        fill("adaptive.csv", realistic, **grid, estimator=[estimator])
    fill(
        "adaptive_hardest.csv",
        hardest,
        replicate=range(10),
        estimator=["adaptive", "independent"],
    )
