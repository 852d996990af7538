"""What a finished fit should warn of."""

import numpy as np
import pandas as pd

from fmflcm._method.em import State
from fmflcm._method.paper.shrinkage import shrunk_columns
from fmflcm._method.search import Search
from fmflcm._method.weights import is_dominated, trimmed
from fmflcm._names import counted, listed
from fmflcm._panel.subjects import SubjectCovariates
from fmflcm._reading.times import time_label
from fmflcm._results import space
from fmflcm._results.diagnostics import count_starts
from fmflcm._results.follow_up import seen_at
from fmflcm._results.record import Record, lag_correlation

_STRONG_CORRELATION = 0.5
_ADAPTIVE = "AdaptiveFMFLCM (--method adaptive)"


def about(record: Record, search: Search, state: State) -> list[str]:
    chosen = record.chosen
    messages = _about_starts(record.tables["starts"], search.margin)
    if not chosen["converged"]:
        messages.append(
            "The chosen fit did not converge. Raise max_iter (--max-iter), or ask for fewer "
            "clusters."
        )
    if unused := sorted(set(range(len(record.estimate.values))) - set(record.row_labels)):
        messages.append(
            f"Cluster {unused[0] + 1} is nobody's likeliest, so the data do not show this many "
            "clusters. Ask for fewer."
        )
    messages += _about_constant_responses(record) + _about_follow_up(record)
    messages += _about_weights(record)
    untested = record.facts.get("switching", {}).get("evidence", 0) is None
    if untested and max(record.typed_options.n_clusters) > 1:
        messages.append(
            "No fit with moves was usable, so moving could not be weighed and nobody is moved. Ask "
            "for fewer clusters, or for more starts (n_starts, --starts)."
        )
    correlation = lag_correlation(record.panel.subject_index, record.residuals)
    if record.estimate.errors == "independent" and correlation > _STRONG_CORRELATION:
        messages.append(
            f"Successive residuals of a subject have a correlation of {correlation:.2f}, but this "
            "fit treats them as independent. Its clusters may be artefacts, its posteriors are too "
            "sure, and it may select noise that is constant within subjects. Refit with "
            f'errors="correlated" (--errors correlated), or with {_ADAPTIVE}.'
        )
    messages += space.cautions(record)
    selects = chosen["rho"] * chosen["lam"] > 0
    if selects and len(columns := shrunk_columns(search.mixture, state)):
        messages.append(
            f"The penalty has shrunk or dropped the effect of "
            f"{listed((record.covariates[j - 1] for j in columns), 5)}, which the residuals still "
            "show clearly. It charges every covariate for a whole curve in each cluster. "
            f"{_ADAPTIVE} does not."
        )
    return messages


def about_membership(covariates: SubjectCovariates, unbounded: np.ndarray) -> list[str]:
    messages = []
    if covariates.averaged:
        messages.append(
            f"{listed(covariates.averaged)} varies in time, so the membership model uses each "
            "subject's mean."
        )
    if unbounded.any():
        messages.append(
            f"The data do not bound the log odds of {listed(np.array(covariates.names)[unbounded])}"
            ": there is perfect separation of the clusters, or nearly so, or the covariates are "
            "collinear. A weak prior keeps the estimate finite, but its size means little."
        )
    return messages


def _about_constant_responses(record: Record) -> list[str]:
    """A cluster of subjects whose response never changes has no variance, and so no likelihood."""
    collapsed = record.tuning["failure"].str.contains("collapsed")
    by_subject = pd.Series(record.panel.y).groupby(record.panel.subject_index)
    constant = (by_subject.max() == by_subject.min()) & (by_subject.size() > 1)
    if not (collapsed.any() and constant.any()):
        return []
    counts = listed(record.tuning.loc[collapsed, "n_clusters"].unique(), quote=False)
    return [
        f"The response never changes in {constant.sum():,} of the subjects, such as "
        f"{listed(record.panel.subjects[constant][:3])}. A cluster of them has no variance, so the "
        f"fits with K = {counts} collapsed. Leave them out to look for clusters among the others."
    ]


def _about_weights(record: Record) -> list[str]:
    weights = record.panel.weights
    if not is_dominated(weights):
        return []
    opening = (
        f"One subject has {weights.max() / weights.sum():.0%} of the weight "
        f"({record.panel.subjects[weights.argmax()]}), and a fit can take its noise for a curve or "
        "a cluster."
    )
    if not record.typed_options.adaptive:
        return [f"{opening} Rely on the averages, or use {_ADAPTIVE}, which trims such weights."]
    used = trimmed(weights)
    return [
        f"{opening} So this fit trimmed the weights of {counted((used < weights).sum(), 'subject')}"
        f" to {used.max() / used.sum():.0%} of the total each. The averages use the full weights."
    ]


def _about_follow_up(record: Record) -> list[str]:
    """A warning for each cluster that was not seen throughout."""
    times, messages = np.unique(record.panel.time), []
    for k, seen in enumerate(seen_at(record, times), 1):
        spans = []
        for start, stop in np.flatnonzero(np.diff(np.r_[True, seen, True])).reshape(-1, 2):
            ends = np.unique(times[[start, stop - 1]])
            spans.append(" to ".join(time_label(time, record.panel.dated) for time in ends))
        if spans:
            messages.append(
                f"No member of cluster {k} was seen at {record.panel.time_name} "
                f"{listed(spans, quote=False)}. Its own curves are left empty there, and its "
                "effects are averaged over the other times. Its predictions there rest on no data."
            )
    return messages


def _about_starts(starts: pd.DataFrame, margin: float) -> list[str]:
    """A start is good if its BIC is near the best. If no second start confirms the fit, then so is
    the runner-up."""
    others = starts[starts["bic"].notna() & ~starts["reached"]].sort_values("bic")
    good = others[others["bic"] < starts["bic"].min() + margin]
    if good.empty and starts["reached"].sum() < 2:
        good = others.head(1)
    if good.empty:
        return []
    names = [f"'{row.start}' (ARI {row.ari:.2f})" for row in good.itertuples()]
    counts = count_starts(starts) or {}
    return [
        f"Good starts disagree on the labels: {counts['reached']} of {counts['tried']} reached "
        f"this fit, and {listed(names, 3, quote=False)} ended elsewhere. Read the clusters as one "
        "of several ways to group the subjects. Try more starts (n_starts, --starts), or see "
        "fmflcm.stability (--stability)."
    ]
