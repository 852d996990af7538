"""The simulation study of the paper's section 3."""

from fmflcm.simulation._designs import Simulation, simulate, true_curves
from fmflcm.simulation._measures import score

__all__ = ["Simulation", "score", "simulate", "true_curves"]
