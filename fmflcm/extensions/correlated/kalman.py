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

`outliers.py`, `fisher.py` and `gram.py` compile copies of these functions into themselves, and
Numba's cache does not notice. So a change here needs a change there too.
"""

import numpy as np

from fmflcm._jit import compiled
from fmflcm.extensions.correlated.visit_patterns import Records

fast = compiled(fastmath={"reassoc", "contract", "nsz", "arcp"}, error_model="numpy")

# h = (1, trend, fan, fan, 0). T multiplies the third entry by `decay`, and the last two by
# fade · [[1 + lag, lag], [−lag, 1 − lag]]. UNIT is 1 / √F. The Kalman gain g takes five columns.
TREND, FAN, DECAY, FADE, LAG, VARIANCE, UNIT, GAIN, _WIDTH = 0, 1, 2, 3, 4, 5, 6, 7, 12
# Fewer vectors than this are solved two by two, and more in a loop that the processor vectorises.
# Records with one pattern are put side by side, up to the second number of vectors.
_FEWEST_TOGETHER, _MOST_TOGETHER = 8, 128
_AT_REST = (0.0, 0.0, 0.0, 0.0, 0.0)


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
            table[r, VARIANCE], table[r, UNIT] = variance, 1 / np.sqrt(variance)
            for a in range(5):
                table[r, GAIN + a] /= variance
            for a in range(5):
                for b in range(5):
                    explained[a, b] += variance * table[r, GAIN + a] * table[r, GAIN + b]
    return table


@fast
def _line(table: np.ndarray, r: int) -> tuple:
    """A line of the table as plain numbers, which a loop can keep in the processor's registers."""
    g = (table[r, 7], table[r, 8], table[r, 9], table[r, 10], table[r, 11])
    shape = (table[r, TREND], table[r, FAN], table[r, DECAY], table[r, FADE], table[r, LAG])
    return shape, table[r, UNIT], g


@fast
def _forward(line: tuple, a: tuple, value: float, undo: bool) -> tuple:
    """One step of the filter from the state `a`: the `value`'s innovation over √F, and the new
    state. With `undo`, it takes that innovation and gives the value."""
    (trend, fan, decay, fade, lag), unit, g = line
    drift = lag * (a[3] + a[4])
    rough, smooth, slope = decay * a[2], fade * (a[3] + drift), fade * (a[4] - drift)
    expected = a[0] + trend * a[1] + fan * (rough + smooth)
    e = value / unit if undo else value - expected
    new = (a[0] + g[0] * e, a[1] + g[1] * e, rough + g[2] * e, smooth + g[3] * e, slope + g[4] * e)
    return e + expected if undo else e * unit, new


@fast
def _backward(line: tuple, a: tuple, value: float) -> tuple:
    """One step of the transpose of the filter, which runs backwards in time with T transposed."""
    (trend, fan, decay, fade, lag), unit, g = line
    out = value * unit + g[0] * a[0] + g[1] * a[1] + g[2] * a[2] + g[3] * a[3] + g[4] * a[4]
    rough, smooth = a[2] - fan * out, a[3] - fan * out
    drift = lag * (smooth - a[4])
    serial = (decay * rough, fade * (smooth + drift), fade * (a[4] + drift))
    return out, (a[0] - out, a[1] - trend * out, *serial)


@fast
def filter_row(table: np.ndarray, r: int, row: np.ndarray, state: np.ndarray, undo: bool) -> None:
    """Take a `row` of values (C,) and their `state` (5, C) forward by line `r` of the table."""
    line = _line(table, r)
    for c in range(len(row)):
        a = (state[0, c], state[1, c], state[2, c], state[3, c], state[4, c])
        row[c], a = _forward(line, a, row[c], undo)
        state[0, c], state[1, c], state[2, c], state[3, c], state[4, c] = a


@fast
def whiten(table: np.ndarray, values: np.ndarray, undo: bool) -> None:
    """Multiply a record's `values` by W, which gives its innovations over their SDs, or with `undo`
    by the inverse of W."""
    state = np.zeros((5, values.shape[1]))
    for r in range(len(table)):
        filter_row(table, r, values[r], state, undo)


@fast
def solve_pair(table: np.ndarray, first: int, u: np.ndarray, v: np.ndarray) -> None:
    """Multiply `u` and `v` by V⁻¹ = W′W, for the record that begins at the line `first`.

    Each step waits for the one before, so two vectors take no longer than one. They may be one.
    """
    a = b = _AT_REST
    for r in range(len(u)):
        line, no = _line(table, first + r), np.bool_(False)
        (u[r], a), (v[r], b) = _forward(line, a, u[r], no), _forward(line, b, v[r], no)
    a = b = _AT_REST
    for r in range(len(u) - 1, -1, -1):
        line = _line(table, first + r)
        (u[r], a), (v[r], b) = _backward(line, a, u[r]), _backward(line, b, v[r])


@fast
def _unwind(table: np.ndarray, values: np.ndarray) -> None:
    """Multiply a record's `values` by W′."""
    state = np.zeros((5, values.shape[1]))
    for r in range(len(table) - 1, -1, -1):
        line, row = _line(table, r), values[r]
        for c in range(len(row)):
            a = (state[0, c], state[1, c], state[2, c], state[3, c], state[4, c])
            row[c], a = _backward(line, a, row[c])
            state[0, c], state[1, c], state[2, c], state[3, c], state[4, c] = a


@fast
def end_of_run(pattern: np.ndarray, subjects: np.ndarray, top: int, most: int) -> int:
    """Where the run of at `most` so many `subjects` ends that have the pattern of that at `top`."""
    end = top + 1
    while end < min(top + most, len(subjects)) and pattern[subjects[end]] == pattern[subjects[top]]:
        end += 1
    return end


@fast
def gather(values: np.ndarray, slots: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """The `values` (S, C, n) of some `subjects` in m `slots`, side by side: (m, C · subjects)."""
    gathered = np.empty((len(slots), values.shape[1], len(subjects)))
    for r, slot in enumerate(slots):
        for c in range(values.shape[1]):
            for i in range(len(subjects)):
                gathered[r, c, i] = values[slot, c, subjects[i]]
    return gathered.reshape(len(slots), values.shape[1] * len(subjects))


#: What `apply` can do to a record: multiply by V⁻¹, by W, or by the inverse of W.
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
    patterns, starts, slots = records.pattern, records.starts, records.slots
    width, room, top = values.shape[1], np.empty((2, len(values))), 0
    while top < len(subjects):
        end = end_of_run(patterns, subjects, top, _MOST_TOGETHER // max(width, 1))
        first, last = starts[patterns[subjects[top]]], starts[patterns[subjects[top]] + 1]
        if operation == SOLVE and width * (end - top) < _FEWEST_TOGETHER:
            u, v = room[0, : last - first], room[1, : last - first]
            for place in range(top, end):
                for c in range(0, width, 2):
                    i, d = subjects[place], min(c + 1, width - 1)
                    for r in range(len(u)):
                        u[r], v[r] = values[slots[first + r], c, i], values[slots[first + r], d, i]
                    solve_pair(table, first, u, v)
                    for r in range(len(u)):
                        out[slots[first + r], c, i], out[slots[first + r], d, i] = u[r], v[r]
        else:
            together = gather(values, slots[first:last], subjects[top:end])
            whiten(table[first:last], together, operation == COLOUR)
            if operation == SOLVE:
                _unwind(table[first:last], together)
            for r in range(last - first):
                for i in range(end - top):
                    for c in range(width):
                        out[slots[first + r], c, subjects[top + i]] = together[
                            r, c * (end - top) + i
                        ]
        top = end


@fast
def precision_diagonal(table: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The diagonal of V⁻¹ at each line of the `table`, by the smoother's backward recursion.

    With N the information that later rows hold about the state, the entry is D = 1 / F + g′N g. The
    row before then has T′(N − h g′N − N g h′ + D h h′)T. A last entry of zero serves empty slots.
    """
    diagonal, later, pulled = np.zeros(len(table) + 1), np.empty((5, 5)), np.empty(5)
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
