"""One population on another power of the response."""

from dataclasses import dataclass

import numpy as np

from fmflcm.io.power import family_of, log_slope, powered, unpowered
from fmflcm.panel import Panel
from fmflcm.starts import Found

# Powers are tried in steps of a half between these, and the best is refined to a quarter.
_LOWEST, _HIGHEST, _STEP = -1.0, 3.0, 0.5
# Whole numbers are taken for counts if one of them holds the first share of the rows. A bound has a
# mass if it holds the second. Both are our choice, and change only the warnings.
_COMMON_VALUE, _MASS_AT_BOUND = 0.05, 0.03


@dataclass(frozen=True)
class Response:
    """The responses `y` (N,) as they were measured, and the `power` of `family` that is fitted."""

    y: np.ndarray
    power: float
    family: str

    @classmethod
    def of(cls, panel: Panel) -> "Response":
        y = panel.y
        assert y is not None
        power = 0.0 if panel.log_response else panel.power
        if power is None:
            return cls(y, 1.0, family_of(y))
        family = panel.family or "box-cox"
        return cls(unpowered(y, power, family), power, family)

    @property
    def ties(self) -> str | None:
        """What the response is, in words, if it has more ties than a continuous one could."""
        values, counts = np.unique(self.y, return_counts=True)
        shares = counts / len(self.y)
        is_whole = values[0] >= 0 and np.allclose(values, values.round(), 1e-9, 1e-9)
        if is_whole and shares.max() >= _COMMON_VALUE and counts.max() > 4:
            return f"counts or scores, in whole numbers from {values[0]:g} to {values[-1]:g}"
        end, bound = (0, "floor") if counts[0] >= counts[-1] else (-1, "ceiling")
        if shares[end] >= _MASS_AT_BOUND and counts[end] > 4:
            return f"a {bound} at {values[end]:g}, where {shares[end]:.0%} of the rows lie"
        return None


def best_power(single: Found, response: Response) -> tuple[float, Found, float] | None:
    """The best other power for the fit `single`, the fit there, and a correction to its BIC.

    The correction is −2 times the log Jacobian, which makes it a density of the response that is
    now fitted, plus log n for the power.
    """
    search, state = single.search, single.best.state
    design, fits = search.design, dict[float, tuple[Found, float]]()
    row_weights = design.weights[design.rows[1]]

    def bic(power: float) -> float:
        if power == response.power:
            return single.best.bic
        if not state or not _LOWEST <= power <= _HIGHEST:
            return np.inf
        if power not in fits:
            with np.errstate(over="ignore", invalid="ignore"):
                values = powered(response.y, power, response.family)
                spread = values.std()
            if not 0 < spread < np.inf:
                return np.inf
            # The new response is standardised as the old was, so the old fit is a good start.
            y = np.zeros(design.y.shape)
            y[design.rows] = (values - values.mean()) / spread
            other = search.with_response(y)
            run = other.full_run(single.best.start, state)
            slopes = log_slope(response.y, power - response.power + 1, response.family)
            log_jacobian = row_weights @ (slopes + np.log(design.scaling.y_spread / spread))
            fits[power] = Found(run, [run], search=other), -2 * log_jacobian
        found, correction = fits[power]
        return found.best.bic + correction

    best = response.power
    for step in (-_STEP, _STEP):
        while bic(best + step) < bic(best):
            best += step
    # The vertex of the parabola through the best power and its neighbours.
    below, middle, above = bic(best - _STEP), bic(best), bic(best + _STEP)
    if 0 < (bend := below - 2 * middle + above) < np.inf:
        bic(best + _STEP / 2 * round((below - above) / bend))
    if not (usable := [power for power in fits if not fits[power][0].best.failure]):
        return None
    found, correction = fits[best := min(usable, key=bic)]
    return best, found, correction + np.log(len(design.weights))
