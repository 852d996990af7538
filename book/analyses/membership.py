"""Explained and changing membership: what each gains, and where each misleads."""

from functools import partial

import numpy as np
import statsmodels.api as sm
from sklearn.metrics import adjusted_rand_score

from book.analyses.store import fill
from fmflcm import FMFLCM, AdaptiveFMFLCM, Panel, Result
from fmflcm.simulation import simulate_membership

ESTIMATORS = {
    # Without its rivals, so that the study is of the membership model alone.
    "adaptive": partial(AdaptiveFMFLCM, rivals=False),
    "paper": partial(FMFLCM, errors="correlated"),
}
DESIGNS = ("one differs", "slow covariates")


def fit(estimator: str, panel: Panel, **options) -> Result:
    return ESTIMATORS[estimator](2, **options).fit(panel, progress=False)


def share_right(labels, truth) -> float:
    """For two clusters, whichever way they are numbered."""
    same = (np.asarray(labels) == np.asarray(truth)).mean()
    return max(same, 1 - same)


def log_odds(result: Result, data) -> dict[str, float]:
    """The estimates and their intervals, for the clusters numbered as in the truth."""
    sign = 1 if (result.labels == data.labels).mean() > 0.5 else -1
    row = {}
    for name, odds in zip(
        ("intercept", "slope"), result.membership.itertuples(), strict=True
    ):
        lower, upper = sorted([sign * odds.lower, sign * odds.upper])
        row |= {
            name: sign * odds.estimate,
            f"{name}_lower": lower,
            f"{name}_upper": upper,
        }
    return row


def explained(replicate: int, design: str, estimator: str) -> list[dict]:
    data = simulate_membership(
        design, log_odds=2, seed=[1, DESIGNS.index(design), replicate]
    )
    result = fit(estimator, data.panel, membership="Z")
    row = log_odds(result, data) | {
        "ari": adjusted_rand_score(data.labels, result.labels),
        "bayes_ari": adjusted_rand_score(data.labels, data.bayes_labels),
    }
    if estimator == "adaptive":
        plain = fit(estimator, data.panel)
        row["plain_ari"] = adjusted_rand_score(data.labels, plain.labels)
        z = sm.add_constant(data.frame.groupby("subject")["Z"].first())
        two_step = sm.Logit(plain.labels - 1, z).fit(disp=False)
        row["two_step_slope"] = abs(two_step.params["Z"])
    return [row]


def changing(
    replicate: int, design: str, moving: float, estimator: str
) -> list[dict]:
    data = simulate_membership(
        design,
        moving=moving,
        n_times=12,
        seed=[2, DESIGNS.index(design), replicate],
    )
    result = fit(estimator, data.panel, switching=True)
    row = result.switching | {
        "right": share_right(result.labels_by_time["cluster"], data.row_labels),
        "bayes_right": (data.bayes_row_labels == data.row_labels).mean(),
    }
    if estimator == "adaptive" and moving:
        plain = fit(estimator, data.panel)
        row["plain_right"] = share_right(
            plain.labels.repeat(12), data.row_labels
        )
    return [row]


def panel_with(data, extra: np.ndarray, covariates=()) -> Panel:
    """The simulated panel, with `extra` added to its response."""
    return Panel.from_frame(
        data.frame.assign(y=data.frame["y"] + np.ravel(extra)),
        subject="subject",
        time="time",
        response="y",
        covariates=[*data.panel.covariates, *covariates],
    )


def unrelated(replicate: int, case: str) -> list[dict]:
    """Z has no bearing on the membership, but may raise the response itself."""
    data = simulate_membership("trajectories", p=6, seed=[3, replicate])
    effect = data.frame["Z"] * (case != "no effect")
    panel = panel_with(data, effect, ["Z"] * (case == "effect, modelled"))
    result = fit("adaptive", panel, membership="Z")
    ari = adjusted_rand_score(data.labels, result.labels)
    return [log_odds(result, data) | {"ari": ari}]


def misspecified(replicate: int, case: str) -> list[dict]:
    """Nobody moves, but the errors drift or jump; or those who move come back."""
    rng, t = np.random.default_rng([4, replicate]), np.linspace(0, 1, 12)
    kind, design = case.split(", ")
    data = simulate_membership(
        design,
        p=6,
        moving=0.4 * (kind == "returns"),
        returning=True,
        n_times=12,
        seed=[5, replicate],
    )
    size, chance, when = rng.normal(size=(400, 1)), *rng.random((2, 400, 1))
    extra = {
        "slopes": 3 * size * t,
        "jumps": 2 * np.sign(size) * (chance < 0.4) * (t > when),
        "returns": 0.0,
    }[kind]
    result = fit("adaptive", panel_with(data, extra), switching=True)
    right = share_right(result.labels_by_time["cluster"], data.row_labels)
    bayes = (data.bayes_row_labels == data.row_labels).mean()
    return [result.switching | {"right": right, "bayes_right": bayes}]


if __name__ == "__main__":
    fill(
        "membership_unrelated.csv",
        unrelated,
        replicate=range(20),
        case=["no effect", "effect, left out", "effect, modelled"],
    )
    fill(
        "switching_misspecified.csv",
        misspecified,
        replicate=range(20),
        case=[
            "slopes, trajectories",
            "jumps, one differs",
            "jumps, trajectories",
            "returns, one differs",
        ],
    )
    for estimator in ESTIMATORS:
        grid = {
            "replicate": range(50),
            "design": DESIGNS,
            "estimator": [estimator],
        }
        fill("membership.csv", explained, **grid)
        fill("switching.csv", changing, **grid, moving=[0.4, 0.0])
