"""How often the verdict misses clusters that are there, and how often it finds some that are not.

The runs on real panels need FMFLCM_PANELS, as in `peers.py`, with six further panels in its folder
`more`.
"""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import median_abs_deviation, zscore
from sklearn.metrics import adjusted_rand_score

from book.analyses.peers import ALL, ROLES, whole
from book.analyses.store import fill
from fmflcm import FMFLCM, AdaptiveFMFLCM, Panel, Result
from fmflcm.simulation import simulate_realistic

#: Each design's new response, from the table and a standard normal value `b`
#: for each subject, and the rival that should be named.
ONE_POPULATION = {
    "nothing added": (lambda f, rng: f.y, ""),
    "own slopes, SD 0.7": (lambda f, rng: f.y + 0.7 * f.b * f.X4, "X4"),
    "own slopes, SD 0.35": (lambda f, rng: f.y + 0.35 * f.b * f.X4, "X4"),
    "curvature": (lambda f, rng: f.y + 0.5 * f.X1**2, "X1^2"),
    "interaction": (lambda f, rng: f.y + 0.7 * f.X1 * f.X2, "X1:X2"),
    "skewed response": (lambda f, rng: np.exp(0.35 * f.y), ""),
    "counts": (lambda f, rng: rng.poisson(np.exp(0.3 * f.y)), ""),
    "floor": (lambda f, rng: np.maximum(f.y, -1), ""),
    "skewed level": (lambda f, rng: f.y + np.exp(0.7 * f.b), ""),
}
#: One population too, but with a feature that none of the rivals describes.
BEYOND_THE_RIVALS = {
    "skewed own slopes": lambda f, rng: f.y + 0.5 * np.exp(0.7 * f.b) * f.X4,
    "own slopes that grow with time": lambda f, rng: f.y + f.b * f.X4 * f.time,
    "noise that grows with a covariate": lambda f, rng: (
        f.y + rng.standard_normal(len(f)) * np.exp(0.5 * f.X2)
    ),
    "own factor on the mean": lambda f, rng: (
        f.y + (np.exp(0.4 * f.b) - 1) * f.signal
    ),
    "response between two bounds": lambda f, rng: expit(f.y),
}
TWO_CLUSTERS = {
    f"two clusters and {name}": ONE_POPULATION[name][0]
    for name in ("own slopes, SD 0.7", "curvature")
}
FEATURES = {name: pair[0] for name, pair in ONE_POPULATION.items()}
FEATURES |= BEYOND_THE_RIVALS | TWO_CLUSTERS
ESTIMATORS = {
    "rivals": AdaptiveFMFLCM(between=True),
    "no rivals": AdaptiveFMFLCM(between=True, rivals=False),
    "paper": FMFLCM(),
}
#: Clear clusters in small panels: their shares, their slopes of X1 and their levels.
CLEAR = {
    "two": ((1, 1), (-1, 2), (0, 2)),
    "two of one level": ((1, 1), (-1, 2), (0, 0)),
    "two of unequal size": ((3, 1), (-1, 2), (0, 2)),
    "two with ragged visits": ((1, 1), (-1, 2), (0, 2)),
    "two that go with the covariate": ((1, 1), (-1, 2), (0, 0)),
    "two beside own slopes": ((1, 1), (-1, 2), (0, 2)),
    "three": ((1, 1, 1), (-2, 0.5, 3), (0, 2, 1)),
}
#: The real panels and covariates in whose slope a difference is planted.
PLANTED = (
    "cigar lprice",
    "cigar lincome",
    "pbcseq albumin",
    "pbcseq logast",
    "gait hip",
    "weather logprecip",
    "savings gdp",
    "savings cpi",
    "fev1 loght",
    "riesby desipramine",
)
MORE = ("electricity", "tlc", "actg", "fev1", "fat", "riesby")


def simulate(design: str, replicate: int) -> tuple[pd.DataFrame, pd.Series]:
    """The table and the true labels. Each replicate has a size of its own."""
    rng = np.random.default_rng([list(FEATURES).index(design), replicate, 2026])
    n, p, n_times = rng.integers([300, 8, 6], [601, 17, 10])
    base = "one differs" if design in TWO_CLUSTERS else "one cluster: Gaussian"
    data = simulate_realistic(
        base, n, p, seed=int(rng.integers(2**31)), n_times=n_times
    )
    frame = data.frame.assign(b=rng.standard_normal(n).repeat(n_times))
    frame["signal"] = 2 + frame.X1 - 0.7 * frame.X2 + 0.5 * frame.X4
    frame["y"] = FEATURES[design](frame, rng)
    return frame.drop(columns=["b", "signal"]), data.labels


def panel_of(frame: pd.DataFrame, **options: str) -> Panel:
    return Panel.from_frame(
        frame, subject="subject", time="time", response="y", **options
    )


def sureness(result: Result) -> dict:
    names = ("n_clusters", "structure", "lead", "multimodality")
    return {name: getattr(result, name) for name in names}


def small_panel(
    replicate: int, design: str, n: int
) -> tuple[Panel, np.ndarray]:
    """Five to eight visits, three covariates and noise of SD 0.5, and the true labels."""
    rng = np.random.default_rng([list(CLEAR).index(design), replicate, n])
    shares, slopes, levels = map(np.array, CLEAR[design])
    n_times = rng.integers(5, 9)
    x = rng.normal(0, 0.7, (3, n, 1)) + rng.normal(size=(3, n, n_times))
    time = np.tile(np.arange(n_times, dtype=float), (n, 1))
    seen, order = np.ones(time.shape, dtype=bool), rng.random(n)
    if design.endswith("ragged visits"):
        seen = time < rng.integers(3, n_times + 1, (n, 1))
        time += rng.uniform(0, 0.9, time.shape)
    if design.endswith("the covariate"):
        order += x[0].mean(axis=1)
    ranks = (order.argsort().argsort() + 0.5) / n
    labels = np.searchsorted(shares.cumsum() / shares.sum(), ranks)
    own = rng.normal(0.7, 0.7 * design.endswith("own slopes"), (n, 1))
    y = levels[labels, None] + slopes[labels, None] * x[0] + own * x[1]
    y += time / n_times + rng.normal(0, 0.5, (n, 1))
    y += rng.normal(0, 0.5, y.shape)
    columns = {"subject": seen.nonzero()[0], "time": time[seen], "y": y[seen]}
    columns |= {f"X{j + 1}": values[seen] for j, values in enumerate(x)}
    return panel_of(pd.DataFrame(columns)), labels


def small(replicate: int, design: str, n: int) -> list[dict]:
    panel, labels = small_panel(replicate, design, n)
    model = AdaptiveFMFLCM(between=replicate % 2 == 1)
    result = model.fit(panel, progress=False)
    ari = adjusted_rand_score(labels, result.labels)
    return [sureness(result) | {"ari": ari}]


def real_panel(name: str) -> Panel:
    if name not in MORE:
        return whole(name)
    frame = pd.read_csv(Path(os.environ["FMFLCM_PANELS"], f"more/{name}.csv"))
    return Panel.from_frame(frame.drop(columns="test"), **ROLES)


def planted_panel(
    replicate: int, where: str, groups: str
) -> tuple[Panel, np.ndarray]:
    """A real panel in which one group's slope within subjects is raised by three to four
    robust SDs of the subjects' least-squares slopes, and that group."""
    rng = np.random.default_rng([PLANTED.index(where), replicate, len(groups)])
    name, covariate = where.split()
    panel = real_panel(name)
    subject, x = (
        panel.subject_index,
        panel.x[:, panel.covariates.index(covariate)],
    )
    means = np.bincount(subject, x) / np.bincount(subject)
    within = x - means[subject]
    products, squares = (
        np.bincount(subject, within * v) for v in (panel.y, within)
    )
    varies = squares > 1e-8 * squares.mean()
    spread = median_abs_deviation(
        products[varies] / squares[varies], scale="normal"
    )
    log_odds = 2 * zscore(means) * (groups == "with the covariate")
    group = rng.random(len(means)) < expit(log_odds - 0.4)
    gap = rng.uniform(3, 4) * spread
    return replace(panel, y=panel.y + gap * within * group[subject]), group


def planted(replicate: int, where: str, groups: str) -> list[dict]:
    """`shortfall` is the evidence by which a start from the true labels beats the search."""
    panel, group = planted_panel(replicate, where, groups)
    model = AdaptiveFMFLCM((1, 2), between=replicate % 2 == 1)
    result, told = (
        model.fit(panel, init=init, progress=False) for init in (None, group)
    )
    row = {
        "shortfall": (result.bic - told.bic) / 2,
        "ari": adjusted_rand_score(group, result.labels),
        "ari_from_truth": adjusted_rand_score(group, told.labels),
    }
    return [sureness(result) | row]


def more(panel: str) -> list[dict]:
    """The verdict on one of the further panels. The electricity days have known seasons."""
    model = AdaptiveFMFLCM((1, 2), between=True)
    result = model.fit(real_panel(panel), progress=False)
    row = {"detail": result.rivals.query("chosen")["detail"].item()}
    if panel == "electricity":
        path = Path(os.environ["FMFLCM_PANELS"], "more/electricity_groups.csv")
        seasons = pd.read_csv(path, index_col="id")["g"][result.labels.index]
        row["ari"] = adjusted_rand_score(seasons, result.labels)
    return [sureness(result) | {"ari": np.nan} | row]


def verdict(replicate: int, design: str, estimator: str) -> list[dict]:
    frame, labels = simulate(design, replicate)
    result = ESTIMATORS[estimator].fit(panel_of(frame), progress=False)
    effects = result.effects.set_index("covariate")
    row = {
        "n_clusters": result.n_clusters,
        "ari": adjusted_rand_score(labels, result.labels),
        # The paper's estimator lets every selected effect differ.
        "differs": result.n_clusters > 1
        and effects["differs"].fillna(True).any(),
    }
    if estimator != "rivals":
        return [row]
    terms = effects.index.difference(result.selected)
    named = " ".join([*effects.index[effects["spread"] > 0], *terms])
    row |= sureness(result) | {"named": named}
    if design in ONE_POPULATION:
        row["right_rival"] = named == ONE_POPULATION[design][1]
        row["p_differs"] = result.calibrate(19, progress=False).p_differs
    return [row]


def mean_slope(replicate: int, design: str) -> list[dict]:
    """Whether the interval for the mean of the own slopes holds the truth."""
    if design == "60 subjects":
        rng = np.random.default_rng([replicate, 60])
        x = rng.standard_normal((60, 1)) + rng.standard_normal((60, 12))
        level, slope = rng.normal([0, 1], 0.5, (60, 2)).T[:, :, None]
        y = level + slope * x + rng.normal(0, 0.5, x.shape)
        subject, time = np.indices(x.shape).reshape(2, -1)
        frame = pd.DataFrame(
            {"subject": subject, "time": time, "y": y.ravel(), "X4": x.ravel()}
        )
        truth = 1
    else:
        frame, truth = simulate(design, replicate)[0], 0.5
    rows = []
    for rivals in (True, False):
        model = AdaptiveFMFLCM(1, rivals=rivals)
        effects = model.fit(panel_of(frame), progress=False).effects
        x4 = effects.set_index("covariate").loc["X4"]
        covers = x4["lower_1"] <= truth <= x4["upper_1"]
        rows.append({"rivals": rivals, "covers": covers})
    return rows


def households(replicate: int, design: str) -> list[dict]:
    """The calibrated test in households of two, who share a level and drop out."""
    rng = np.random.default_rng([replicate, 2])
    base = (
        "one differs" if design == "two clusters" else "one cluster: Gaussian"
    )
    frame = simulate_realistic(base, 160, 6, seed=[replicate, 2]).frame
    home = (frame["subject"] - 1) // 2
    frame["y"] += rng.exponential(1, 80)[home]
    if design == "own slopes":
        frame["y"] += rng.normal(0, 0.5, 80)[home] * frame["X4"]
    n_rows = rng.integers(4, 9, 160)[frame["subject"] - 1]
    frame = frame.assign(home=home)[
        frame.groupby("subject").cumcount() < n_rows
    ]
    panel = panel_of(frame, blocks="home")
    result = AdaptiveFMFLCM((1, 2)).fit(panel, progress=False)
    return [{"p_differs": result.calibrate(19, progress=False).p_differs}]


def real(panel: str) -> list[dict]:
    """The verdict on a real panel, and how well its labels agree without the rivals."""
    data = whole(panel)
    result, without = (
        AdaptiveFMFLCM(rivals=rivals).fit(data, progress=False)
        for rivals in (True, False)
    )
    row = sureness(result)
    row["detail"] = result.rivals.query("chosen")["detail"].item()
    return [row | {"ari": adjusted_rand_score(without.labels, result.labels)}]


if __name__ == "__main__":
    fill(
        "rivals_small.csv",
        small,
        replicate=range(8),
        design=list(CLEAR),
        n=[25, 33, 45, 58],
    )
    if os.environ.get("FMFLCM_PANELS"):
        fill("rivals_more.csv", more, panel=MORE)
        fill(
            "rivals_planted.csv",
            planted,
            replicate=range(5),
            where=PLANTED,
            groups=["at random", "with the covariate"],
        )
        fill("rivals_panels.csv", real, panel=ALL)
    for estimator, count in (("rivals", 30), ("no rivals", 5), ("paper", 5)):
        grid = {"replicate": range(count), "design": list(FEATURES)}
        fill("rivals.csv", verdict, **grid, estimator=[estimator])
    fill(
        "rivals_coverage.csv",
        mean_slope,
        replicate=range(200),
        design=["own slopes, SD 0.35", "60 subjects"],
    )
    fill(
        "rivals_households.csv",
        households,
        replicate=range(25),
        design=["one population", "own slopes", "two clusters"],
    )
