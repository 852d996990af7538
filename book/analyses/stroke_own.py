"""The tests of book/reference/county-plan.md on the real stroke rates. It follows stroke_controls.py."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from book.analyses.contrasts import (
    ADJUSTMENTS,
    OMISSIONS,
    centres,
    contrast,
    county_levels,
)
from book.analyses.county import (
    SEARCHES,
    default_model,
    differences,
    frame,
    imitate,
    named_groups,
    narrow,
    noisier,
    panel_of,
    places,
    search_model,
    unspelt,
    whole,
)
from book.analyses.planting import NULLS, control
from book.analyses.store import fill, folder
from book.analyses.stroke import best_stored
from book.analyses.stroke_controls import (
    LEARNT,
    NULL_SEEDS,
    PLANTED_SEEDS,
    SIZES,
    chosen_search,
)

IMITATION_SEEDS = range(20)
BEST_FITS = ("FGS-Net", "FS-Net")
LEARNT_GROUPS = ("cluster 2", "imitation", *BEST_FITS)
VARIANTS = [
    "three clusters",
    "KNN imputation",
    "counties over 10,000",
    "all covariates",
]


def searched(variant: str) -> list[dict]:
    """Each of the three searches, and then the chosen one with one thing changed."""
    search = variant if variant in SEARCHES else chosen_search()
    model, panel = search_model(search), narrow()
    if variant == "three clusters":
        model = replace(model, n_clusters=(1, 2, 3))
    elif variant == "KNN imputation":
        panel = panel_of(frame("knn"), covariates=panel.covariates)
    elif variant == "counties over 10,000":
        panel = panel.subset(places(panel)["population"].to_numpy() > 10_000)
    elif variant == "all covariates":
        panel = whole("interpolate")
    result = model.fit(panel, progress=False)
    marked = " ".join(result.effects.query("differs")["covariate"])
    return [differences(result) | {"marked": marked}]


def rivals(errors: str) -> pd.DataFrame:
    result = default_model(errors).fit(narrow(), progress=False)
    table = result.rivals[["explanation", "evidence"]]
    return table.assign(structure=result.structure)


def selected(candidates: str) -> pd.DataFrame:
    """The covariates that one population selects, with spatial errors."""
    model = replace(search_model("spatial errors"), n_clusters=1)
    return model.fit(whole("interpolate"), progress=False).effects[
        ["covariate"]
    ]


@cache
def masks_of(group: str) -> list[np.ndarray]:
    """The counties of a group: one mask, or for the imitation one for each seed."""
    if group == "imitation":
        return [noisier(imitate(narrow(), seed)) for seed in IMITATION_SEEDS]
    if group in BEST_FITS:
        labels = unspelt(best_stored(group)["labels"], narrow())
        return [(labels[narrow().subjects] == 2).to_numpy()]
    return [named_groups()[group]]


def observed(group: str, adjustment: str) -> pd.DataFrame:
    levels = county_levels(narrow())
    table = pd.DataFrame(
        contrast(levels, mask, adjustment) for mask in masks_of(group)
    )
    return table.assign(z=table["gap"] / table["se"])


@cache
def simulated_levels(*design: object) -> np.ndarray:
    return county_levels(control(*design)[0])


def simulated(
    group: str, adjustment: str, null: str, size: float
) -> pd.DataFrame:
    """The same contrast in each simulated data set. Labels that were learnt from the real rates
    are judged by labels that were learnt from the simulated ones."""
    if group in LEARNT_GROUPS:
        table = pd.read_csv(folder() / LEARNT).query(
            "adjustment == @adjustment and null == @null and size == @size"
        )
    else:
        mask = named_groups()[group]
        table = pd.DataFrame(
            contrast(
                simulated_levels(seed, size, group, null), mask, adjustment
            )
            for seed in (PLANTED_SEEDS if size else NULL_SEEDS)
        )
    return table.assign(z=table["gap"] / table["se"])


def rank_p(value: float, nulls: pd.Series) -> float:
    return (1 + (nulls.abs() >= abs(value)).sum()) / (1 + len(nulls))


def tested(group: str, adjustment: str, null: str) -> list[dict]:
    """A real contrast, its p-values and the middle 95% of its nulls. Under the main null, also
    the number of planted differences that the test finds at the 5% level. The imitation's
    contrast is the median over its seeds."""
    seeds = observed(group, adjustment)
    real, nulls = seeds.median(), simulated(group, adjustment, null, 0.0)
    row = {
        **real[["gap", "se", "z"]],
        "least_gap": seeds["gap"].min(),
        "greatest_gap": seeds["gap"].max(),
        "n_nulls": len(nulls),
        "p": rank_p(real["z"], nulls["z"]),
        "p_gap": rank_p(real["gap"], nulls["gap"]),
        "p_any": rank_p(real["largest_z"], nulls["largest_z"]),
        "null_low": nulls["gap"].quantile(0.025),
        "null_high": nulls["gap"].quantile(0.975),
    }
    for size in SIZES if null == "swapped" else ():
        planted = simulated(group, adjustment, null, size)["z"]
        found = [rank_p(z, nulls["z"]) <= 0.05 for z in planted]
        row |= {"n_planted": len(found), f"found_{size}": sum(found)}
    return [row]


def region(replicate: int, made_of: str) -> list[dict]:
    """The contrast's z for the "counties" or whole "states" nearest to a random county outside
    the Belt, until they have the Belt's size."""
    belt = named_groups()["Stroke Belt"]
    middle = np.random.default_rng(replicate).choice(np.flatnonzero(~belt))
    distances = pd.Series(np.linalg.norm(centres() - centres()[middle], axis=1))
    if made_of == "states":
        states = places(narrow())["state"].to_numpy()
        distances = distances.groupby(states).transform("mean")
    distances = distances.mask(belt)
    mask = (distances <= distances.nsmallest(belt.sum()).max()).to_numpy()
    found = contrast(county_levels(narrow()), mask)
    return [{"z": round(found["gap"] / found["se"], 3)}]


if __name__ == "__main__":
    # Fill the cache before the workers need it.
    whole("knn")
    whole("interpolate")
    fill("stroke_real.csv", searched, variant=[*SEARCHES, *VARIANTS])
    fill("stroke_effects.csv", selected, candidates=["all"])
    fill("stroke_rivals.csv", rivals, errors=["spatial", "in time"])
    pieces = ["counties", "states"]
    fill("stroke_regions.csv", region, made_of=pieces, replicate=NULL_SEEDS)
    # Rurality is one of the modifiers, so its own contrast cannot be adjusted for them.
    for_rural = [a for a in ADJUSTMENTS if a not in ("modifiers", "all rivals")]
    for groups, adjustments, nulls in (
        (["cluster 2", "Stroke Belt", "imitation"], ADJUSTMENTS, ["swapped"]),
        (["cluster 2", "Stroke Belt"], ["none", "all rivals"], NULLS),
        (["cluster 2"], OMISSIONS, NULLS),
        (["rural"], for_rural, ["swapped"]),
        (BEST_FITS, ["none", "weighted"], ["swapped"]),
    ):
        grid = {"group": groups, "adjustment": adjustments, "null": nulls}
        fill("stroke_contrasts.csv", tested, **grid)
