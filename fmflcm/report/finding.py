"""What was found, in the few sentences with which the summary and the report begin."""

import numpy as np
import pandas as pd

from fmflcm._messages import listed
from fmflcm.extensions.extended_tables import ExtendedTables
from fmflcm.extensions.record import Record
from fmflcm.panel import Panel
from fmflcm.report import average_notes, verdict
from fmflcm.report.text import LEVEL, joined, time_text, with_interval

_MOST_NAMED = 4
# Means that lie within this share of the response's SD are called the same.
_FLAT = 0.1


def opening(result: ExtendedTables) -> str:
    record = result._record
    sentences = [verdict.headline(result), course(record.panel), associations(record)]
    return " ".join(filter(None, sentences))


def periods(times: np.ndarray, n_subjects: int) -> np.ndarray:
    """Groups of rows to average: each time if subjects share them, or else equally full periods."""
    if len(times) >= 0.4 * n_subjects * len(np.unique(times)) and n_subjects > 2:
        return times
    count = int(np.clip(len(times) // 20, 3, 10))
    return np.searchsorted(np.quantile(times, np.arange(1, count) / count), times)


def course(panel: Panel) -> str:
    """The observed mean of the response at the start, at any clear turn, and at the end."""
    rows = pd.DataFrame({"time": panel.time, "y": panel.y})
    groups, sd = rows.groupby(periods(panel.time, panel.n_subjects)), rows["y"].std()
    means, times = groups["y"].mean(), groups["time"]
    subject = f"The {'unweighted ' * bool(panel.weights_name)}mean of {panel.response_label}"
    if np.ptp(means) < _FLAT * sd:
        return f"{subject} stays near {with_interval(rows['y'].mean(), 0, sd / 3)[0]} over time."

    def at(group: float) -> str:
        word = "at" if times.nunique()[group] == 1 else "around"
        mean, time = with_interval(means[group], 0, sd / 3)[0], times.mean()[group]
        return f"{mean} {word} {panel.time_name} {time_text(time, panel)}"

    ends = means.iloc[[0, -1]]
    # A turn must lie beyond both ends by more than a sparse visit could by chance.
    beyond = np.maximum(means - ends.max(), ends.min() - means) - 2 * sd / np.sqrt(groups.size())
    turn = [beyond.idxmax()] if beyond.max() > 0 else []
    return f"{subject} is {joined([at(g) for g in (ends.index[0], *turn, ends.index[-1])])}."


def associations(record: Record) -> str:
    """The averages that are clear of zero, by Bonferroni's allowance for their number."""
    if "averages" not in record.tables or (rows := average_notes.trusted(record)).empty:
        return ""
    n_tests, response = max(len(rows), len(record.supplied)), record.panel.response_label
    clear, found = rows[rows["p"] * n_tests < LEVEL], {}
    for way, sign in (("positively", 1), ("negatively", -1)):
        signed = clear[sign * clear["estimate"] > 0].sort_values("p", kind="stable")
        # The comparison is named if the covariate's other one does not say the same.
        is_partial = set(rows.drop(signed.index)["covariate"])
        found[way] = [
            f"'{row.covariate}'" + f" ({row.comparison} subjects)" * (row.covariate in is_partial)
            for row in signed.itertuples()
        ]
    if (timed := record.tables.get("averages_by_time")) is not None:
        timed = timed[timed["p"] * n_tests * timed["time"].nunique() < LEVEL]
        only_then = set(timed["covariate"]) - set(clear["covariate"])
        found["at some times"] = [f"'{name}'" for name in rows["covariate"] if name in only_then]
    if ways := [f"{way} with {_few(names)}" for way, names in found.items() if names]:
        return f"Overall, {response} is associated {', and '.join(ways)}."
    text = f"No covariate has a clear average association with {response}"
    if (rows["p"] < LEVEL).any():
        text += ", once their number is allowed for"
    if len(rows) < len(record.tables["averages"]):
        text += ", leaving aside any lagged response or mostly imputed covariate"
    return f"{text}."


def _few(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    return joined(names) if len(names) <= _MOST_NAMED else listed(names, _MOST_NAMED, quote=False)
