"""A fit of the paper's estimator as a page of text."""

import textwrap

import numpy as np
import pandas as pd

from fmflcm._messages import counted, listed
from fmflcm.diagnostics import count_starts, disagreeing_starts
from fmflcm.em import NOT_TRIED
from fmflcm.starts import GIVEN
from fmflcm.tables import Tables

_PENALTY_NAMES = {"fgs-net": "FGS-Net", "fs-net": "FS-Net", "fs": "FS"}


def penalty_name(result: Tables) -> str:
    penalty = str(result._options.penalty)
    return _PENALTY_NAMES.get(penalty, penalty)


def from_given_labels(result: Tables) -> bool:
    """Whether `init` took the place of the search, and so set the number of clusters."""
    return result.starts is not None and result.starts["start"].eq(GIVEN).any()


def tried(result: Tables) -> pd.DataFrame:
    """The rows of `tuning`, but for any K that the search did not reach."""
    return result.tuning[result.tuning["failure"] != NOT_TRIED]


def cell(value: object, digits: int = 3) -> str:
    if pd.isna(value):
        return "-"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,.0f}" if 999 < abs(value) < 1e12 else f"{value:z.{digits}g}"
    return str(value)


def as_text(table: pd.DataFrame) -> str:
    lines = table.astype(object).map(cell).to_string(index=False).splitlines()
    return "\n".join(line.rstrip() for line in lines)


def paragraph(text: str, table: pd.DataFrame | None = None) -> str:
    """Wrapped text, and under it any table that has rows."""
    filled = textwrap.fill(text, 88, break_on_hyphens=False)
    return filled if table is None or table.empty else f"{filled}\n{as_text(table)}".lstrip("\n")


def facts(result: Tables) -> dict[str, str]:
    fitted, panel = result._fitted, result._fitted.panel
    options = result._options
    kind = "adaptive estimator" if options.adaptive else f"{result._fitted.estimate.errors} errors"
    model = [counted(result.n_clusters, "cluster"), kind]
    if options.shared is True:
        model.append("shared coefficients (the null model)")
    lines = {
        "Response": panel.response_label,
        "Data": f"{counted(panel.n_subjects, 'subject')}, {counted(panel.n_observations, 'row')}",
        "Model": ", ".join(model),
    }
    if not options.adaptive:
        lam = ", ".join(f"{value:.3g}" for value in result.lam)
        lines["Penalty"] = (
            f"{penalty_name(result)}, lambda = {lam}, rho = {result.rho:g}, "
            f"r = {result.smoothness:g}"
        )
    given = fitted.supplied
    dropped = [name for name in given if name not in result._fitted.estimate.needed]
    lines["Selected"] = f"{len(given) - len(dropped)} of {counted(len(given), 'covariate')}"
    if dropped:
        lines["Dropped"] = listed(dropped, 6, quote=False)
    lines["Fit"] = (
        f"RMSE {result.rmse:.3g}, log-likelihood {result.log_likelihood:,.0f}, "
        f"BIC {result.bic:,.0f}"
    )
    if result.n_clusters > 1:
        lines["Labels"] = f"entropy {result.entropy:.2f} (1 is certain), ICL {result.icl:,.0f}"
        if starts := count_starts(result.starts):
            lines["Starts"] = "{reached} of {tried} separate starts reached this fit".format(
                **starts
            )
        if from_given_labels(result):
            lines["Starts"] = "only the given labels were tried"
    return lines | {"Converged": "yes" if result.converged else "no"}


def clusters(result: Tables) -> pd.DataFrame:
    sizes = result.labels.value_counts().reindex(result.proportions.index, fill_value=0)
    table = pd.concat([sizes.rename("subjects"), result.proportions, result.variances], axis=1)
    if result._fitted.estimate.errors == "correlated":
        table = table.join(result.covariance)
    if result.n_clusters > 1:
        table["mean posterior"] = result.posterior.max(axis=1).groupby(result.labels).mean()
    return table.reset_index()


def remarks(result: Tables, undecided: bool = False) -> list[str]:
    """Any K that could not be fitted or that bound the search, and any doubt of the optimum.

    More clusters are not suggested while it is `undecided` whether there are any.
    """
    tuning = tried(result)
    lines = [
        f"No start gave a usable fit with K = {k}: {rows['failure'].iloc[0]}."
        for k, rows in tuning.groupby("n_clusters")
        if not rows["best_for_k"].any()
    ]
    if (
        not undecided
        and tuning["n_clusters"].min() < result.n_clusters == tuning["n_clusters"].max()
    ):
        lines.append(f"K = {result.n_clusters} is the largest tried, so BIC might prefer more.")
    starts = count_starts(result.starts)
    is_unconfirmed = starts and starts["reached"] == 1 < starts["tried"] and result.n_clusters > 1
    # If good starts disagree, a warning has said so already.
    if starts and is_unconfirmed and disagreeing_starts(result._fitted).empty:
        lines.append(
            f"Only 1 of {starts['tried']} separate starts reached this fit. The others fitted "
            "worse or were stopped early, so a better grouping may exist."
        )
    return lines


def summarise(result: Tables, warnings: bool) -> str:
    """The paper's part of the summary. The `report` folder sets the additions' parts around it."""
    parts = [facts_as_text(facts(result)), as_text(clusters(result))]
    if result.selected:
        heading = "The selected covariates, by the paper's relative importance:"
        parts.append(paragraph(heading, result.importance.reset_index()))
    notes = [*(result.warnings if warnings else []), *remarks(result)]
    return "\n\n".join([*parts, *map(paragraph, notes)])


def facts_as_text(lines: dict[str, str]) -> str:
    """The `facts`, one to a line."""
    return "\n".join(f"{name + ':':<11}{value}" for name, value in lines.items())
