"""The paper's treatment of gaps: drop the emptiest columns, and impute the rest.

The model needs every covariate in every row, so this comes before a `Panel` is made. A gap is
filled from the rows that are most like its own, which are called its *donors*. The method follows
`kNN` in R's VIM (Kowarik and Templ, 2016). A fit then treats the filled values as if they had been
measured.

Start reading at `impute`, and then `_coordinates` and `_fill`. The last section only finds the
nearest rows quickly, and gives the donors that comparing every pair of rows would give.
"""

import warnings
from collections import Counter
from collections.abc import Hashable, Iterable
from numbers import Integral, Real

import numpy as np
import pandas as pd
from tqdm import tqdm

from fmflcm._jit import compiled
from fmflcm._messages import FMFLCMWarning, InputError, as_list, listed
from fmflcm.panel import as_frame

# Distances are held for this many incomplete rows at a time, which bounds the memory.
_BLOCK = 64
# Candidate donors are visited in tiles that stay in the processor's cache.
_TILE = 512
# Distances closer than this are tied, so that rounding never picks the donor.
_TIE = 1e-12


# 1. What users call


def drop_mostly_missing(
    frame: pd.DataFrame, *, exclude: Iterable[Hashable] = (), limit: float = 0.6
) -> pd.DataFrame:
    """Drop the columns that are missing in over 60% of the rows, as the paper does.

    Parameters
    ----------
    frame : DataFrame
        The table, which is not changed. Codes such as -999 must already be NaN.
    exclude : list of names
        Columns that stay however empty they are: the response and identifiers.
    limit : float
        The largest share of a column that may be missing.

    Returns
    -------
    DataFrame
        A copy of `frame` without those columns, ready for `impute`.

    Examples
    --------
    >>> frame = pd.DataFrame({"age": [30, 31, None], "dose": [1.0, None, None]})
    >>> list(drop_mostly_missing(frame))
    ['age']
    """
    frame, excluded = as_frame(frame), as_list(exclude)
    if isinstance(limit, bool) or not (isinstance(limit, Real) and 0 <= float(limit) < 1):
        raise InputError(f"limit is a share from 0 to below 1, such as 0.6, and not {limit!r}.")
    _check_names(frame, excluded)
    too_empty = (frame.isna().mean() > limit) & ~frame.columns.isin(excluded)
    return frame.loc[:, ~too_empty].copy()


def impute(
    frame: pd.DataFrame,
    columns: Iterable[Hashable] | None = None,
    *,
    exclude: Iterable[Hashable] = (),
    k: int = 5,
    subject: Hashable | None = None,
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
    subject : name, optional
        The column of subject codes, in a panel. A column that does not change within subjects,
        such as sex, is then filled from the subject's own rows, and donors give one value to each
        subject that has none.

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
    frame = as_frame(frame)
    excluded = as_list(exclude) + [subject] * (subject is not None)
    features, targets = _choose_columns(frame, columns, excluded, k)
    filled, fixed = frame.copy(), []
    # First, a column that is fixed within subjects is filled from each subject's own rows.
    owner = None if subject is None else pd.factorize(frame[subject])[0]
    for name in targets:
        if owner is not None and (source := source_rows(frame[name], owner)) is not None:
            filled[name] = frame[name].array[source]
            fixed.append(name)
    if not (targets := [name for name in targets if filled[name].isna().any()]):
        return filled
    # Then each gap that is left gets its own donors, since they must have a value in its column.
    rows, which, donors = _find_donors(filled[features], targets, min(int(k), len(frame)))
    for index, name in enumerate(targets):
        gaps, near = rows[which == index], donors[which == index]
        if owner is not None and name in fixed:
            # The donors of a subject's first row serve for all its rows.
            keys = np.where(owner[gaps] < 0, -1 - gaps, owner[gaps])
            _, first, same = np.unique(keys, return_index=True, return_inverse=True)
            near = near[first[same]]
        filled[name] = _fill(filled[name], gaps, near)
    if lonely := np.unique(rows[donors[:, 0] < 0]).tolist():
        warnings.warn(
            f"The rows {listed(frame.index[lonely], quote=False)} have no observed column in "
            "common with any donor, so they got the whole column's median or most common value.",
            FMFLCMWarning,
            stacklevel=2,
        )
    return filled


# 2. The columns, their distances and their filling


def _choose_columns(
    frame: pd.DataFrame, columns: Iterable[Hashable] | None, exclude: list, k: int
) -> tuple[list, list]:
    """The columns that give distances, and those with gaps to fill."""
    if isinstance(k, bool) or not isinstance(k, Integral) or k < 1:
        raise InputError(f"k is the number of donors: give a whole number from 1 up, not {k!r}.")
    features = [name for name in frame if name not in exclude]
    wanted = features if columns is None else list(dict.fromkeys(as_list(columns)))
    _check_names(frame, [*wanted, *exclude])
    if both := [name for name in wanted if name in exclude]:
        raise InputError(f"{listed(both)} is in both columns and exclude. Take it out of one.")
    if infinite := [n for n in features if _is_number(frame[n]) and np.isinf(frame[n]).any()]:
        raise InputError(f"{listed(infinite)} has infinite values. Correct them or make them NaN.")
    targets = [name for name in wanted if frame[name].isna().any()]
    if empty := [name for name in targets if frame[name].isna().all()]:
        raise InputError(f"{listed(empty)} has no values to impute from. Drop or exclude it.")
    return features, targets


def _check_names(frame: pd.DataFrame, names: list) -> None:
    """Refuse a frame with two columns of one name, or without one of `names`."""
    if len(twice := frame.columns[frame.columns.duplicated()]):
        raise InputError(f"More than one column is named {listed(twice)}. Rename them.")
    if unknown := [name for name in names if name not in frame]:
        raise InputError(f"There is no column {listed(unknown)}. There are {listed(frame, 20)}.")


def _is_number(column: pd.Series) -> bool:
    """Whether the column holds integers or floats. Booleans count as categories."""
    return column.dtype.kind in "iuf"


def source_rows(column: pd.Series, owner: np.ndarray) -> np.ndarray | None:
    """For each row, the row of its subject to take the value from; None if the column varies.

    One subject in twenty may vary, so that a slip of the pen does not hide a fixed covariate.
    Those subjects, and rows whose `owner` is -1, keep their gaps.
    """
    source = np.arange(len(column))
    seen = column.notna().to_numpy() & (owner >= 0)
    table = pd.DataFrame({"row": source, "value": pd.factorize(column)[0]})[seen]
    subjects = table.groupby(owner[seen]).agg(row=("row", "first"), kinds=("value", "nunique"))
    if subjects.empty or (subjects["kinds"] > 1).mean() > 0.05:
        return None
    donor = subjects["row"][subjects["kinds"] == 1].reindex(owner, fill_value=-1).to_numpy()
    return np.where(seen | (donor < 0), source, donor)


def _coordinates(column: pd.Series) -> np.ndarray:
    """Values whose absolute difference, capped at 1, is the column's Gower distance.

    Numbers and dates are scaled to [0, 1] by their range. Categories get whole numbers, so that any
    two different ones are at least 1 apart. A gap stays NaN.
    """
    if column.dtype.kind in "mM":
        column = (column - column.min()).dt.total_seconds()
    if not _is_number(column):
        return np.where(column.isna(), np.nan, pd.factorize(column)[0])
    values = pd.Series(column.to_numpy(float, na_value=np.nan))
    return ((values - values.min()) / (values.max() - values.min() or 1.0)).to_numpy()


def _fill(column: pd.Series, rows: np.ndarray, donors: np.ndarray) -> pd.Series:
    """A copy of the column with each of `rows` filled from its donors.

    `donors` is (rows, k), with −1 for none. Numbers take the donors' median, and anything else
    their most common value. A row with no donor takes that of the whole column.
    """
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


# 3. Finding the nearest rows quickly


def _find_donors(
    features: pd.DataFrame, targets: list, k: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each gap: its row, its place in `targets`, and its donors, nearest first, -1 for none.

    Most rows are ruled out by a quick lower bound on their distance, and the rest measured exactly.
    """
    points = np.empty(features.shape)
    for index, name in enumerate(features):
        points[:, index] = _coordinates(features[name])
    tiles = _as_tiles(points)
    gaps = np.ascontiguousarray(features[targets].isna().to_numpy())
    # Rows share few patterns of gaps, so common columns are counted per pattern.
    observed = ~np.isnan(points)
    keys = np.array([row.tobytes() for row in np.packbits(observed, axis=1)])
    _, examples, pattern = np.unique(keys, return_index=True, return_inverse=True)
    patterns = observed[examples].astype(np.float32)
    incomplete = np.flatnonzero(gaps.any(axis=1))
    donors = []
    starts = range(0, len(incomplete), _BLOCK)
    for start in tqdm(starts, "Imputing", delay=2, leave=False, disable=None):
        block = incomplete[start : start + _BLOCK]
        shared = patterns[pattern[block]] @ patterns.T
        bounds = _lower_bounds(tiles, tiles[block // _TILE, :, block % _TILE])
        for row, bound, counts in zip(block, bounds, shared, strict=True):
            donors.append(_nearest(points, row, bound.ravel(), counts[pattern], gaps, k))
    rows, which = np.nonzero(gaps)
    return rows, which, np.concatenate(donors)


def _as_tiles(points: np.ndarray) -> np.ndarray:
    """Points as (tile, column, row), in single precision and within [0, 1].

    NaN pads the last tile, and the columns to a multiple of four; it adds nothing to a distance.
    """
    rough = (points / np.fmax.reduce(points, axis=0, initial=1.0)).astype(np.float32)
    padding = [(0, -len(points) % _TILE), (0, -points.shape[1] % 4)]
    rough = np.pad(rough, padding, constant_values=np.nan)
    return np.ascontiguousarray(rough.reshape(-1, _TILE, rough.shape[1]).transpose(0, 2, 1))


@compiled(inline="always")
def _apart(a: float, b: float) -> float:
    """|a − b|, or 0 if either is missing."""
    size = abs(a - b)
    return size if size > np.float32(0) else np.float32(0)  # type: ignore[return-value]


@compiled()
def _lower_bounds(tiles: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Summed differences (row, tile, place) between `rows` and every row of `tiles`.

    Each is at most the sum of the two rows' Gower distances, but for rounding. It is equal to that
    sum for numbers, and can fall short for categories, whose codes were squeezed into [0, 1].
    """
    sums = np.zeros((len(rows), len(tiles), tiles.shape[2]), np.float32)
    for t in range(len(tiles)):
        for j in range(0, tiles.shape[1], 4):
            for r in range(len(rows)):
                w, x, y, z = rows[r, j], rows[r, j + 1], rows[r, j + 2], rows[r, j + 3]
                for i in range(tiles.shape[2]):
                    first = _apart(w, tiles[t, j, i]) + _apart(x, tiles[t, j + 1, i])
                    second = _apart(y, tiles[t, j + 2, i]) + _apart(z, tiles[t, j + 3, i])
                    sums[r, t, i] += first + second
    return sums


@compiled()
def _nearest(
    points: np.ndarray,
    target: int,
    bounds: np.ndarray,
    shared: np.ndarray,
    gaps: np.ndarray,
    k: int,
) -> np.ndarray:
    """The donors (gap, k) of row `target`, which has `shared` columns in common with each row.

    One pass over the rows keeps, for each gap, the k `best` distances so far in order. `reach` is
    the largest of them all, so a row whose bound exceeds it can be passed over unmeasured.
    """
    wanted = np.flatnonzero(gaps[target])
    donors = np.full((len(wanted), k), -1, np.int32)
    best = np.full((len(wanted), k), np.inf)
    reach = np.inf
    for row in range(len(points)):
        if shared[row] == 0 or bounds[row] > reach * shared[row]:
            continue
        distance = 0.0
        for j in range(points.shape[1]):
            distance += min(_apart(points[target, j], points[row, j]), 1.0)
        distance /= shared[row]
        reach = 0.0
        for gap, column in enumerate(wanted):
            # Insert the row into this gap's list, if it is near enough and has a value there.
            place = k
            while place > 0 and distance < best[gap, place - 1] - _TIE and not gaps[row, column]:
                place -= 1
            if place < k:
                for i in range(k - 1, place, -1):
                    best[gap, i], donors[gap, i] = best[gap, i - 1], donors[gap, i - 1]
                best[gap, place], donors[gap, place] = distance, row
            reach = max(reach, best[gap, k - 1])
        # The bounds are in single precision, so leave room for their rounding.
        reach = reach * 1.001 + 1e-6
    return donors
