"""The table of what a fit says about each covariate, given the cluster."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fmflcm._panel.subjects import mean_name
from fmflcm._results.estimate import Estimate
from fmflcm._results.follow_up import reported
from fmflcm._results.record import Record

WITHIN, BETWEEN = "within subjects", "between subjects"
BEYOND, BLENDED, AS_GIVEN = f"{BETWEEN}, beyond within", "within and between blended", "as given"
# The column of `Estimate.parts` that holds the shared change in time.
_VARIES = 1


def half_width(covariance: np.ndarray, combinations: np.ndarray) -> np.ndarray:
    """Half the 95% interval (K, A, T) of `combinations` (T, L) of each curve's values."""
    variance = np.einsum("tl,kalm,tm->kat", combinations, covariance, combinations, optimize=True)
    return ndtri(0.975) * np.sqrt(np.maximum(variance, 0))


def varies_in_time(estimate: Estimate) -> np.ndarray:
    """Whether each selected effect may change in time, as all of the paper's estimator do."""
    if estimate.parts is None:
        return np.ones(len(estimate.selected), dtype=bool)
    return estimate.parts[1:, _VARIES] > 0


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
        table["varies"] = varies_in_time(estimate)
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


def add_within(selected: tuple[str, ...], averaged: tuple[str, ...]) -> np.ndarray:
    """The matrix (1 + q, 1 + q) that adds the curve of x to that of mean(x), and keeps the rest.

    The sum is the whole effect between subjects.
    """
    matrix = np.eye(1 + len(selected))
    for name in averaged:
        if name in selected and mean_name(name) in selected:
            matrix[1 + selected.index(mean_name(name)), 1 + selected.index(name)] = 1
    return matrix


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


def _meaning(name: str, estimate: Estimate) -> str:
    """What a coefficient compares, which depends on whether its partner was selected too.

    A dropped mean is no evidence that the two effects agree, so x alone is only called a blend.
    """
    if source := estimate.mean_sources.get(name):
        return BEYOND if source in estimate.selected else BETWEEN
    if name not in estimate.averaged:
        return AS_GIVEN
    return WITHIN if mean_name(name) in estimate.selected else BLENDED
