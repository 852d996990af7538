"""Nearest-neighbour imputation, after `kNN` in R's VIM (Kowarik and Templ, 2016)."""

import warnings
from collections import Counter
from collections.abc import Hashable, Iterable
from numbers import Integral

import numpy as np
import pandas as pd
from numba import njit
from tqdm import tqdm

from fmflcm._exceptions import FMFLCMWarning, InputError
from fmflcm._names import as_list, listed

# Distances are held for this many incomplete rows at a time, which bounds the memory.
_BLOCK = 64
# Candidate donors are visited in tiles that stay in the processor's cache.
_TILE = 256
# Distances closer than this are tied, so that rounding never picks the donor.
_TIE = 1e-12


def impute(
    frame: pd.DataFrame,
    columns: Iterable[Hashable] | None = None,
    *,
    exclude: Iterable[Hashable] = (),
    k: int = 5,
) -> pd.DataFrame:
    """Fill each gap from the `k` nearest rows that have a value in its column.

    The distance is Gower's: the mean, over columns, of the absolute difference divided by the
    column's range, or of 0 or 1 for text, categories and booleans. The earlier row wins a tie.
    A number becomes the donors' median. Anything else becomes their most common value, the
    nearer donor settling a tied vote.

    Two things differ from VIM's defaults. Distances use only the columns that both rows have, and
    imputed values never enter them, so the order of the columns does not matter.

    Parameters
    ----------
    frame : DataFrame
        The table, which is not changed.
    columns : list of names, optional
        The columns to fill; by default all that are not excluded. The others still count
        towards distances.
    exclude : list of names
        Columns that are neither filled nor used for distances: the response and identifiers.
    k : int
        The number of donors. A column with fewer values uses all that it has.

    Returns
    -------
    DataFrame
        A copy of `frame` with the gaps filled.

    Examples
    --------
    >>> frame = pd.DataFrame({"age": [30, 31, 33, 70], "dose": [1.0, None, 2.0, 9.0]})
    >>> impute(frame, k=2)["dose"].tolist()
    [1.0, 1.5, 2.0, 9.0]
    """
    features, targets = _choose_columns(frame, columns, as_list(exclude), k)
    filled = frame.copy()
    if not targets:
        return filled
    rows, which, donors = _find_donors(frame[features], targets, min(int(k), len(frame)))
    for index, name in enumerate(targets):
        filled[name] = _fill(frame[name], rows[which == index], donors[which == index])
    if lonely := np.unique(rows[donors[:, 0] < 0]).tolist():
        warnings.warn(
            f"The rows {listed(frame.index[lonely], quote=False)} have no observed column in "
            "common with any donor, so they got the whole column's median or most common value.",
            FMFLCMWarning,
            stacklevel=2,
        )
    return filled


def _choose_columns(
    frame: pd.DataFrame, columns: Iterable[Hashable] | None, exclude: list, k: int
) -> tuple[list, list]:
    """The columns that give distances, and those with gaps to fill."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"impute takes a pandas DataFrame, not a {type(frame).__name__}.")
    if isinstance(k, bool) or not isinstance(k, Integral) or k < 1:
        raise InputError(f"k is the number of donors: give a whole number from 1 up, not {k!r}.")
    if len(twice := frame.columns[frame.columns.duplicated()]):
        raise InputError(f"More than one column is named {listed(twice)}. Rename them.")
    features = [name for name in frame if name not in exclude]
    wanted = features if columns is None else list(dict.fromkeys(as_list(columns)))
    if unknown := [name for name in [*wanted, *exclude] if name not in frame]:
        raise InputError(f"There is no column {listed(unknown)}. There are {listed(frame, 20)}.")
    if both := [name for name in wanted if name in exclude]:
        raise InputError(f"{listed(both)} is in both columns and exclude. Take it out of one.")
    if infinite := [n for n in features if _is_number(frame[n]) and np.isinf(frame[n]).any()]:
        raise InputError(f"{listed(infinite)} has infinite values. Correct them or make them NaN.")
    targets = [name for name in wanted if frame[name].isna().any()]
    if empty := [name for name in targets if frame[name].isna().all()]:
        raise InputError(f"{listed(empty)} has no values to impute from. Drop or exclude it.")
    return features, targets


def _is_number(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def _coordinates(column: pd.Series) -> np.ndarray:
    """Values whose absolute difference, capped at 1, is the column's Gower distance."""
    if column.dtype.kind in "mM":
        column = (column - column.min()).dt.total_seconds()
    if not _is_number(column):
        return np.where(column.isna(), np.nan, pd.factorize(column)[0])
    values = pd.Series(column.to_numpy(float, na_value=np.nan))
    return ((values - values.min()) / (values.max() - values.min() or 1.0)).to_numpy()


def _find_donors(
    features: pd.DataFrame, targets: list, k: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each gap: its row, its place in `targets`, and its donors, nearest first, -1 for none."""
    # Rows of NaN pad the columns to a multiple of four, and add nothing to a distance.
    points = np.full((-(-features.shape[1] // 4) * 4, len(features)), np.nan)
    for index, name in enumerate(features):
        points[index] = _coordinates(features[name])
    gaps = np.ascontiguousarray(features[targets].isna().to_numpy())
    # Rows share few patterns of gaps, so common columns are counted per pattern.
    patterns, pattern = np.unique(features.notna().to_numpy(), axis=0, return_inverse=True)
    patterns = patterns.astype(np.float32)
    incomplete = np.flatnonzero(gaps.any(axis=1))
    donors = []
    starts = range(0, len(incomplete), _BLOCK)
    for start in tqdm(starts, "Imputing", delay=2, leave=False, disable=None):
        block = incomplete[start : start + _BLOCK]
        shared = patterns[pattern[block]] @ patterns.T
        for row, sums, counts in zip(block, _sum_differences(points, block), shared, strict=True):
            donors.append(_nearest(sums, counts, pattern, gaps, np.flatnonzero(gaps[row]), k))
    rows, which = np.nonzero(gaps)
    return rows, which, np.concatenate(donors)


@njit(cache=True, inline="always")
def _difference(a: float, b: float) -> float:
    """|a − b| capped at 1, and 0 if either is missing."""
    size = abs(a - b)
    size = size if size > 0.0 else 0.0
    return size if size < 1.0 else 1.0


@njit(cache=True)
def _sum_differences(points: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Summed differences (len(block), n) between some rows and all, from `points` (p, n)."""
    width, count = points.shape
    sums = np.zeros((len(block), count))
    for start in range(0, count, _TILE):
        tile = slice(start, start + _TILE)
        # Four columns a pass, vectorised across donors: no sum is reordered, so none varies by CPU.
        for j in range(0, width, 4):
            a, b = points[j, tile], points[j + 1, tile]
            c, d = points[j + 2, tile], points[j + 3, tile]
            for place, row in enumerate(block):
                w, x = points[j, row], points[j + 1, row]
                y, z = points[j + 2, row], points[j + 3, row]
                total = sums[place, tile]
                for i in range(len(total)):
                    total[i] += (_difference(w, a[i]) + _difference(x, b[i])) + (
                        _difference(y, c[i]) + _difference(z, d[i])
                    )
    return sums


@njit(cache=True)
def _nearest(
    sums: np.ndarray,
    counts: np.ndarray,
    pattern: np.ndarray,
    gaps: np.ndarray,
    wanted: np.ndarray,
    k: int,
) -> np.ndarray:
    """One row's donors (len(wanted), k) for each of its `wanted` columns of `gaps`."""
    donors = np.full((len(wanted), k), -1, np.int32)
    best = np.full((len(wanted), k), np.inf)
    reach = np.inf
    for row in range(len(sums)):
        shared = counts[pattern[row]]
        if shared == 0 or sums[row] > reach * shared:
            continue
        distance = sums[row] / shared
        reach = 0.0
        for gap, column in enumerate(wanted):
            place = k
            while place > 0 and distance < best[gap, place - 1] - _TIE and not gaps[row, column]:
                place -= 1
            if place < k:
                for i in range(k - 1, place, -1):
                    best[gap, i], donors[gap, i] = best[gap, i - 1], donors[gap, i - 1]
                best[gap, place], donors[gap, place] = distance, row
            reach = max(reach, best[gap, k - 1])
    return donors


def _fill(column: pd.Series, rows: np.ndarray, donors: np.ndarray) -> pd.Series:
    """A copy of the column with each of `rows` filled from its donors."""
    if _is_number(column):
        values = column.to_numpy(float, na_value=np.nan)
        given = np.where(donors >= 0, values[donors], np.nan)
        given[donors[:, 0] < 0, 0] = np.nanmedian(values)
        fills = np.nanmedian(given, axis=1)
        # The median of an even number of integers may be a half.
        halves = column.dtype.kind != "f" and (fills % 1).any()
        filled = column.astype("Float64") if halves else column.copy()
        filled.iloc[rows] = pd.array(fills).astype(filled.dtype)
        return filled
    codes, levels = pd.factorize(column)
    overall = np.bincount(codes[codes >= 0]).argmax()
    votes = [Counter(codes[near[near >= 0]]).most_common(1) for near in donors]
    filled = column.copy()
    filled.iloc[rows] = levels.take([vote[0][0] if vote else overall for vote in votes]).array
    return filled
