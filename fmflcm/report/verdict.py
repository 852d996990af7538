"""Whether the clusters are real, in words: the verdict, its rivals, and what separates clusters."""

import numpy as np
import pandas as pd

from fmflcm._messages import counted
from fmflcm.extensions.adaptive.structure import DECISIVE, DIFFERENCES, LEVELS, SCALE, is_undecided
from fmflcm.extensions.extended_tables import ExtendedTables
from fmflcm.follow_up import seen_at
from fmflcm.report.text import joined, with_interval

RIVALS = (
    "Each explanation's evidence is its log Bayes factor against one plain population. Higher is "
    "better, and a lead of 3 is about 20 to 1."
)
# Clusters are said to differ in level, or in shape, if their means lie this many error SDs apart,
# and in noise if their SDs have this ratio. These only choose the words.
_LEVEL_GAP, _SHAPE_GAP, _NOISE_RATIO = 0.5, 0.25, 1.2


def headline(result: ExtendedTables) -> str:
    """The verdict in a sentence or two. `details` says the rest."""
    fit = counted(result.n_clusters, "cluster")
    if (rivals := result.rivals) is None:
        untested = ", which were not weighed against rivals" * (result.n_clusters > 1)
        return f"The fit has {fit}{untested}."
    facts, chosen = result._record.facts["rivals"], rivals[rivals["chosen"]].iloc[0]
    if is_undecided(facts):
        text = _undecided(result, chosen, facts)
    elif result.structure == "scale":
        return _another_scale(facts)
    elif chosen["n_clusters"] == 1:
        text = _one_population(result, chosen)
    else:
        text = _clusters(result, chosen)
    if chosen["n_clusters"] != result.n_clusters:
        why = "" if is_undecided(facts) else " only because the options asked for that"
        text += f" The fit below has {fit}{why}."
    return text


def cannot_decide(result: ExtendedTables) -> bool:
    """Whether the data cannot decide between two structures, so that no refit is advised."""
    return is_undecided(result._record.facts.get("rivals", {}))


def details(result: ExtendedTables) -> str:
    """What a reader should know of the fit's clusters, beyond the `headline`."""
    if result.n_clusters == 1:
        return ""
    sentences = []
    if result.rivals is None:
        sentences.append(
            "Curvature, own slopes or a skewed response can pass for clusters, and AdaptiveFMFLCM "
            "(--method adaptive) tries them by default."
        )
    elif _is_one_heap(result) and is_undecided(result._record.facts["rivals"]):
        sentences.append(f"If the clusters are right, {_one_heap(result)}.")
    if result.multimodality is not None:
        humps = "The subjects make separate humps"
        if _is_one_heap(result):
            humps = f"The fit's {result.n_clusters} clusters may only cut up a continuum"
        sentences.append(
            f"{humps} (multimodality {_rounded_down(result.multimodality)}, where {DECISIVE:g} "
            "shows separate groups)."
        )
    return " ".join(filter(None, [*sentences, separation(result)]))


def table(result: ExtendedTables) -> pd.DataFrame | None:
    """The explanations that have a fit, best first."""
    if (rivals := result.rivals) is None:
        return None
    tried = rivals.dropna(subset="evidence").sort_values("evidence", ascending=False, kind="stable")
    columns = {
        "explanation": tried["explanation"] + np.where(tried["chosen"], " (chosen)", ""),
        "K": tried["n_clusters"].astype(int),
        "evidence": tried["evidence"].map("{:z,.1f}".format),
        "detail": tried["detail"],
    }
    return pd.DataFrame(columns)


def without_fit(result: ExtendedTables) -> str:
    """Why the other explanations have no evidence."""
    if (rivals := result.rivals) is None:
        return ""
    by_reason = rivals[rivals["evidence"].isna()].groupby("detail", sort=False)["explanation"]
    return " ".join(f"{'; '.join(names).capitalize()}: {reason}." for reason, names in by_reason)


def separation(result: ExtendedTables) -> str:
    """What tells the clusters apart, if no association does."""
    record = result._record
    if result.n_clusters == 1 or record.differing:
        return ""
    # Clusters are compared only at times when all were seen.
    together = seen_at(record, record.panel.time).all(axis=0)
    if not together.any():
        return "What separates the clusters is the times at which their members were seen."
    means = record.means[together]
    sds, levels = np.sqrt(result.variances.to_numpy()), means.mean(axis=0)
    typical_sd = result.proportions.to_numpy() @ sds
    # The clusters share the covariates' effects, so their means part only by the intercept curves.
    shape_gap = np.ptp(means - levels, axis=1).mean()
    basis, shown = "at the same covariates, " * bool(result.selected), levels
    if not together.all():
        basis = "each over its own members and times, "
        shown = pd.Series(record.fitted).groupby(record.row_labels).mean().to_numpy()
    in_level = f"their level ({basis}the means are {_figures(shown)})"
    strengths = {
        in_level: np.ptp(levels) / (_LEVEL_GAP * typical_sd),
        "the shape of their mean trajectories": shape_gap / (_SHAPE_GAP * typical_sd),
        "their noise": np.log(sds.max() / sds.min()) / np.log(_NOISE_RATIO),
    }
    least = min(max(strengths.values()), 1)
    ways = [way for way, strength in strengths.items() if strength >= least]
    return f"What separates the clusters is {joined(ways)}."


def _undecided(result: ExtendedTables, first: pd.Series, facts: dict) -> str:
    rivals = result._record.tables["rivals"]
    second = rivals[rivals["explanation"] == facts["runner_up"]].iloc[0]
    start = "The"
    if max(result._options.n_clusters) == 1:
        start = "No clusters were looked for, and the"
    elif rivals["n_clusters"][rivals["evidence"] > first["evidence"] - DECISIVE].max() == 1:
        start = "No hidden clusters were found, but the"
    return (
        f"{start} data cannot decide between {_named(first)} and {_named(second)}: the first leads "
        f"by a log Bayes factor of only {_rounded_down(facts['lead'])}, and it takes {DECISIVE:g}."
    )


def _named(row: pd.Series) -> str:
    """An explanation, with what its fit holds."""
    kind, n_clusters = row["explanation"], int(row["n_clusters"])
    name = {
        SCALE: "one population on another scale",
        LEVELS: f"{n_clusters} clusters that differ in level or noise",
        DIFFERENCES: f"{n_clusters} {kind}",
    }.get(kind, "one population on this scale")
    return name + f" ({row['detail']})" * bool(row["detail"])


def _clusters(result: ExtendedTables, chosen: pd.Series) -> str:
    """The verdict for clusters that lead clearly, which need not be separate groups."""
    if _is_one_heap(result):
        return f"{_one_heap(result).capitalize()}."
    ties = result._record.facts["rivals"]["ties"]
    doubt = ", though the ties in the response can pass for clusters" * bool(ties)
    return f"The subjects appear to form {_named(chosen)}{doubt}."


def _is_one_heap(result: ExtendedTables) -> bool:
    return result.multimodality is not None and result.multimodality < DECISIVE


def _one_heap(result: ExtendedTables) -> str:
    what, where = "associations vary", ""
    if result.structure != "associations":
        # The line joins the clusters' means, and so says nothing of their noise.
        what, where = "level or noise varies", " in their mean trajectories"
    return f"{what} between subjects, but the data do not show separate groups{where}"


def _rounded_down(value: float) -> str:
    """So that 2.97 is not said to be 3."""
    return f"{np.floor(10 * value) / 10:,.1f}"


def _another_scale(facts: dict) -> str:
    if facts["ties"]:
        return (
            f"The response has {facts['ties']}, and one population on another scale explains it "
            "best. Any clusters below may describe only those ties, which no power removes."
        )
    return (
        "One population explains the data best, but on another scale of the response. The fit "
        "below keeps your units, so any clusters, curvature or own slopes in it may come from the "
        f"scale alone. Refit with power={facts['power']:g} (--power={facts['power']:g})."
    )


def _one_population(result: ExtendedTables, chosen: pd.Series) -> str:
    holds = f" ({chosen['detail']})" * bool(chosen["detail"])
    if max(result._options.n_clusters) == 1:
        return f"No clusters were looked for, so the fit is of one population{holds}."
    return f"One population explains the data best{holds}, with no hidden clusters."


def _figures(values: np.ndarray) -> str:
    """The values to two digits of their range."""
    return joined([with_interval(value, values.min(), values.max())[0] for value in values])
