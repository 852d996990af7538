"""The population averages as tables to read, over all times and at each time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fmflcm.extensions.averages.averages import kept_covariates
from fmflcm.extensions.extended_tables import ExtendedTables
from fmflcm.report.text import interval_columns, time_text

#: Up to this many times are taken for visits, and all are shown. Of more, a table shows a few.
MOST_VISITS = 20
_FEW_TIMES, _MOST_COURSES = 5, 3


def introduction(result: ExtendedTables) -> str:
    record = result._record
    text = (
        f"Averages over the population, in {record.panel.response_label} per unit, adjusted for "
        "time and other covariates. They need not be causal."
    )
    if record.tables["averages"]["covariate"].nunique() < len(record.supplied):
        text += (
            " Only the selected and kept covariates are shown, and only a kept one's interval "
            "allows for the selection."
        )
    return text


def table(result: ExtendedTables, most: int) -> pd.DataFrame | None:
    """A row for each of the first `most` covariates, with its two comparisons side by side."""
    if (averages := result.averages) is None or averages.empty:
        return None
    order = pd.Index(averages["covariate"].unique()[:most], name="covariate")
    sides = [
        interval_columns(rows.set_index("covariate"), comparison).reindex(order, fill_value="")
        for comparison, rows in averages.groupby("comparison")
    ]
    return pd.concat(sides[::-1], axis=1).reset_index()


def courses(result: ExtendedTables, rows: pd.DataFrame) -> list[tuple[str, str, pd.DataFrame]]:
    """The `rows` of each covariate and comparison: the kept first, and then by importance."""
    sources = result._estimate.mean_sources
    ranked = [*_kept(result), *(sources.get(name, name) for name in result.effects["covariate"])]
    return [
        (name, str(comparison), course)
        for name in dict.fromkeys(ranked)
        for comparison, course in rows[rows["covariate"] == name].groupby("comparison", sort=False)
        if course["estimate"].notna().any()
    ]


def by_time(result: ExtendedTables) -> tuple[str, pd.DataFrame | None]:
    """A heading, and the averages at each time of the covariates that may be a trial's treatment:
    those that were kept, and those that differ only between subjects."""
    record = result._record
    if (rows := record.tables.get("averages_by_time")) is None:
        return "", None
    averages = record.tables["averages"]
    changes_within = set(averages.loc[averages["comparison"] == "within", "covariate"])
    columns = [
        interval_columns(course.set_index("time"), name + f" {way}" * (name in changes_within))
        for name, way, course in courses(result, rows)
        if name in _kept(result) or name not in changes_within
    ]
    if not columns:
        has_candidates = not changes_within.issuperset(averages["covariate"])
        return "For a covariate's average at each time, use keep (--keep)." * has_candidates, None
    shown = pd.concat(columns[:_MOST_COURSES], axis=1)
    is_whole = len(shown) <= MOST_VISITS and len(columns) <= _MOST_COURSES
    if len(shown) > MOST_VISITS:
        shown = shown.iloc[np.linspace(0, len(shown) - 1, _FEW_TIMES).round().astype(int)]
    times = [time_text(time, record.panel) for time in shown.index]
    shown.insert(0, record.panel.time_name, times, allow_duplicates=True)
    rest = "" if is_whole else " (more in averages_by_time)"
    return f"Those mix all times, including any baseline. By time{rest}:", shown


def _kept(result: ExtendedTables) -> list[str]:
    record = result._record
    return kept_covariates(
        replace(record.panel, covariates=record.covariates), result._options.keep
    )
