"""A result as tables and as text."""

import numpy as np
import pandas as pd

from fmflcm._messages import counted
from fmflcm.extensions.extended_tables import ExtendedTables
from fmflcm.panel import INTERCEPT
from fmflcm.report import average_notes, effect_tables, verdict
from fmflcm.report.text import interval_columns
from fmflcm.summary import (
    as_text,
    clusters,
    facts_as_text,
    paragraph,
    remarks,
)

_MOST_LISTED = 30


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
    parts = [paragraph(verdict.opening(result))]
    if (rivals := verdict.table(result)) is not None:
        parts += [paragraph(verdict.RIVALS, rivals), paragraph(verdict.without_fit(result))]
    if (table := average_notes.table(result, _MOST_LISTED)) is not None:
        parts.append(paragraph(average_notes.introduction(result), table))
    parts.append(paragraph(effect_tables.introduction(result)))
    parts += [paragraph(*headed) for headed in effect_tables.tables(result, _MOST_LISTED).items()]
    if (rest := len(result._estimate.selected) - _MOST_LISTED) > 0:
        parts.append(f"... and {rest} more")
    parts += map(paragraph, average_notes.notes(result))
    parts.append(paragraph(effect_tables.verdict(result)))
    parts.append(facts_as_text(result))
    parts += [as_text(clusters(result)), paragraph(*membership(result))]
    notes = [
        moving(result),
        space(result),
        *(result.warnings if warnings else []),
        *remarks(result),
    ]
    return "\n\n".join(filter(None, [*parts, *map(paragraph, notes)]))
