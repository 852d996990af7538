"""The Kalman filter for the covariance V of `kernel.py`, whose cost is linear in a record's length.

The errors are ε_r = h_r′a_r + noise, where the state a has five entries: the random intercept, the
random trend, the exponential process, and the Matérn process with its derivative. From one row to
the next the state is multiplied by a matrix T_r, and gets fresh variance (Hartikainen and
Särkkä 2010).

The filter turns a record into its innovations: what each value adds to those before it. They are
independent, with variances F_r. So log |V| = Σ log F_r and ε′V⁻¹ε = Σ innovation_r² / F_r, which is
the prediction error decomposition. Nothing here is approximate, and the tests check it all against
dense algebra.

A `table` has a line for each row of a record, with the columns named below. It depends on the times
and the parameters alone. `values` (m, C) holds C vectors that are treated alike.

`outliers.py` and `fisher.py` compile copies of these functions into themselves, and Numba's cache
does not notice. So a change here needs a change there too.
"""

from typing import Any

import numba
import numpy as np

from fmflcm._jit import compiled
from fmflcm._method.records import Records

# Unsigned indices spare Numba its check for negative ones, which lets a loop vectorise.
uintp: Any = numba.uintp
fast = compiled(fastmath={"reassoc", "contract", "nsz", "arcp"}, error_model="numpy")

# h = (1, trend, fan, fan, 0). T multiplies the third entry by `decay`, and the last two by
# fade · [[1 + lag, lag], [−lag, 1 − lag]]. The Kalman gain g takes five columns.
TREND, FAN, DECAY, FADE, LAG, VARIANCE, GAIN, _WIDTH = 0, 1, 2, 3, 4, 5, 6, 11


@fast
def transform(matrix: np.ndarray, decay: float, fade: float, lag: float) -> None:
    """Replace `matrix` (5, 5) by T matrix T′. With the sign of `lag` reversed off the diagonal, T
    becomes its transpose: a negative `lag` asks for that."""
    first, second, off = fade * (1 + abs(lag)), fade * (1 - abs(lag)), fade * lag
    for j in range(5):
        value, slope = matrix[3, j], matrix[4, j]
        matrix[2, j] *= decay
        matrix[3, j], matrix[4, j] = first * value + off * slope, second * slope - off * value
    for j in range(5):
        value, slope = matrix[j, 3], matrix[j, 4]
        matrix[j, 2] *= decay
        matrix[j, 3], matrix[j, 4] = first * value + off * slope, second * slope - off * value


@fast
def tabulate(parameters: np.ndarray, times: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The tables of the records that begin at `starts`, laid end to end.

    Before any data the state has the diagonal covariance P at every time. The rows so far have
    explained the part E of it. Then F = h′(P − E)h + noise, g = (P − E)h / F, and E gains F g g′.
    """
    level, trend, decay, smooth, noise, pivot, log_range, log_width, tilt, bow = parameters[:10]
    per_range, per_width = np.exp(-log_range), np.exp(-log_width)
    table, explained = np.empty((len(times), _WIDTH)), np.empty((5, 5))
    for record in range(len(starts) - 1):
        explained[:] = 0
        for r in range(starts[record], starts[record + 1]):
            gap = times[r] - times[max(r - 1, starts[record])]
            middle = min(max(times[r], 0.0), 1.0) - 0.5
            fan, lag = np.exp(middle * (tilt + bow * middle)), gap * per_width
            table[r, TREND], table[r, FAN], table[r, LAG] = times[r] - pivot, fan, lag
            table[r, DECAY], table[r, FADE] = np.exp(-gap * per_range), np.exp(-lag)
            transform(explained, table[r, DECAY], table[r, FADE], lag)

            h = (1.0, times[r] - pivot, fan, fan, 0.0)
            prior, variance = (level, trend, decay, smooth, smooth), noise * fan**2
            for a in range(5):
                covariance = prior[a] * h[a]
                for b in range(4):
                    covariance -= explained[a, b] * h[b]
                table[r, GAIN + a] = covariance
                variance += h[a] * covariance
            table[r, VARIANCE] = variance
            for a in range(5):
                table[r, GAIN + a] /= variance
            for a in range(5):
                for b in range(5):
                    explained[a, b] += variance * table[r, GAIN + a] * table[r, GAIN + b]
    return table


@fast
def _filter_row(
    table: np.ndarray,
    r: int,
    values: np.ndarray,
    at: int,
    width: int,
    state: np.ndarray,
    undo: bool,
) -> None:
    """One step of `innovate`, by line `r` of the table, on the first `width` of `values[at]`."""
    trend, fan, decay = table[r, TREND], table[r, FAN], table[r, DECAY]
    fade, lag = table[r, FADE], table[r, LAG]
    g = (table[r, 6], table[r, 7], table[r, 8], table[r, 9], table[r, 10])
    for c in range(width):
        rough = decay * state[2, c]
        smooth = fade * (state[3, c] + lag * (state[3, c] + state[4, c]))
        slope = fade * (state[4, c] - lag * (state[3, c] + state[4, c]))
        expected = state[0, c] + trend * state[1, c] + fan * (rough + smooth)
        innovation = values[at, c] if undo else values[at, c] - expected
        values[at, c] = innovation + expected if undo else innovation
        state[0, c] += g[0] * innovation
        state[1, c] += g[1] * innovation
        state[2, c] = rough + g[2] * innovation
        state[3, c] = smooth + g[3] * innovation
        state[4, c] = slope + g[4] * innovation


@fast
def innovate(table: np.ndarray, values: np.ndarray, state: np.ndarray, undo: bool) -> None:
    """Replace a record's `values` by their innovations or, with `undo`, innovations by values.

    `state` (5, C) is room to work in.
    """
    state[:] = 0
    for r in range(len(table)):
        _filter_row(table, r, values, r, values.shape[1], state, undo)


@fast
def whiten_record(table: np.ndarray, values: np.ndarray) -> None:
    """Multiply a record's `values` by W = F^(−½) U, where U gives the innovations."""
    innovate(table, values, np.empty((5, values.shape[1])), np.bool_(False))
    for r in range(len(table)):
        unit = 1 / np.sqrt(table[r, VARIANCE])
        for c in range(values.shape[1]):
            values[r, c] *= unit


@fast
def solve_record(table: np.ndarray, values: np.ndarray, state: np.ndarray) -> None:
    """Replace a record's `values` by V⁻¹ times them.

    V⁻¹ = U′F⁻¹U, and U′ is the filter run backwards with T transposed.
    """
    innovate(table, values, state, np.bool_(False))
    state[:] = 0
    for r in range(len(table) - 1, -1, -1):
        trend, fan, decay = table[r, TREND], table[r, FAN], table[r, DECAY]
        fade, lag, precision = table[r, FADE], table[r, LAG], 1 / table[r, VARIANCE]
        for c in range(values.shape[1]):
            solved = values[r, c] * precision
            for a in range(5):
                solved += table[r, GAIN + a] * state[a, c]
            values[r, c] = solved
            smooth, slope = state[3, c] - fan * solved, state[4, c]
            state[0, c] -= solved
            state[1, c] -= trend * solved
            state[2, c] = decay * (state[2, c] - fan * solved)
            state[3, c] = fade * (smooth + lag * (smooth - slope))
            state[4, c] = fade * (slope + lag * (smooth - slope))


#: What `apply` can do to a record: multiply by V⁻¹, by W = F^(−½) U, or by the inverse of W.
SOLVE, WHITEN, COLOUR = 0, 1, 2


@fast
def apply(
    table: np.ndarray,
    records: Records,
    subjects: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
    operation: int,
) -> None:
    """Write the result of an `operation` on the `subjects`' `values` (S, C, n) into `out`."""
    width = values.shape[1]
    room, state = np.empty((len(values), width)), np.empty((5, width))
    for i in subjects:
        first, last = records.starts[records.pattern[i]], records.starts[records.pattern[i] + 1]
        for r in range(first, last):
            before = np.sqrt(table[r, VARIANCE]) if operation == COLOUR else 1.0
            for c in range(width):
                room[r - first, c] = values[records.slots[r], c, i] * before
        if operation == SOLVE:
            solve_record(table[first:last], room, state)
        else:
            innovate(table[first:last], room, state, operation == COLOUR)
        for r in range(first, last):
            after = 1 / np.sqrt(table[r, VARIANCE]) if operation == WHITEN else 1.0
            for c in range(width):
                out[records.slots[r], c, i] = room[r - first, c] * after


@fast
def whiten_regressors(
    table: np.ndarray,
    records: Records,
    subjects: np.ndarray,
    x: np.ndarray,
    functions: np.ndarray,
    begun: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    """Write W times the `subjects`' regressors into `out`, which has a line for each of their rows.

    The regressors are the products of the `functions` (n, S, L) with `x` (n, S, A), where n counts
    these subjects alone. In each slot only the first `begun` (n, S) functions have left zero so
    far, and only their products are written. The lines with f functions go together, and end at
    place f of the array that is returned.
    """
    size, n_columns = functions.shape[2], x.shape[2]
    places = np.zeros(size + 2, np.int64)
    for i, subject in enumerate(subjects):
        pattern = records.pattern[subject]
        for r in range(records.starts[pattern], records.starts[pattern + 1]):
            places[begun[i, records.slots[r]] + 1] += 1
    for f in range(size):
        places[f + 1] += places[f]

    state = np.empty((5, size * n_columns))
    for i, subject in enumerate(subjects):
        state[:], pattern = 0, records.pattern[subject]
        for r in range(records.starts[pattern], records.starts[pattern + 1]):
            s = records.slots[r]
            count = begun[i, s]
            at, width = places[count], count * n_columns
            places[count] += 1
            for f in range(count):
                value, first = functions[i, s, f], uintp(f * n_columns)
                for j in range(uintp(n_columns)):
                    out[at, first + j] = value * x[i, s, j]
            _filter_row(table, r, out, at, width, state, np.bool_(False))
            unit = 1 / np.sqrt(table[r, VARIANCE])
            for c in range(width):
                out[at, c] *= unit
    return places


@fast
def precision_diagonal(table: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The diagonal of V⁻¹ at each line of the `table`, by the smoother's backward recursion.

    With N the information that later rows hold about the state, the entry is D = 1 / F + g′N g. The
    row before then has T′(N − h g′N − N g h′ + D h h′)T.
    """
    diagonal, later, pulled = np.empty(len(table)), np.empty((5, 5)), np.empty(5)
    for record in range(len(starts) - 1):
        later[:] = 0
        for r in range(starts[record + 1] - 1, starts[record] - 1, -1):
            entry = 1 / table[r, VARIANCE]
            for a in range(5):
                pulled[a] = 0
                for b in range(5):
                    pulled[a] += later[a, b] * table[r, GAIN + b]
                entry += table[r, GAIN + a] * pulled[a]
            diagonal[r], h = entry, (1.0, table[r, TREND], table[r, FAN], table[r, FAN], 0.0)
            for a in range(5):
                for b in range(5):
                    later[a, b] += h[a] * (entry * h[b] - pulled[b]) - pulled[a] * h[b]
            transform(later, table[r, DECAY], table[r, FADE], -table[r, LAG])
    return diagonal
