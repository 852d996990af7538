"""A result as tables and as text."""

import numpy as np
import pandas as pd

from fmflcm import summary
from fmflcm._messages import counted
from fmflcm.extensions.extended_tables import ExtendedTables
from fmflcm.extensions.validation.worst_fits import residual_sds
from fmflcm.panel import INTERCEPT
from fmflcm.report import average_notes, average_tables, effect_tables, finding, verdict
from fmflcm.report.text import interval_columns
from fmflcm.summary import paragraph

_MOST_LISTED = 30
# The report has the other facts, and a warning says if the starts or the convergence need a look.
_FACTS = ("Data", "Model", "Dropped", "Fit", "Labels")
# A proportion this far from the share of labels, or a variance this many times the residuals' or
# the reverse, needs explaining.
_SHARE_GAP, _VARIANCE_RATIO = 0.02, 1.3


def clusters(result: ExtendedTables) -> tuple[str, pd.DataFrame]:
    """The table of clusters, and why any of its numbers seem to disagree."""
    table = summary.clusters(result)
    table.insert(4, "residual SD", table["cluster"].map(residual_sds(result._record)))
    sentences = []
    if (table["subjects"] / len(result.labels) - table["proportion"]).abs().max() > _SHARE_GAP:
        sentences.append("Subjects are counted by their labels, and proportions by probability.")
    ratios = table["variance"] / table["residual SD"] ** 2
    if result._options.adaptive and not ratios.between(1 / _VARIANCE_RATIO, _VARIANCE_RATIO).all():
        sentences.append(
            f"The variance is that of t errors with {result.covariance['tail_df'].iloc[0]:.3g} "
            "degrees of freedom. It counts their far tails but no outliers, so it is not the "
            "residual SD squared."
        )
    return " ".join(sentences), table


def membership(result: ExtendedTables) -> tuple[str, pd.DataFrame | None]:
    """The table of log odds without their intercepts, and how to read it."""
    if (table := result.membership) is None:
        return "", None
    if table.empty:
        return "With one cluster there is no membership to explain.", None
    table = table[table["covariate"] != INTERCEPT]
    shown = interval_columns(table, "log odds")
    with np.errstate(over="ignore"):
        shown["odds ratio"] = np.exp(table["estimate"])
    levels = result._estimate.prior.levels if result._estimate.prior else {}
    references = "".join(
        f" The reference level of {n} is {known[0]}." for n, known in levels.items()
    )
    return (
        "Membership: the log odds of each cluster against cluster 1, per unit of the covariate. A "
        f"covariate that varies in time enters by the subject's mean.{references}",
        table[["covariate", "cluster"]].join(shown),
    )


def moving(result: ExtendedTables) -> str:
    """Whether the data supports moves between clusters, if the fit allowed them."""
    if (found := result.switching) is None:
        return ""
    if found["evidence"] is None:
        return "No fit with moves was usable, or there was only one cluster, so nobody is moved."
    evidence = f"(log Bayes factor {found['evidence']:z,.1f})"
    if not found["supported"]:
        weak = " That evidence is too weak to act on." * (found["evidence"] > 0)
        return (
            f"The data does not support moving {evidence}, so nobody is moved.{weak} Only a single "
            "lasting move was tested: subjects who move and then return may go unnoticed."
        )
    return (
        f"The data supports moving between clusters {evidence}. A subject's estimated chance of "
        f"moving is {found['rate']:.0%}, and the label changes for "
        f"{counted(found['n_moved'], 'subject')}. Only a single lasting move was tested, so a "
        "return or a second move is not shown."
    )


def space(result: ExtendedTables) -> str:
    """What neighbours share, if the fit had any."""
    if (found := result.spatial) is None:
        return ""
    text = (
        f"Moran's I of the subjects' mean residuals is {found['morans_i']:z.2f}, where 0 means "
        "that neighbours are no more alike than others."
    )
    if found["errors"] is None:
        text += " This fit takes neighbours' errors as independent."
    else:
        text += (
            f" The errors' spatial autoregression has a strength of {found['errors']:z.2f}, and "
            f"leaves a Moran's I of {found['morans_i_filtered'] or 0:z.2f}."
        )
    if found["membership"] is not None:
        text += (
            f" The Potts prior on the labels has a strength of {found['membership']:z.2f}, where 0 "
            "means that clusters form no regions."
        )
    return text


def summarise(result: ExtendedTables, warnings: bool) -> str:
    """The finding, the averages, the effects, and then the fit and its warnings."""
    parts = [paragraph(finding.opening(result))]
    if (table := average_tables.table(result, _MOST_LISTED)) is not None:
        parts.append(paragraph(average_tables.introduction(result), table))
        parts.append(paragraph(*average_tables.by_time(result)))
    effects = effect_tables.table(result, _MOST_LISTED)
    parts.append(paragraph(effect_tables.introduction(result), effects))
    if (rest := len(result._estimate.selected) - _MOST_LISTED) > 0:
        parts.append(f"... and {rest} more")
    parts += map(paragraph, average_notes.notes(result))
    parts.append(paragraph(f"{effect_tables.verdict(result)} {verdict.details(result)}".strip()))
    if result.n_clusters > 1 or result._estimate.errors == "correlated":
        parts.append(paragraph(*clusters(result)))
    shown = (*_FACTS, "Starts") if summary.from_given_labels(result) else _FACTS
    parts.append(
        summary.facts_as_text({n: v for n, v in summary.facts(result).items() if n in shown})
    )
    parts.append(paragraph(*membership(result)))
    notes = [
        moving(result),
        space(result),
        *(result.warnings if warnings else []),
        *summary.remarks(result, verdict.cannot_decide(result)),
    ]
    return "\n\n".join(filter(None, [*parts, *map(paragraph, notes)]))
