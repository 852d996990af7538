"""The simulation study of the paper's section 3."""

from fmflcm.simulation._competitors import fit_competitor
from fmflcm.simulation._designs import Simulation, simulate, true_curves
from fmflcm.simulation._measures import score
from fmflcm.simulation._study import run_replicate, run_study

__all__ = [
    "Simulation",
    "fit_competitor",
    "run_replicate",
    "run_study",
    "score",
    "simulate",
    "true_curves",
]
