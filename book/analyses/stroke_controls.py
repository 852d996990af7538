"""How the tests of a difference behave on simulated stroke rates, whose answer we know.

The plan is in book/reference/county-plan.md.
"""

from dataclasses import replace

import pandas as pd

from book.analyses.contrasts import (
    ADJUSTMENTS,
    OMISSIONS,
    contrast,
    county_levels,
)
from book.analyses.county import (
    SEARCHES,
    default_model,
    differences,
    imitate,
    noisier,
    search_model,
    whole,
)
from book.analyses.curve_shapes import curves_of, shapes
from book.analyses.planting import NULLS, control
from book.analyses.store import fill, folder

NULL_SEEDS, PLANTED_SEEDS = range(199), range(200, 240)
SIZES = [0.05, 0.1]
PATCHES = ["cluster 2", "Stroke Belt"]
TRIAL, SEARCH = "stroke_trial.csv", "stroke_search.csv"
LEARNT, STRUCTURE = "stroke_learnt.csv", "stroke_structure.csv"
STARTS = "stroke_starts.csv"


def searched(search: str, **design: object) -> list[dict]:
    panel, _ = control(**design)
    return [differences(search_model(search).fit(panel, progress=False))]


def from_truth(**design: object) -> list[dict]:
    """The search, and one run of its model that starts from the planted group. If that run has a
    clearly lower BIC, a miss is the fault of the search and not of the data."""
    panel, group = control(**design)
    model = search_model("both")
    found = model.fit(panel, progress=False)
    start = pd.Series(group + 1, panel.subjects)
    told = replace(model, n_clusters=2).fit(panel, init=start, progress=False)
    return [
        {
            "home": differences(found)["home"],
            "home_from_truth": differences(told)["home"],
            "bic_gain": found.bic - told.bic,
        }
    ]


def structure(errors: str, **design: object) -> list[dict]:
    result = default_model(errors).fit(control(**design)[0], progress=False)
    return [{"structure": result.structure}]


def learnt(replicate: int, **design: object) -> list[dict]:
    """The contrasts between two clusters that are learnt as the authors' were. The plain
    contrast's row also describes the clusters."""
    panel, _ = control(replicate, **design)
    result, levels = imitate(panel, replicate), county_levels(panel)
    group, main = noisier(result), design["null"] == "swapped"
    adjustments = ADJUSTMENTS if main else ("none", "all rivals")
    rows = [
        {"adjustment": adjustment} | contrast(levels, group, adjustment)
        for adjustment in (*adjustments, *OMISSIONS)
    ]
    rows[0] |= {"share": group.mean()} | shapes(curves_of(result, whole("knn")))
    return rows


def cells(
    replicate: range,
    size: tuple | list = (0.0,),
    where: tuple | list = ("cluster 2",),
    null: str = "swapped",
) -> dict:
    return {
        "replicate": replicate,
        "null": [null],
        "size": size,
        "where": where,
    }


def chosen_search() -> str:
    """The search that most often beat all its null data sets in the trial; the first, in a tie."""
    trial = pd.read_csv(folder() / TRIAL)
    bars = trial.query("size == 0").groupby("search")["home"].max()
    planted = trial.query("size > 0")
    found = planted["home"] > planted["search"].map(bars)
    return found.groupby(planted["search"]).sum()[list(SEARCHES)].idxmax()


if __name__ == "__main__":
    fill(TRIAL, searched, **cells(range(500, 519)), search=SEARCHES)
    trial = cells(range(520, 528), SIZES, PATCHES)
    fill(TRIAL, searched, **trial, search=SEARCHES)
    for grid in (
        cells(NULL_SEEDS),
        cells(PLANTED_SEEDS, null="flipped"),
        cells(PLANTED_SEEDS, SIZES, [*PATCHES, "scattered third"]),
        cells(PLANTED_SEEDS, [0.05], ["scattered like cluster 2"]),
        cells(PLANTED_SEEDS, [0.1], ["scattered like Stroke Belt"]),
    ):
        fill(SEARCH, searched, **grid, search=[chosen_search()])
    # Post hoc: this search lost the trial, but marks a difference in the real rates.
    fill(SEARCH, searched, **cells(range(99)), search=["spatial errors"])
    # Post hoc: cluster 2 is noisy in the real rates, and only flipping keeps it so.
    noisy = cells(PLANTED_SEEDS, [0.1], null="flipped")
    fill(SEARCH, searched, **noisy, search=[chosen_search()])
    # Post hoc: whether the search misses a better fit that has the planted group.
    for grid in (
        cells(range(200, 220), [0.05]),
        cells(range(200, 212), [0.05], ["scattered third"]),
        cells(range(200, 208), [0.1], ["Stroke Belt"]),
    ):
        fill(STARTS, from_truth, **grid)
    fill(
        STRUCTURE, structure, **cells(range(10)), errors=["spatial", "in time"]
    )
    planted = cells(range(200, 210), [0.1])
    fill(STRUCTURE, structure, **planted, errors=["spatial"])
    for null in NULLS:
        fill(LEARNT, learnt, **cells(NULL_SEEDS, null=null))
    fill(LEARNT, learnt, **cells(PLANTED_SEEDS, SIZES))
