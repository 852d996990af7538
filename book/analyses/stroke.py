"""The paper's analysis of the counties: the fits that are too long for a chapter."""

from dataclasses import replace

import pandas as pd

from book.analyses.county import spelt, unspelt, whole
from book.analyses.store import fill, folder
from fmflcm import FMFLCM, Result, counties
from fmflcm.io.atomic import staged
from fmflcm.simulation import fit_competitor

NAME = "stroke_fits.csv"


def best_stored(method: str = "FGS-Net") -> pd.Series:
    fits = pd.read_csv(folder() / NAME)
    fits = fits.query(
        "method == @method and n_clusters == 2 and start == 'search'"
    )
    return fits.loc[fits["bic"].idxmin()]


def run(method: str, n_clusters: int, start: str, seed: int) -> Result:
    panel = whole("knn")
    if method == "LI-MIX":
        return fit_competitor(method, panel, n_clusters)
    model, init = FMFLCM(n_clusters, method), None
    if start == "search":
        # Two clusters get the 50 starts of the authors' code, and of `fmflcm stroke`.
        in_full = (method, n_clusters) == ("FGS-Net", 2)
        model = replace(model, n_starts=50 if in_full else 20)
    else:
        best = best_stored()
        model = replace(model, n_starts=1, **best[["rho", "smoothness"]])
        if start == "authors":
            init = counties.authors_fit().labels
    return model.fit(panel, seed=seed, init=init, progress=False)


def fit(**key: object) -> list[dict]:
    result = run(**key)
    row = result.tuning[result.tuning["chosen"]].iloc[0]
    row = {
        **row[["rho", "smoothness", "df", "bic", "subject_bic"]],
        "rmse": result.rmse,
        "selected": " ".join(result.importance.index),
        "labels": spelt(result.labels),
    }
    return [row]


if __name__ == "__main__":
    whole("knn")  # Fill the cache once, before the workers need it.
    for method, counts, start, seeds in (
        ("FGS-Net", [2], "search", 5),
        ("FGS-Net", [2], "random", 30),
        ("FGS-Net", [2], "authors", 1),
        ("FGS-Net", [1, 3, 4], "search", 1),
        ("FS-Net", [2], "search", 1),
        ("LI-MIX", [2], "search", 1),
    ):
        grid = {"method": [method], "n_clusters": counts, "start": [start]}
        fill(NAME, fit, **grid, seed=range(seeds))
    with staged(folder()) as scratch:
        labels = unspelt(best_stored()["labels"], whole("knn"))
        counties.plot_map(labels).savefig(scratch / "stroke_map.png", dpi=130)
