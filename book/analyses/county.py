"""The county panels, groups and models that the stroke runs share."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from fmflcm import FMFLCM, AdaptiveFMFLCM, Panel, Result, counties

HOME = "ACS_MEDIAN_HOME_VALUE"
SEARCHES = {
    "spatial errors": ("errors",),
    "both": ("errors", "membership"),
    "spatial membership": ("membership",),
}
# The authors' saved fit selects covariates for each cluster, as FS-Net does. ρ and r are those
# that AIC chooses on the real counties.
IMITATION = FMFLCM(2, "fs-net", rho=0.95, smoothness=0.03, n_starts=1)

county_table = cache(counties.county_table)


@cache
def frame(imputation: str) -> pd.DataFrame:
    table = counties.analysis_frame(imputation=imputation)
    if lacking := table.attrs["missing_sources"]:
        raise SystemExit(
            f"The stored runs need every source, and lack {lacking}."
        )
    table[HOME] /= 100_000
    return table


def panel_of(table: pd.DataFrame, **options: object) -> Panel:
    columns = {"subject": "fips", "time": "year", "response": "log_stroke_rate"}
    return Panel.from_frame(table, **columns, **options)


@cache
def whole(imputation: str) -> Panel:
    return panel_of(frame(imputation))


@cache
def narrow() -> Panel:
    """The paper's own variables, as far as we have them."""
    same = counties.paper_variables().query(
        "match == 'same' and ours != 'year'"
    )
    return panel_of(frame("interpolate"), covariates=same["ours"].tolist())


def places(panel: Panel) -> pd.DataFrame:
    return county_table().loc[panel.subjects]


@cache
def named_groups() -> dict[str, np.ndarray]:
    """Masks of the counties. Cluster 2 is that of the authors' saved fit."""
    table = places(narrow())
    saved = counties.authors_fit().labels[table.index]
    return {
        "cluster 2": (saved == 2).to_numpy(),
        "Stroke Belt": table["stroke_belt"].to_numpy(),
        "rural": ~table["metropolitan"].to_numpy(),
    }


@cache
def search_model(search: str) -> AdaptiveFMFLCM:
    """The search for a difference, made cheap enough to repeat on every simulated data set."""
    return AdaptiveFMFLCM(
        (1, 2),
        between=True,
        spatial=SEARCHES[search],
        neighbours=counties.neighbours(),
        n_starts=1,
        rivals=False,
    )


@cache
def default_model(errors: str) -> AdaptiveFMFLCM:
    """The adaptive estimator with its rivals, and errors that are "spatial" or only "in time"."""
    if errors == "in time":
        return AdaptiveFMFLCM(between=True)
    return AdaptiveFMFLCM(
        between=True, spatial="errors", neighbours=counties.neighbours()
    )


def differences(result: Result) -> dict[str, float]:
    """The summed log Bayes factors of the differences that a fit marks: in home value's slope,
    and in any slope."""
    marked = result.effects.query("differs").set_index("covariate")
    evidence = marked["evidence_differs"].clip(lower=0)
    of_home = evidence.index.isin([HOME, f"mean({HOME})"])
    return {"home": evidence[of_home].sum(), "any": evidence.sum()}


def imitate(panel: Panel, seed: int) -> Result:
    """Two clusters, learnt from `panel`'s response and all the covariates."""
    wide = whole("knn")
    assert np.array_equal(wide.subject_index, panel.subject_index)
    return IMITATION.fit(replace(wide, y=panel.y), seed=seed, progress=False)


def noisier(result: Result) -> np.ndarray:
    """A mask of the cluster with the larger variance, which we call cluster 2."""
    return (result.labels == result.variances.idxmax()).to_numpy()


def spelt(labels: pd.Series) -> str:
    """The labels as one letter a county, in the order of the FIPS codes."""
    return "".join(np.array(list("-abcdefgh"))[labels.sort_index()])


def unspelt(letters: str, panel: Panel) -> pd.Series:
    codes = [ord(letter) - ord("a") + 1 for letter in letters]
    return pd.Series(codes, panel.subjects.sort_values())


def stored_fits(folder: str) -> pd.DataFrame:
    """The stored fits by the paper's methods, each with its `labels` as a Series."""
    fits = pd.read_csv(Path(folder) / "stroke_fits.csv")
    fits["labels"] = [unspelt(own, whole("knn")) for own in fits["labels"]]
    return fits
