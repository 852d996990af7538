"""The table of what a fit says about each covariate, given the cluster."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fmflcm.extensions.averages.between import add_within, mean_name
from fmflcm.extensions.estimate import ExtendedEstimate
from fmflcm.extensions.members import Members
from fmflcm.extensions.record import Record
from fmflcm.follow_up import reported

WITHIN, BETWEEN = "within subjects", "between subjects"
BEYOND, BLENDED, AS_GIVEN = f"{BETWEEN}, beyond within", "within and between blended", "as given"


def effects_table(record: Record) -> pd.DataFrame:
    """The table that `Result.effects` describes."""
    estimate = record.estimate
    times, counts = np.unique(record.panel.time, return_counts=True)
    at_times, shown = estimate.from_knots(times), reported(record, list(estimate.selected), times)
    totals = shown @ np.c_[counts, counts[:, None] * at_times]
    average = totals[..., 1:] / totals[..., :1]  # (K, selected, L)
    table = pd.DataFrame({"covariate": pd.Series(estimate.selected, dtype=str)})
    evidence = record.tables.get("evidence", pd.DataFrame())
    evidence = evidence.reindex(
        table.index, columns=evidence.columns.union(["exists", "varies", "differs"])
    )
    if estimate.parts is None:
        table["varies"] = table["differs"] = pd.Series(pd.NA, table.index, "boolean")
    else:
        table["varies"] = estimate.varies
        table["differs"] = estimate.differs
    table["evidence"] = evidence["exists"]
    table[["evidence_varies", "evidence_differs"]] = evidence[["varies", "differs"]]
    if "p_differs" in evidence:
        table["p_differs"] = evidence["p_differs"]

    effects = (estimate.values[:, 1:] * average).sum(axis=2)
    halves = np.full(effects.shape, np.nan)
    if estimate.covariance is not None:
        variance = np.einsum("kal,kalm,kam->ka", average, estimate.covariance[:, 1:], average)
        halves = ndtri(0.975) * np.sqrt(np.maximum(variance, 0))
    for k, (effect, half) in enumerate(zip(effects, halves, strict=True), 1):
        table[f"effect_{k}"] = effect
        table[f"lower_{k}"], table[f"upper_{k}"] = effect - half, effect + half
    if record.typed_options.between:
        table["meaning"] = [_meaning(name, estimate) for name in estimate.selected]
    table["spread"] = np.nan if estimate.parts is None else estimate.spreads
    for k, (values, seen) in enumerate(zip(estimate.values[:, 1:], shown, strict=True), 1):
        curves = pd.DataFrame(values @ at_times.T).where(seen)
        table[f"min_{k}"], table[f"max_{k}"] = curves.min(axis=1), curves.max(axis=1)
    return table.iloc[np.argsort(-record.importance, kind="stable")].reset_index(drop=True)


def whole_between(record: Record) -> Record:
    """The record, for display only, in which mean(x) has the whole effect between subjects.

    A result that an earlier release saved has no band for such a sum.
    """
    estimate = record.estimate
    add = add_within(estimate.selected, estimate.averaged)
    covariance = estimate.between_covariance
    if covariance is None and estimate.covariance is not None:
        covariance = np.where(add.sum(axis=1)[:, None, None] > 1, np.nan, estimate.covariance)
    parts = None if estimate.parts is None else add @ estimate.parts
    whole = replace(estimate, values=add @ estimate.values, covariance=covariance, parts=parts)
    return replace(record, estimate=whole)


def _meaning(name: str, estimate: ExtendedEstimate) -> str:
    """What a coefficient compares, which depends on whether its partner was selected too.

    A dropped mean is no evidence that the two effects agree, so x alone is only called a blend.
    """
    if source := estimate.mean_sources.get(name):
        return BEYOND if source in estimate.selected else BETWEEN
    if name not in estimate.averaged:
        return AS_GIVEN
    return WITHIN if mean_name(name) in estimate.selected else BLENDED


class EffectMembers(Members):
    """`Result.effects`."""

    @property
    def effects(self) -> pd.DataFrame:
        """A row for each selected ``covariate`` and term, the most important first.

        These effects hold the cluster fixed. For the whole population, see `averages`.

        ``varies`` says whether an effect changes in time, and ``differs`` whether it differs
        between clusters. ``evidence``, ``evidence_varies`` and ``evidence_differs`` are the log
        odds that it belongs at all and of those two claims, and are missing where the user or K
        decided. ``effect_1``, ``lower_1`` and ``upper_1`` give the effect in cluster 1, averaged
        over the times when it was seen, with a 95% interval, and ``min_1`` and ``max_1`` give the
        range of its curve; and so on. ``spread`` is the SD of the subjects' own slopes, or 0. With
        ``between=True``, ``meaning`` says what each effect compares. `calibrate` adds
        ``p_differs``.

        With ``between=True``, the row of ``mean(x)`` also has the whole effect between subjects,
        which the summary shows: ``whole_1``, ``whole_lower_1``, ``whole_upper_1``, ``whole_min_1``
        and ``whole_max_1``, and so on.

        A term is named ``x^2``, ``x^3`` or ``x:z``, and is a product of covariates, which are
        centred if the fit has an intercept. All clusters share it. The paper's estimator assumes
        that every effect varies and differs, and so fills in only the effects and their ranges.
        """
        record = self._record
        table = effects_table(record)
        if not record.typed_options.between:
            return table
        whole = effects_table(whole_between(record)).filter(regex=r"_\d+$")
        whole = whole[table["covariate"].isin(list(record.estimate.mean_sources))]
        return table.join(whole.rename(columns=lambda n: f"whole_{n.removeprefix('effect_')}"))
