"""The score and the information of the kernel's parameters, for Fisher scoring.

Each function adds twice the score to `total[0]` (D,), and twice the information to `total[1:]`
(D, D), for the D parameters whose places are `free`. Residuals come multiplied by the roots of
their weights, and `mass` is how often a pattern of times counts. A `table` is that of `kalman.py`.

The derivatives are exact. Finite differences would magnify rounding error ten million times, and
the nearly singular information would pass that on to BIC.
"""

import numpy as np

from fmflcm.extensions.correlated import kalman
from fmflcm.extensions.correlated.kalman import DECAY, FADE, FAN, GAIN, LAG, TREND, VARIANCE, fast
from fmflcm.extensions.correlated.visit_patterns import Records

# Up to this many rows, the expected information costs no more than its estimate from the data.
_SHORT = 16
# The places among the kernel's parameters of those that follow its four lasting variances.
_NOISE, _PIVOT, _RANGE, _WIDTH, _TILT, _BOW = 4, 5, 6, 7, 8, 9


@fast
def add_ragged(
    total: np.ndarray,
    parameters: np.ndarray,
    free: np.ndarray,
    table: np.ndarray,
    records: Records,
    residuals: np.ndarray,
    mass: np.ndarray,
) -> None:
    """Add the part of the ragged records, pattern by pattern. `residuals` is (S, C, n)."""
    subjects, top = records.ragged, 0
    while top < len(subjects):
        end = kalman.end_of_run(records.pattern, subjects, top, len(subjects))
        pattern, count = records.pattern[subjects[top]], 0.0
        for subject in subjects[top:end]:
            count += mass[subject]
        rows = slice(records.starts[pattern], records.starts[pattern + 1])
        lines, times = table[rows], records.times[rows]
        white = kalman.gather(residuals, records.slots[rows], subjects[top:end])
        kalman.whiten(lines, white, np.bool_(False))
        if len(white) > max(_SHORT, white.shape[1]):
            _add_estimated(total, parameters, free, lines, times, count, white)
        else:
            add_expected(total, parameters, free, lines, times, count, white @ white.T)
        top = end


@fast
def add_expected(
    total: np.ndarray,
    parameters: np.ndarray,
    free: np.ndarray,
    table: np.ndarray,
    times: np.ndarray,
    mass: float,
    scatter: np.ndarray,
) -> None:
    """Add one pattern's part, at a cost that grows with the square of its length m.

    Let V⁻¹ = W′W, let M_a = W (∂_a V) W′, and let `scatter` (m, m) be Σ W r r′W′. Then

        2 score_a = tr(M_a (scatter − mass I)),    2 information_ab = mass tr(M_a M_b).
    """
    m, n_free = len(times), len(free)
    changes = _derivatives(parameters, free, table, times)
    kalman.whiten(table, changes.reshape(m, m * n_free), np.bool_(False))

    # A second pass, along the other axis, gives the M_a. They are symmetric, so it keeps only the
    # entries (r, s) with s ≥ r, the last first, and each of those off the diagonal stands for two.
    upper, targets = np.empty((m * (m + 1) // 2, n_free)), np.empty(m * (m + 1) // 2)
    state, first = np.zeros((5, m * n_free)), 0
    for r in range(m):
        last = first + m - r
        for k in range(m - r):
            targets[first + k] = np.sqrt(2) * scatter[r, m - 1 - k]
            for a in range(n_free):
                upper[first + k, a] = np.sqrt(2) * changes[m - 1 - k, r, a]
        kalman.filter_row(table, r, upper[first:last].ravel(), state, np.bool_(False))
        targets[last - 1], first = scatter[r, r] - mass, last
        for a in range(n_free):
            upper[last - 1, a] /= np.sqrt(2)
    score, traces = targets @ upper, upper.T @ upper
    for a in range(n_free):
        total[0, a] += score[a]
        for b in range(n_free):
            total[1 + a, b] += mass * traces[a, b]


@fast
def _derivatives(
    parameters: np.ndarray, free: np.ndarray, table: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """∂_a V for each free parameter, from the formula in `kernel.py`: (m, m, D)."""
    _, slope, decay, smooth, noise = parameters[:5]
    per_range, per_width = np.exp(-parameters[_RANGE]), np.exp(-parameters[_WIDTH])
    changes, each = np.empty((len(times), len(times), len(free))), np.empty(len(parameters))
    for r in range(len(times)):
        # The two exponentials of the lag are products over the gaps between the rows.
        decayed = faded = 1.0
        for s in range(r, -1, -1):
            lag, fans = times[r] - times[s], table[r, FAN] * table[s, FAN]
            x, first, second = lag * per_width, _centred(times[r]), _centred(times[s])
            each[0], each[1] = 1, table[r, TREND] * table[s, TREND]
            each[2], each[3], each[_NOISE] = fans * decayed, fans * (1 + x) * faded, fans * (r == s)
            each[_PIVOT] = -slope * (table[r, TREND] + table[s, TREND])
            each[_RANGE] = decay * each[2] * lag * per_range
            each[_WIDTH] = smooth * fans * x**2 * faded
            fanned = decay * each[2] + smooth * each[3] + noise * each[_NOISE]
            each[_TILT], each[_BOW] = fanned * (first + second), fanned * (first**2 + second**2)
            for a in range(len(free)):
                changes[r, s, a] = changes[s, r, a] = each[free[a]]
            decayed, faded = decayed * table[s, DECAY], faded * table[s, FADE]
    return changes


@fast
def _add_estimated(
    total: np.ndarray,
    parameters: np.ndarray,
    free: np.ndarray,
    table: np.ndarray,
    times: np.ndarray,
    mass: float,
    white: np.ndarray,
) -> None:
    """Add a long pattern's part in linear time, by differentiating each line of the filter.

    With the innovations e and their variances F, where `white` (m, C) holds e / √F,

        2 score_a = Σ [(e² / F − mass) ∂_a F − 2 e ∂_a e] / F,
        2 information_ab = Σ [mass ∂_a F ∂_b F / F² + 2 ∂_a e ∂_b e / F].

    The last term estimates its own expectation. Names that begin with d_ are derivatives.
    """
    (m, width), n_free = white.shape, len(free)
    prior = (parameters[0], parameters[1], parameters[2], parameters[3], parameters[3])
    noise, per_range = parameters[_NOISE], np.exp(-parameters[_RANGE])
    explained, d_explained = np.zeros((5, 5)), np.zeros((n_free, 5, 5))
    state, d_state = np.zeros((width, 5)), np.zeros((n_free, width, 5))
    d_gain, terms = np.empty(5), np.empty((n_free, m, 1 + width))
    for r in range(m):
        fan, decay, fade, lag = table[r, FAN], table[r, DECAY], table[r, FADE], table[r, LAG]
        variance, gain, middle = table[r, VARIANCE], table[r, GAIN:], _centred(times[r])
        h, sd = (1.0, table[r, TREND], fan, fan, 0.0), np.sqrt(variance)
        kalman.transform(explained, decay, fade, lag)
        for c in range(width):
            _advance(state[c], decay, fade, lag)
        for a, place in enumerate(free):
            # Only the range and the width change T, and only the pivot and the fan change h.
            rough = (place == _RANGE) * (times[r] - times[max(r - 1, 0)]) * per_range
            smooth = (place == _WIDTH) * lag
            d_fan = fan * middle * ((place == _TILT) + (place == _BOW) * middle)
            d_h = (0.0, -1.0 * (place == _PIVOT), d_fan, d_fan, 0.0)
            kalman.transform(d_explained[a], decay, fade, lag)
            if place in (_RANGE, _WIDTH):
                for j in range(5):
                    _add_drift(d_explained[a, j], explained[j], rough, smooth)
                    _add_drift(d_explained[a, :, j], explained[j], rough, smooth)

            # `d_gain` is at first the derivative of F g = (P − E) h.
            d_variance = fan * ((place == _NOISE) * fan + 2 * noise * d_fan)
            for j in range(5):
                change = (place == min(j, 3)) * h[j] + prior[j] * d_h[j]
                for k in range(4):
                    change -= d_explained[a, j, k] * h[k] + explained[j, k] * d_h[k]
                d_gain[j] = change
                d_variance += h[j] * change + d_h[j] * variance * gain[j]
            for j in range(5):
                change = d_gain[j] - gain[j] * d_variance / 2
                for k in range(5):
                    d_explained[a, j, k] += change * gain[k]
                    d_explained[a, k, j] += change * gain[k]
                d_gain[j] = (d_gain[j] - gain[j] * d_variance) / variance

            terms[a, r, width] = np.sqrt(mass) * d_variance / variance
            score = -mass * d_variance
            for c in range(width):
                _advance(d_state[a, c], decay, fade, lag)
                _add_drift(d_state[a, c], state[c], rough, smooth)
                e, d_e = white[r, c] * sd, 0.0
                for j in range(4):
                    d_e -= h[j] * d_state[a, c, j] + d_h[j] * state[c, j]
                for j in range(5):
                    d_state[a, c, j] += d_gain[j] * e + gain[j] * d_e
                score += e * (e * d_variance / variance - 2 * d_e)
                terms[a, r, c] = d_e * np.sqrt(2) / sd
            total[0, a] += score / variance
        for j in range(5):
            for k in range(5):
                explained[j, k] += variance * gain[j] * gain[k]
            for c in range(width):
                state[c, j] += gain[j] * white[r, c] * sd
    flat = terms.reshape(n_free, m * (1 + width))
    information = flat @ flat.T
    for a in range(n_free):
        for b in range(n_free):
            total[1 + a, b] += information[a, b]


@fast
def _advance(state: np.ndarray, decay: float, fade: float, lag: float) -> None:
    """Multiply a `state` (5,) by T."""
    drift = lag * (state[3] + state[4])
    state[2] *= decay
    state[3], state[4] = fade * (state[3] + drift), fade * (state[4] - drift)


@fast
def _add_drift(change: np.ndarray, state: np.ndarray, rough: float, smooth: float) -> None:
    """Add J `state` to `change`, where ∂T = J T. `rough` and `smooth` are the gap between the rows
    over the range and over the width, or zero if that parameter stays."""
    change[2] += rough * state[2]
    change[3] -= smooth * state[4]
    change[4] += smooth * (state[3] + 2 * state[4])


@fast
def _centred(time: float) -> float:
    """The time from the middle of the period, as the fan sees it."""
    return min(max(time, 0.0), 1.0) - 0.5
