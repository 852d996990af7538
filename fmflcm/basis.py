"""The spline space in which the coefficient curves live.

Each curve is β(t) = Σ_l b_l ψ_l(t), the paper's (13), so that fitting a curve means fitting L
numbers. A fit calls `choose_knots` and builds one `SplineBasis`, which all its curves share. Start
reading at that class's docstring. `plain.py` spans the same splines with another basis.
"""

import numpy as np

# Knots closer than this share of the period would make the roughness matrix ill-conditioned.
# It changes the estimate only for times that close, which then share a knot.
_CLOSEST_KNOTS = 1e-3


def choose_knots(times: np.ndarray, max_knots: int) -> np.ndarray:
    """The distinct times, or `max_knots` of their quantiles when there are more."""
    knots = np.unique(times)
    if len(knots) > max_knots:
        knots = np.quantile(knots, np.linspace(0, 1, max_knots))
    # Drop an inner knot that is too close to the one before it, or to the last.
    gaps = np.diff(knots) > _CLOSEST_KNOTS * np.ptp(knots)
    inner = knots[1:-1][gaps[:-1] & (knots[-1] - knots[1:-1] > _CLOSEST_KNOTS * np.ptp(knots))]
    return np.r_[knots[0], inner, knots[-1]]


class SplineBasis:
    """Natural cubic splines Ψ, with the period of the knots taken as [0, 1].

    The L functions are orthonormal, and so are their second derivatives up to scale:
    ∫ψ_l ψ_m = δ_lm and ∫ψ_l″ ψ_m″ = `roughness[l]` δ_lm, smoothest first. The paper's Cholesky
    factor D is then diagonal. Beyond the outer knots the functions go on as straight lines.
    With `times`, the first of the two integrals is a mean over those times instead.

    The knots cut time into L + 1 intervals. On interval g, at the distance u from its knot,
    ψ_l = Σ_d `cubics[g, d, l]` u^d.

    Examples
    --------
    >>> basis = SplineBasis([2010, 2012, 2014, 2018])
    >>> basis([2011, 2013]).shape
    (2, 4)
    >>> basis.roughness[:2].tolist()
    [0.0, 0.0]
    """

    def __init__(self, knots: np.ndarray, times: np.ndarray | None = None) -> None:
        self.knots = np.asarray(knots, dtype=float)
        unit = self.unit(self.knots)
        # Each cardinal spline is 1 at one knot and 0 at the others.
        cardinal = _cardinal_cubics(unit)
        # Four Gauss points on each interval integrate a product of two cubics exactly.
        points, weights = np.polynomial.legendre.leggauss(4)
        half = np.diff(unit)[:, None] / 2
        points, weights = (unit[:-1, None] + half * (points + 1)).ravel(), (half * weights).ravel()
        bend = _evaluate(cardinal, unit, points, 2)
        roughness = (bend.T * weights) @ bend
        centre, variance = 0.5, 1 / 12  # Of a time that is uniform on [0, 1].
        if times is not None:
            points, counts = np.unique(self.unit(times), return_counts=True)
            weights = counts / counts.sum()
            centre = weights @ points
            variance = weights @ (points - centre) ** 2
        value = _evaluate(cardinal, unit, points, 0)
        # The Cholesky factor makes ∫ψψ′ the identity, and a rotation then makes ∫ψ″ψ″′ diagonal.
        orthonormal = np.linalg.inv(np.linalg.cholesky((value.T * weights) @ value)).T
        self.roughness, rotation = np.linalg.eigh(orthonormal.T @ roughness @ orthonormal)
        at_knots = orthonormal @ rotation
        # Any two orthonormal lines would do; these make the basis the same on every machine.
        self.roughness[:2] = 0
        at_knots[:, :2] = np.c_[np.ones_like(unit), (unit - centre) / np.sqrt(variance)]
        self.cubics = cardinal @ (at_knots * np.sign(at_knots[-1]))

    def __call__(self, times: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The functions, or a derivative on the unit period, at `times`: shape (..., L)."""
        unit = self.unit(np.asarray(times, dtype=float))
        return _evaluate(self.cubics, self.unit(self.knots), unit, derivative)

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each time's interval g, and its distance u from that interval's knot."""
        return _locate(self.unit(self.knots), self.unit(times))

    def factor(self, smoothness: float) -> np.ndarray:
        """The diagonal of D at r = `smoothness`, so that ‖β‖_r = ‖D b‖ for β = b·Ψ."""
        return np.sqrt(1 + smoothness * self.roughness)

    def unit(self, times: np.ndarray) -> np.ndarray:
        """The times with the period taken as [0, 1]."""
        return (times - self.knots[0]) / (self.knots[-1] - self.knots[0])


def _cardinal_cubics(knots: np.ndarray) -> np.ndarray:
    """The cubics (L + 1, 4, L) of the natural splines that are 1 at one knot and 0 at the others.

    A cubic is fixed by its values and its second derivatives at both ends. The second derivatives
    are zero at the outer knots, and at the others they solve the equations that make the slope
    continuous. SciPy's `CubicSpline` does the same, but takes longer to import than a small fit.
    """
    values, gaps = np.eye(len(knots)), np.diff(knots)[:, None]
    chords = np.diff(values, axis=0) / gaps
    # With gaps h and second derivatives m, the slope is continuous at inner knot i if h_{i−1}
    # m_{i−1} + 2 (h_{i−1} + h_i) m_i + h_i m_{i+1} is six times the change in the chords' slopes.
    equations = gaps[:-1] * values[:-2] + gaps[1:] * values[2:]
    equations += 2 * (gaps[:-1] + gaps[1:]) * values[1:-1]
    bends = np.zeros(values.shape)
    bends[1:-1] = np.linalg.solve(equations[:, 1:-1], 6 * np.diff(chords, axis=0))

    slopes = chords - gaps * (2 * bends[:-1] + bends[1:]) / 6
    inner = np.stack([values[:-1], slopes, bends[:-1] / 2, np.diff(bends, axis=0) / (6 * gaps)], 1)
    # Beyond the outer knots, a natural spline is the line that continues its value and slope.
    before, after = np.zeros((2, 1, 4, len(knots)))
    before[0, :2] = values[0], slopes[0]
    after[0, :2] = values[-1], chords[-1] + gaps[-1] * bends[-2] / 6
    return np.concatenate([before, inner, after])


def _locate(knots: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An interval is measured from the knot at its start, and the first from that at its end."""
    interval = np.searchsorted(knots, times, side="right")
    return interval, times - knots[np.maximum(interval - 1, 0)]


def _evaluate(
    cubics: np.ndarray, knots: np.ndarray, times: np.ndarray, derivative: int
) -> np.ndarray:
    """A derivative of the splines with these `cubics`, by Horner's rule: (..., L)."""
    interval, distance = _locate(knots, times)
    values = np.zeros((*np.shape(times), cubics.shape[2]))
    for coefficient in np.polynomial.polynomial.polyder(cubics.swapaxes(0, 1), derivative)[::-1]:
        values *= distance[..., None]
        values += coefficient[interval]
    return values
