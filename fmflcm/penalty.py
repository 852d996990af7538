"""The three penalties of Luo et al. (2025), equations (3) to (5).

A `Penalty` holds ρ and r, which stay fixed during a run, and offers the values of λ from which each
M-step may choose. `descent.py` computes the penalty's value and slope.
"""

from dataclasses import dataclass

import numpy as np

PENALTIES = ("fgs-net", "fs-net", "fs")
# λ takes the values 10^(i/12) for whole i. The grid is the same in every M-step, so that a choice
# can repeat exactly. Neighbours differ by a fifth, and a finer grid would move λ within that.
_STEPS_PER_DECADE = 12
# A path is seldom walked this far, since it ends soon after BIC has begun to rise.
_DECADES = 4


@dataclass(frozen=True)
class Penalty:
    """Σ over groups of ρ SCAD(‖β‖_r; λ) + (1 − ρ) λ ‖β‖_r².

    A group is a covariate's curves in all clusters if `grouped` (FGS-Net). Otherwise it is one
    curve, and each cluster has its own λ (FS-Net, and FS at ρ = 1). An intercept bears only
    (1 − ρ) λ r ‖β″‖², and a covariate that is always kept only the ridge part.
    """

    grouped: bool
    rho: float
    smoothness: float
    gamma: float = 3.7

    def path(self, steepest: float, stride: int = 1) -> np.ndarray:
        """Falling values of λ, from the least that keeps every group at zero, where `steepest` is
        the largest norm of a group's gradient."""
        # A group stays out while its gradient's norm is at most ρλ. The floors keep λ finite.
        top = np.ceil(_STEPS_PER_DECADE * np.log10(max(steepest, 1e-8) / max(self.rho, 0.01)))
        steps = np.arange(0, _STEPS_PER_DECADE * _DECADES, stride)
        return 10 ** ((top - steps) / _STEPS_PER_DECADE)
