"""Refusing jobs that cannot be done, and warning of those that would take hours."""

import warnings

import numpy as np

from fmflcm._exceptions import FMFLCMWarning, InputError
from fmflcm._memory import free_memory
from fmflcm._method.design import assign_slots
from fmflcm._method.options import Options
from fmflcm._panel.panel import Panel

# CPU seconds for one row in one cluster of one run, on a grid and off it. They are rounded from the
# benchmark, and may be out by a factor of five.
_ON_GRID, _OFF_GRID = 1e-6, 3e-6


def check_panel(panel: Panel, n_clusters: int) -> None:
    if not isinstance(panel, Panel):
        raise InputError(
            f"fit takes a Panel, not a {type(panel).__name__}. Make one with Panel.from_frame."
        )
    if panel.y is None or np.ptp(panel.y) == 0:
        raise InputError("The panel has no response that varies. Name one with response=.")
    if np.ptp(panel.time) == 0:
        raise InputError("Curves need at least two distinct times. Check time=... (--time).")
    if panel.n_subjects < 2 * n_clusters:
        raise InputError(
            f"A cluster needs at least two subjects, so {panel.n_subjects} allow at most "
            f"{panel.n_subjects // 2}, not {n_clusters}. Lower n_clusters (--clusters)."
        )


def check_memory(panel: Panel, n_clusters: int, correlated: bool, n_dense: int) -> None:
    """Refuse a fit that memory cannot hold. `n_dense` coefficients are solved for at once."""
    n_slots = int(assign_slots(panel)[0].max()) + 1
    cells = n_slots * panel.n_subjects
    needs = {
        f"{panel.n_subjects:,} subjects × {n_slots:,} times × {panel.n_covariates:,} covariates; "
        "use fewer of any, or round the times": cells * (2 * panel.n_covariates + 40 * n_clusters),
        f"correlated errors over {n_slots:,} times a subject; use fewer times, or FMFLCM with "
        # A forecast for one subject needs every pair of its times.
        "independent errors (--method paper --errors independent)": correlated
        * (15 * n_clusters * cells + 6 * n_slots**2),
        f"{n_dense:,} coefficients a cluster that are never selected out; keep fewer covariates, "
        "and give no lam of 0": 3 * n_clusters * n_dense**2,
    }
    needed, free = 8 * sum(needs.values()), free_memory()
    if needed > free:
        raise InputError(
            f"This fit needs about {needed / 1e9:,.1f} GB and {free / 1e9:,.1f} GB is free. "
            f"Most of it is for {max(needs, key=needs.__getitem__)}."
        )


def warn_if_slow(options: Options, panel: Panel, n_fits: int = 1) -> None:
    """Warn at once if `n_fits` searches may take more than an hour of CPU time."""
    # Each K has its random starts, and about twenty other runs.
    runs = sum(k * (2 * options.n_starts + 20) for k in options.n_clusters)
    size = panel.n_observations * max(1, panel.n_covariates / 100)
    size *= max(1, min(options.max_knots, len(np.unique(panel.time))) / 12) ** 2
    rate = (_ON_GRID if assign_slots(panel)[1] else _OFF_GRID) * (5 if options.switching else 1)
    if (hours := n_fits * runs * size * rate / 3600) > 1:
        warnings.warn(
            f"This may take a long time: our rough estimate is {hours:,.1f} hours of CPU time. "
            "Use more workers (n_jobs, --jobs), fewer clusters, starts or replicates, or first try "
            "a sample of the subjects.",
            FMFLCMWarning,
            stacklevel=3,
        )
