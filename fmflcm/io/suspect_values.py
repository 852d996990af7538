"""Warnings of values that can be used as they are, but may not be what they seem."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from fmflcm._messages import listed, option

_USUAL_CODES = {
    *(sign * (10**digits - 1) for digits in range(3, 11) for sign in (-1, 1)),
    *(-9, -77, -88, -98, -99, -777, -888, -997, -998, 997, 998, -7777, -8888),
    *(-99.9, -99.99, -999.9, -999.99, 999.9, -666666666, -888888888),
}
# Negative values are "a few" up to this share of the positive ones, and this many kinds. They are
# doubted if a real quantity's lower tail would give them with less than this chance. All three are
# our choice.
_FEW, _MOST_KINDS, _CHANCE = 1 / 3, 9, 0.001


def _stands_apart(code: float, values: np.ndarray) -> bool:
    """Whether `code` lies beyond the other values by more than their range, or alone below 0."""
    # Codes come in runs, such as -9, -8 and -7 for three reasons of not answering.
    run = code - np.sign(code) * np.arange(3)
    rest = values[~np.isin(values, run) & ~np.isnan(values)]
    return not rest.size or np.abs(rest - code).min() > np.ptp(rest) or code < 0 <= rest.min()


def _negative_codes(values: np.ndarray) -> set[float]:
    """A few negative whole numbers that are no tail of the other values, as a survey's -1 to -9."""
    negative = values[values < 0]
    if not 0 < len(negative) <= _FEW * (values > 0).sum() or (negative % 1).any():
        return set()
    # A value that a subject has in row after row is one observation.
    values = values[~np.isnan(values)]
    values = values[np.r_[True, np.diff(values) != 0]]
    rest = values[values >= 0]
    codes, counts = np.unique(values[values < 0], return_counts=True)
    levels, sizes = np.unique(rest, return_counts=True)
    if len(levels) < 2 or len(codes) > _MOST_KINDS:
        return set()
    step, gap = max(1, np.diff(levels).min()), levels[0] - codes[-1]
    n_negative, reach = counts.sum(), max(step, min(-codes[0], _MOST_KINDS))
    n_mirrored = ((rest > 0) & (rest <= reach)).sum()
    chances = [
        # That all of them are whole, if the others are fractions.
        np.mean(rest % 1 == 0) ** n_negative,
        # That they outnumber the values that lie as far above 0.
        bdtrc(n_negative - 1, n_negative + n_mirrored, 0.5),
        # That a step is empty, between two that are so full.
        np.exp(-np.sqrt(counts[-1] * sizes[0])) if gap >= 2 * step else 1,
    ]
    is_detached = gap > max(2 * step, rest.std())
    return set(codes) if is_detached or min(chances) < _CHANCE else set()


def _suspect_codes(values: np.ndarray, measured: bool) -> list[float]:
    extremes = {np.fmin.reduce(values), np.fmax.reduce(values)} & _USUAL_CODES
    apart = {code for code in extremes if _stands_apart(code, values)}
    return sorted(apart | (_negative_codes(values) if measured else set()))


def code_note(columns: Mapping[str, np.ndarray], measured: bool = True) -> list[str]:
    """A warning, or none, of values such as -999 or -1 that stand apart in their columns.

    A small negative number is doubted only if it was `measured`, and so is no subject or time.
    """
    found = [
        f"{code:.10g} in '{name}'"
        for name, values in columns.items()
        for code in _suspect_codes(values, measured)
    ]
    if not found:
        return []
    return [
        "These look like codes for a missing value, but were used as numbers: "
        f"{listed(found, 20, quote=False)}. If they are codes, declare them with "
        f"{option('missing')}."
    ]


def response_notes(
    name: str, typed: np.ndarray, far: np.ndarray, where: Callable[[np.ndarray], str]
) -> list[str]:
    """Warnings of a response that would mislead a Gaussian fit. `far` marks its outliers."""
    if len(typed) >= 10 and len(kinds := np.unique(typed)) == 2:
        return [
            f"The response '{name}' takes only two values, {kinds[0]:g} and {kinds[1]:g}, but "
            "the model is for a continuous response with Gaussian errors. The clusters may "
            "just separate the two values, and the BIC and the bands cannot be trusted."
        ]
    if not far.any() or code_note({name: typed}):
        return []
    return [
        f"The response '{name}' lies far from the others in {where(far)}: it is "
        f"{listed((f'{value:.10g}' for value in typed[far]), 4, quote=False)}, and the median "
        f"is {np.median(typed):.4g}. One such value can decide the clusters. Correct it if it "
        f"is mistyped, or else compare with a fit that declares it in {option('missing')}."
    ]


def far_out(y: np.ndarray, subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """A mask of the responses that stand apart from all others, or from their subject's course."""
    if len(y) < 20:
        return np.zeros(len(y), dtype=bool)
    centred = y - np.median(y)
    # One sweep of median polish, over the times and subjects that have enough rows.
    residuals = pd.Series(centred)
    for groups, least in ((time, 5), (subject, 3)):
        grouped = residuals.groupby(groups)
        residuals = residuals - grouped.transform("median") * (grouped.transform("size") >= least)
    # A whole subject may be in the wrong unit, but more than that is a cluster.
    most = min(max(5, len(y) // 100, np.bincount(subject).max()), len(y) // 10)
    found = _beyond_a_gap(np.abs(centred), most)
    return found if found.any() else _beyond_a_gap(np.abs(residuals.to_numpy()), most)


def _beyond_a_gap(distances: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` that lie beyond a wide gap, and some ten standard deviations out."""
    top = np.sort(distances)[::-1][: most + 1]
    usual = np.quantile(distances, 0.9)
    gaps = np.flatnonzero((top[:-1] > 2.5 * top[1:]) & (top[:-1] > 6 * usual) & (usual > 0))
    return distances >= (top[gaps[-1]] if gaps.size else np.inf)
