"""Finding single outlying values, each of which has an extra variance of its own.

Summing over every set of outliers would take 2^m terms, so each record keeps only its likeliest set
in each cluster. The greedy search for that set is our own heuristic.
"""

from typing import NamedTuple

import numpy as np

from fmflcm.extensions.correlated import kalman
from fmflcm.extensions.correlated.covariance import Covariance
from fmflcm.extensions.correlated.visit_patterns import Records

# More outliers than this in one record are left to its heavy tail.
_MOST_PER_RECORD = 8
# Two outliers mask each other, so the search goes on past a value that earns only this share of its
# price. A record is searched at all if its worst value earns the second share of the least price.
# Both were set on simulated outliers, and lower values only cost time.
_GO_ON, _SEARCHED = 0.5, 0.6


class Outliers(NamedTuple):
    """What is left of each record in each cluster, (K, n), once its outliers are allowed for.

    `squares` is r′V⁻¹r, with their extra variance in V. `cost` is the log prior odds against them,
    plus half the rise in log |V|. `shift` (S, K, n) is their expected size, and zero elsewhere.
    `solved` (S, K, n) is V⁻¹(r − shift).
    """

    squares: np.ndarray
    cost: np.ndarray
    shift: np.ndarray
    number: np.ndarray
    solved: np.ndarray


def find_outliers(
    covariance: Covariance,
    residuals: np.ndarray,
    variance: float,
    share: float,
    power: np.ndarray,
    offset: np.ndarray,
) -> Outliers:
    """The likeliest outliers under a density ∝ (offset + r′V⁻¹r)^−power, as a t's is.

    Each value is an outlier with the chance `share`, which adds `variance` to its entry of V.
    `residuals` is (S, K, n), `power` (n,) and `offset` (K,).
    """
    solved = covariance.solve(residuals)
    squares = np.einsum("skn,skn->kn", residuals, solved, order="C")
    cost, number = np.zeros(squares.shape), np.zeros(squares.shape)
    found = Outliers(squares, cost, np.zeros(solved.shape), number, solved)
    pivots, log_odds = covariance.diagonal + 1 / variance, np.log(1 / share - 1)
    # The worst value earns −power · log(1 − its share of the squares). Most records stop here.
    least_share = -np.expm1(-_SEARCHED * (log_odds + 1) / power)
    suspect = _largest_falls(solved, pivots) > least_share * (offset[:, None] + squares)
    inverse = (covariance.table, covariance.records, covariance.corrections, pivots)
    _search(found, suspect, *inverse, float(variance), log_odds, power, offset)
    return found


@kalman.fast
def _largest_falls(solved: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    """The most that one outlier could take from each record's squares: (K, n)."""
    largest = np.zeros(solved.shape[1:])
    for s in range(solved.shape[0]):
        for k in range(solved.shape[1]):
            for i in range(solved.shape[2]):
                largest[k, i] = max(largest[k, i], solved[s, k, i] ** 2 / pivots[s, i])
    return largest


@kalman.fast
def _search(
    found: Outliers,
    suspect: np.ndarray,
    table: np.ndarray,
    records: Records,
    corrections: np.ndarray,
    first_pivots: np.ndarray,
    variance: float,
    log_odds: float,
    power: np.ndarray,
    offset: np.ndarray,
) -> None:
    """Take each `suspect` record's values in turn, worst first, and put the best set in `found`.

    Making value s an outlier changes V by rank one. With the pivot d = (V⁻¹)_ss + 1 / variance, it
    takes c c′ from V⁻¹, where c is column s of V⁻¹ over √d, and so (V⁻¹r)_s² / d from the squares.
    """
    n_slots, n_clusters, n_subjects = found.solved.shape
    scores, pivots, taken = np.empty(n_slots), np.empty(n_slots), np.empty(n_slots, np.bool_)
    columns = np.empty((_MOST_PER_RECORD, n_slots))
    # The columns of V₀⁻¹ that have been needed so far, and the pattern of each.
    inverse, solved_for = np.empty((n_slots, n_slots)), np.full(n_slots, -1)
    for i in range(n_subjects):
        for k in range(n_clusters):
            if not suspect[k, i]:
                continue
            first, last = records.starts[records.pattern[i]], records.starts[records.pattern[i] + 1]
            slots, m = records.slots[first:last], last - first
            left, cost, gain, best_gain = offset[k] + found.squares[k, i], 0.0, 0.0, 0.0
            for r in range(m):
                scores[r], taken[r] = found.solved[slots[r], k, i], False
                pivots[r] = first_pivots[slots[r], i]
            for count in range(min(m, _MOST_PER_RECORD)):
                worst, fall = 0, -1.0
                for r in range(m):
                    if not taken[r] and scores[r] ** 2 > fall * pivots[r]:
                        worst, fall = r, scores[r] ** 2 / pivots[r]
                earns = -power[i] * np.log1p(-min(fall / left, 1 - 1e-15))
                price = log_odds + np.log(max(variance * pivots[worst], 1.0)) / 2
                left, cost, gain = left - fall, cost + price, gain + earns - price
                is_last = earns <= _GO_ON * price or gain <= max(gain, best_gain) - price
                if is_last and gain <= best_gain:
                    break

                unit = inverse[worst, :m]
                if solved_for[worst] != records.pattern[i]:
                    for r in range(m):
                        unit[r] = r == worst
                    kalman.solve_pair(table, first, unit, unit)
                    solved_for[worst] = records.pattern[i]
                root = np.sqrt(pivots[worst])
                size, taken[worst] = scores[worst] / root, True
                for r in range(m):
                    entry = unit[r]
                    for j in range(corrections.shape[1]):
                        entry -= corrections[slots[worst], j, i] * corrections[slots[r], j, i]
                    for earlier in range(count):
                        entry -= columns[earlier, worst] * columns[earlier, r]
                    columns[count, r] = entry / root
                    scores[r] -= columns[count, r] * size
                    pivots[r] = max(pivots[r] - columns[count, r] ** 2, 1 / variance)

                if gain > best_gain:
                    best_gain, found.cost[k, i], found.number[k, i] = gain, cost, count + 1
                    found.squares[k, i] = max(left - offset[k], 0.0)
                    for r in range(m):
                        found.shift[slots[r], k, i] = variance * scores[r] * taken[r]
                        found.solved[slots[r], k, i] = scores[r]
                if is_last:
                    break
