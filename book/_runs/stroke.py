"""The county fits that are too long for a chapter."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from store import fill, folder

from fmflcm import FMFLCM, FitError, Panel, Result, compare, counties, stability
from fmflcm._files import staged
from fmflcm.simulation import fit_competitor

ERRORS = ("independent", "correlated")
FITS = {
    "paper": FMFLCM(2, n_starts=50),
    "preferred": FMFLCM(2, errors="correlated", shared=True, n_starts=20),
}
VARIANTS = {
    "own interpolation": {"imputation": "interpolate"},
    "mean imputation": {"imputation": "mean"},
    "tails untouched": {"tails": "none"},
    "tails winsorized": {"tails": "winsorize"},
    "counties over 10,000": {},
}


def panel_of(frame: pd.DataFrame) -> Panel:
    return Panel.from_frame(
        frame, subject="fips", time="year", response="log_stroke_rate"
    )


def fit(name: str) -> Result:
    return FITS[name].fit(panel_of(counties.analysis_frame()), progress=False)


def stored_labels(analysis: str) -> pd.Series:
    table = pd.read_csv(
        folder() / "stroke_counties.csv", dtype={"fips": str}, index_col="fips"
    )
    return table.loc[table["analysis"] == analysis, "cluster"]


def describe(result: Result) -> dict:
    row = result.tuning[result.tuning["chosen"]].iloc[0]
    return {
        **row[["n_selected", "df", "log_likelihood", "bic", "subject_bic"]],
        "rmse": result.rmse,
        "largest_share": (result.labels == 1).mean(),
        "smallest_share": (result.labels == result.n_clusters).mean(),
        "variance_ratio": result.variances.max() / result.variances.min(),
    }


def labels(analysis: str) -> pd.DataFrame:
    result = fit(analysis)
    table = result.labels.to_frame().assign(
        posterior=result.posterior.max(axis=1).round(4)
    )
    return table.rename_axis("fips").reset_index()


def by_k(model: str, n_clusters: int) -> list[dict]:
    options = {
        "paper": FITS["paper"],
        # A third cluster of very noisy counties is too small for the default minimum share.
        "correlated null": replace(
            FITS["preferred"], min_share=0.01, n_starts=10
        ),
        "correlated full": replace(
            FITS["preferred"], min_share=0.01, n_starts=10, shared=False
        ),
    }[model]
    try:
        panel = panel_of(counties.analysis_frame())
        return [
            describe(
                replace(options, n_clusters=n_clusters).fit(
                    panel, progress=False
                )
            )
        ]
    except FitError:
        return [{"bic": np.nan}]


def methods(method: str, fold: int) -> list[dict]:
    """Fold 0 is the whole panel. Folds 1 to 5 each hold out a fifth of the counties."""
    panel = panel_of(counties.analysis_frame())
    out = np.random.default_rng(0).permutation(panel.n_subjects) % 5 + 1 == fold
    train, test = panel.subset(~out), panel.subset(out) if fold else panel
    if method == "LI-MIX":
        result = fit_competitor(method, train, 2)
    else:
        model = (
            FMFLCM(1)
            if method == "FMFLCM(1)"
            else FMFLCM(2, method, n_starts=10 if fold else 50)
        )
        result = model.fit(train, progress=False)
    seen = result.predict(test)
    blind = result.predict(test.to_frame().drop(columns="log_stroke_rate"))
    row = describe(result) | {
        "test_log_likelihood": seen.log_likelihood.mean(),
        "test_rmse": np.sqrt(np.mean((test.y - seen.fitted) ** 2)),
        "test_rmse_blind": np.sqrt(np.mean((test.y - blind.fitted) ** 2)),
    }
    if not fold:
        row["ari_with_fgs_net"] = adjusted_rand_score(
            stored_labels("paper"), result.labels
        )
        row["selected"] = " ".join(result.selected)
    return [row]


def models(errors: str) -> pd.DataFrame:
    panel = panel_of(counties.analysis_frame())
    comparison = compare(
        FMFLCM(2, errors=errors, n_starts=20), panel, progress=False
    )
    theirs = counties.authors_fit().labels[panel.subjects]
    agreement = {
        k: adjusted_rand_score(theirs, r.labels)
        for k, r in comparison.results.items()
    }
    return comparison.table.assign(
        ari_with_authors=pd.Series(agreement)
    ).reset_index()


def steadiness(analysis: str) -> pd.DataFrame:
    found = stability(fit(analysis), progress=False)
    selection = (
        found.selection[found.selection > 0]
        .rename_axis("covariate")
        .reset_index()
    )
    parts = {
        "start": found.starts,
        "subsample": found.subsamples,
        "covariate": selection,
    }
    return pd.concat(parts, names=["kind", None]).reset_index(level="kind")


def one_cluster(noise: str, replicate: int) -> list[dict]:
    """The paper's procedure on simulated data in which all counties share one regression."""
    frame = counties.analysis_frame()
    frame = frame[
        frame.groupby("fips")["year"].transform("size")
        == frame["year"].nunique()
    ]
    panel = panel_of(frame)
    single = FMFLCM(1).fit(panel, progress=False)
    residuals = single.residuals.unstack().loc[panel.subjects].to_numpy()
    rng = np.random.default_rng(replicate)
    if noise == "gaussian":
        root = np.linalg.cholesky(np.cov(residuals.T))
        errors = rng.standard_normal(residuals.shape) @ root.T
    else:
        # Swapping whole curves among counties of like size keeps their spread and their memory,
        # and cuts their tie to the covariates.
        tenth = pd.qcut(
            counties.county_table()["population"][panel.subjects],
            10,
            labels=False,
        )
        errors = residuals.copy()
        for group in range(10):
            errors[tenth == group] = rng.permutation(residuals[tenth == group])
    simulated = replace(panel, y=single.fitted.to_numpy() + errors.ravel())
    return [
        {
            "n_clusters": k,
            **describe(
                FMFLCM(k).fit(simulated, seed=replicate, progress=False)
            ),
        }
        for k in (1, 2, 3)
    ]


def sensitivity(variant: str, errors: str) -> pd.DataFrame:
    frame = counties.analysis_frame(**VARIANTS[variant])
    if not VARIANTS[variant]:
        frame = frame[
            frame["fips"].map(counties.county_table()["population"]) > 10_000
        ]
    found = compare(
        FMFLCM(2, errors=errors, n_starts=20), panel_of(frame), progress=False
    )
    name, model = (
        ("paper", "full") if errors == "independent" else ("preferred", "null")
    )
    result = found.results[model]
    table = found.table[["bic", "held_out", "held_out_se"]].reset_index()
    return table.assign(
        ari=adjusted_rand_score(
            stored_labels(name)[result.labels.index], result.labels
        ),
        leading=" ".join(result.importance.index[:2]),
    )


if __name__ == "__main__":
    for options in VARIANTS.values():
        counties.analysis_frame(
            **options
        )  # Fill the cache once, before the workers need it.
    fill("stroke_counties.csv", labels, analysis=FITS)
    with staged(folder()) as scratch:
        counties.plot_map(stored_labels("paper")).savefig(
            scratch / "stroke_map.png", dpi=130
        )
    fill("stroke_models.csv", models, errors=ERRORS)
    fill("stroke_k.csv", by_k, model=["paper"], n_clusters=range(1, 7))
    fill(
        "stroke_k.csv",
        by_k,
        model=["correlated null", "correlated full"],
        n_clusters=range(1, 5),
    )
    fill("stroke_stability.csv", steadiness, analysis=FITS)
    fill(
        "stroke_methods.csv",
        methods,
        method=["FGS-Net", "FS-Net", "FMFLCM(1)", "LI-MIX"],
        fold=range(6),
    )
    fill(
        "stroke_one_cluster.csv",
        one_cluster,
        noise=["gaussian", "resampled"],
        replicate=range(10),
    )
    fill("stroke_sensitivity.csv", sensitivity, variant=VARIANTS, errors=ERRORS)
