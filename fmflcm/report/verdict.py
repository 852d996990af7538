"""Whether the clusters are real, in words: the verdict, its rivals, and what separates clusters."""

import numpy as np
import pandas as pd

from fmflcm._messages import counted, listed
from fmflcm.extensions.adaptive.structure import DECISIVE, is_undecided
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


def opening(result: ExtendedTables) -> str:
    """The sentences with which the summary and the report begin."""
    if (rivals := result.rivals) is None:
        return _untested(result)
    facts, chosen = result._record.facts["rivals"], rivals[rivals["chosen"]].iloc[0]
    n_clusters = int(chosen["n_clusters"])
    if is_undecided(facts):
        sentences = [_undecided(result, rivals, facts)]
    elif result.structure == "scale":
        return _another_scale(facts)
    elif result.structure == "one population":
        sentences = [_one_population(result, chosen)]
    else:
        sentences = [_clusters(result, chosen)]
    if n_clusters == result.n_clusters:
        sentences.append(separation(result))
    elif is_undecided(facts):
        sentences.append(f"The fit below has {counted(result.n_clusters, 'cluster')}.")
    else:
        sentences.append(
            f"The fit below has {counted(result.n_clusters, 'cluster')} only because the options "
            "asked for that, and the evidence is against it."
        )
    if facts["ties"]:
        sentences.append(f"The response has {facts['ties']}, which can pass for clusters.")
    return " ".join(filter(None, sentences))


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
    in_noise = f"their noise (the error SDs are {_figures(sds)})"
    strengths = {
        in_level: np.ptp(levels) / (_LEVEL_GAP * typical_sd),
        "the shape of their mean trajectories": shape_gap / (_SHAPE_GAP * typical_sd),
        in_noise: np.log(sds.max() / sds.min()) / np.log(_NOISE_RATIO),
    }
    least = min(max(strengths.values()), 1)
    ways = [way for way, strength in strengths.items() if strength >= least]
    return f"What separates the clusters is {joined(ways)}."


def _untested(result: ExtendedTables) -> str:
    if result.n_clusters == 1:
        return ""
    caution = (
        "These clusters were not weighed against rivals. One population with curvature, own slopes "
        "or a skewed response can look the same. AdaptiveFMFLCM (--method adaptive) tries these "
        "by default."
    )
    return f"{caution} {separation(result)}".strip()


def _undecided(result: ExtendedTables, rivals: pd.DataFrame, facts: dict) -> str:
    first = rivals[rivals["chosen"]].iloc[0]
    second = rivals[rivals["explanation"] == facts["runner_up"]].iloc[0]
    text = (
        f"The data cannot decide between {_named(first)} and {_named(second)}. The first leads by "
        f"a log Bayes factor of only {_rounded_down(facts['lead'])}, and it takes {DECISIVE:g} to "
        "decide."
    )
    if _is_one_heap(result):
        return f"{text} If the first is right, {_one_heap(result)}."
    if max(result._options.n_clusters) == 1:
        return f"{text} One population was asked for, so no clusters were looked for."
    close = rivals[rivals["evidence"] > first["evidence"] - DECISIVE]
    return text + " Either way, no hidden clusters were found." * bool(
        close["n_clusters"].max() < 2
    )


def _named(row: pd.Series) -> str:
    """An explanation, with what its fit holds."""
    kind, n_clusters = row["explanation"], int(row["n_clusters"])
    name = f"{n_clusters} {kind}" if n_clusters > 1 else "one population"
    name += " on another scale" * (kind == "another scale")
    return name + f" ({row['detail']})" * bool(row["detail"])


def _clusters(result: ExtendedTables, chosen: pd.Series) -> str:
    """The verdict for clusters that lead clearly, which need not be separate groups."""
    n_clusters, differ = int(chosen["n_clusters"]), result.structure == "associations"
    if _is_one_heap(result):
        text = _one_heap(result)
        sentences = [
            f"{text[0].upper()}{text[1:]}. The best fit has {_named(chosen)}, but these may "
            "only cut up a continuum."
        ]
    elif differ:
        sentences = [
            f"The subjects appear to form {_named(chosen)}. No rival explanation that was tried "
            "fits as well."
        ]
    else:
        sentences = [f"The subjects form {n_clusters} clusters that differ in level or noise."]
    if result.multimodality is not None and not _is_one_heap(result):
        sentences.append(
            "The subjects make separate humps along the line that joins the clusters "
            f"(multimodality {_rounded_down(result.multimodality)})."
        )
    if not differ and result._record.covariates:
        verb = "allowed" if result._options.shared is True else "found"
        sentences.append(f"No association was {verb} to differ between the clusters.")
    return " ".join(sentences)


def _is_one_heap(result: ExtendedTables) -> bool:
    return result.multimodality is not None and result.multimodality < DECISIVE


def _one_heap(result: ExtendedTables) -> str:
    assert result.multimodality is not None
    what, where = "associations vary between subjects", ""
    if result.structure != "associations":
        # The line joins the clusters' means, and so says nothing of their noise.
        what, where = "level or noise varies between subjects", " in their mean trajectories"
    return (
        f"{what}, but the data do not show separate groups{where} (the multimodality is "
        f"{_rounded_down(result.multimodality)}, and it takes {DECISIVE:g} to show them)"
    )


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
    text = "One population explains the data best, with no hidden clusters."
    if max(result._options.n_clusters) == 1:
        text = "One population was asked for, so no clusters were looked for."
    if result.n_clusters > 1:  # The fit's own terms and slopes are not those of this population.
        return text + f" (Its fit: {chosen['detail']}.)" * bool(chosen["detail"])
    estimate = result._estimate
    if estimate.slopes:
        text += f" Subjects have their own slopes for {listed(estimate.slopes)}."
    if estimate.terms:
        text += f" The effects bend or interact, through {listed(estimate.terms)}."
    return text


def _figures(values: np.ndarray) -> str:
    """The values to two digits of their range."""
    return joined([with_interval(value, values.min(), values.max())[0] for value in values])
