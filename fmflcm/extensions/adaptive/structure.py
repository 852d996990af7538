"""The verdict on whether the clusters are real, and the tables behind it."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fmflcm._messages import listed
from fmflcm.extensions.adaptive.adaptive_fields import term_name
from fmflcm.extensions.adaptive.curve_update import curves_of
from fmflcm.extensions.adaptive.humps import line_of, multimodality
from fmflcm.extensions.adaptive.response_scale import Response
from fmflcm.extensions.adaptive.rivals import weigh
from fmflcm.extensions.adaptive.screening import subject_slopes
from fmflcm.extensions.adaptive.stepwise import Explanation
from fmflcm.extensions.extended_design import Term
from fmflcm.options import Options
from fmflcm.panel import Panel
from fmflcm.starts import Found, choose

#: The explanations, as `Result.rivals` names them.
PLAIN, TERMS, SLOPES = "one population", "curvature or modifiers", "own slopes"
SCALE = "another scale"
LEVELS, DIFFERENCES = "clusters of level or noise", "clusters whose associations differ"
#: The structure that each stands for, and why a fit may have none of its kind.
_KINDS = {
    PLAIN: ("one population", "no usable fit"),
    TERMS: ("one population", "the residuals suggest none"),
    SLOPES: ("one population", "the residuals suggest none"),
    SCALE: ("scale", "no usable fit"),
    LEVELS: ("level or noise", "no start ended with such clusters"),
    DIFFERENCES: ("associations", "no start kept a difference"),
}
#: A lead or a multimodality under this decides nothing. As a log Bayes factor it is about 20 to 1.
DECISIVE = 3.0
# A subject's slope or place is left out if its variance is this many times the median one.
_TOO_NOISY = 10.0


def describe(
    found: dict[int, Found], panel: Panel, options: Options, order: np.ndarray
) -> tuple[dict[str, Any], dict[str, pd.DataFrame], list[str]]:
    """The facts, the tables and the warnings. The clusters are to be numbered in this `order`."""
    winner, (chosen, others) = choose(found), weigh(found)
    best = {_kind(fit): fit for fit in sorted([*others, chosen], key=lambda fit: -fit.bic)}
    best[_kind(chosen)], ties = chosen, Response.of(panel).ties
    baseline = best.get(PLAIN, chosen).bic
    rows = [
        (kind, fit.n_clusters, (baseline - fit.bic) / 2, fit is chosen, _detail(fit, panel, ties))
        if (fit := best.get(kind))
        else (kind, np.nan, np.nan, False, _why_no_fit(kind, best.values(), options, winner))
        for kind in _KINDS
    ]
    table = pd.DataFrame(
        rows, columns=["explanation", "n_clusters", "evidence", "chosen", "detail"]
    )
    tables = {"rivals": table, "own_slopes": _own_slopes(winner, panel)}
    structure = _structure(chosen)
    runner_up = min(
        (fit for fit in best.values() if _structure(fit) != structure),
        key=lambda fit: fit.bic,
        default=None,
    )
    facts: dict[str, Any] = {
        "structure": structure,
        # With many ties a power can gain just by squeezing the other values, so none is advised.
        "power": None if ties else chosen.power,
        "ties": ties,
        "lead": None if runner_up is None else float(runner_up.bic - chosen.bic) / 2,
        "runner_up": None if runner_up is None else _kind(runner_up),
    }
    if chosen.n_clusters > 1 and (line := line_of(winner)):
        facts["multimodality"] = multimodality(*line[:2], winner.search.design.weights)
        facts["centres"] = line.centres[order].tolist()
        too_noisy = line.errors**2 > _TOO_NOISY * np.median(line.errors**2)
        tables["places"] = pd.DataFrame({"place": np.where(too_noisy, np.nan, line.places)})
    return facts, tables, _warnings(chosen, winner, facts)


def is_undecided(facts: dict[str, Any]) -> bool:
    """Whether the chosen structure leads by too little. An older result has no lead."""
    return facts.get("lead") is not None and facts["lead"] < DECISIVE


def _structure(fit: Explanation) -> str:
    return _KINDS[_kind(fit)][0]


def _kind(fit: Explanation) -> str:
    if fit.power is not None:
        return SCALE
    if fit.n_clusters > 1:
        return DIFFERENCES if fit.differing else LEVELS
    if fit.extras.slopes:
        return SLOPES
    return TERMS if fit.extras.terms else PLAIN


def _why_no_fit(kind: str, fits: Collection[Explanation], options: Options, winner: Found) -> str:
    """Why none of the `fits` is of this `kind`."""
    design = winner.search.design
    if kind in (TERMS, SLOPES, DIFFERENCES) and design.n_columns == 1:
        return "not tried, as there are no covariates"
    if kind == SLOPES and not design.varying_within:
        return "not tried, as no covariate changes within subjects"
    if kind == SLOPES and options.bars_own_slopes:
        return f"not tried, as they cannot be combined with {options.bars_own_slopes}"
    if kind == SCALE and not options.intercept:
        return "not tried, as it needs an intercept"
    if kind in (LEVELS, DIFFERENCES) and max(options.n_clusters) == 1:
        return "not tried, as one cluster was asked for"
    if kind == DIFFERENCES and options.shared is True:
        return "not tried, as every effect was to be shared"
    in_other_fits = {
        TERMS: any(fit.extras.terms for fit in fits),
        SLOPES: any(fit.extras.slopes for fit in fits),
    }
    if in_other_fits.get(kind):
        return "weighed only as part of another explanation"
    return _KINDS[kind][1]


def _detail(fit: Explanation, panel: Panel, ties: str | None) -> str:
    """What the fit has beyond one plain population."""

    def name(item: int | Term) -> str:
        names = panel.covariates
        if isinstance(item, tuple):
            return term_name([names[j - 1] for j in item], names)
        return names[item - 1]

    parts: dict[str, Sequence[int | Term]] = {
        "differences in": fit.differing,
        "own slopes of": fit.extras.slopes,
        "with": fit.extras.terms,
    }
    words = [
        f"{w} {listed(map(name, items), 6, quote=False)}" for w, items in parts.items() if items
    ]
    if fit.power is not None:
        words.insert(0, "a power that squeezes the tied values" if ties else f"power {fit.power:g}")
    return "; ".join(words)


def _own_slopes(winner: Found, panel: Panel) -> pd.DataFrame:
    """Each subject's unshrunk slope, for the covariates that differ or have own slopes."""
    search, state = winner.search, winner.best.state
    assert state and state.membership
    design, curves = search.design, curves_of(state)
    wanted = {*curves.columns[curves.differs], *search.extras.slopes}
    columns = tuple(j for j in design.varying_within if j in wanted)
    table = pd.DataFrame(index=range(panel.n_subjects))
    if not columns:
        return table
    # The residuals about the average curves still hold whatever the clusters explain.
    average = np.tensordot(state.membership.proportions, curves.coef, 1)[None]
    residuals = design.residuals(curves.columns, average)[:, 0]
    errors = search.errors_at(state)[0]
    departures, information = subject_slopes(errors, residuals, columns)
    # For an effect that the clusters share, their other differences would only be noise.
    by_cluster = design.residuals(curves.columns, curves.coef)
    in_cluster = np.einsum("skn,kn->sn", by_cluster, state.membership.by_cluster(state.posterior))
    is_shared = ~np.isin(columns, curves.columns[curves.differs])
    departures[is_shared] = subject_slopes(errors, in_cluster, columns)[0][is_shared]
    # The first basis function is the constant 1, and the others average to 0 over the rows.
    slopes = departures + average[0, np.searchsorted(curves.columns, columns), :1]
    slopes[_TOO_NOISY * information < np.median(information, axis=1, keepdims=True)] = np.nan
    for j, values in zip(columns, slopes * design.scaling.y_spread, strict=True):
        table[panel.covariates[j - 1]] = values / design.scaling.x_spread[j - 1]
    return table


def _warnings(chosen: Explanation, winner: Found, facts: dict[str, Any]) -> list[str]:
    messages = []
    if ties := facts["ties"]:
        messages.append(
            f"The response has {ties}. The model takes it as continuous and unbounded, and may "
            "spend clusters on those ties. Rely on the population averages, or use a package for "
            "counts or censored responses."
        )
    elif chosen.power is not None and not is_undecided(facts):
        messages.append(
            "One population fits better on another scale, so any clusters, curvature or own slopes "
            f"here may come from the units alone. Refit with power={chosen.power:g} "
            f"(--power={chosen.power:g})."
        )
    has_too_many = chosen.power is None and chosen.n_clusters < winner.best.n_clusters
    if has_too_many and not is_undecided(facts):
        messages.append(
            f"{winner.best.n_clusters} clusters were asked for, but the evidence favours "
            f"{chosen.n_clusters}. Let n_clusters (--clusters) include that."
        )
    return messages
