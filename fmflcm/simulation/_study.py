"""Running the simulation study, saving as it goes."""

import os
import time
import warnings
from collections.abc import Iterable
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from fmflcm._messages import FitError, FMFLCMWarning, InputError, check_count, find_name
from fmflcm._resources import each, on_one_thread
from fmflcm.estimator import FMFLCM
from fmflcm.io.atomic import staged
from fmflcm.simulation._competitors import COMPETITORS, fit_competitor, only
from fmflcm.simulation._designs import DESIGNS, N_RELEVANT, simulate
from fmflcm.simulation._measures import TIMES, curves_of, matched, measure
from fmflcm.simulation._sampling import Simulation
from fmflcm.solver import compile_kernels

METHODS = (*COMPETITORS, "FS", "FS-Net", "FGS-Net")
#: Not in the paper's table: the best labels, the best curves, and FGS-Net from one start.
LIMITS = ("Bayes", "Oracle", "Single-start")
_KEY = ["design", "errors", "n", "p", "alpha", "method", "replicate"]
_FILES = {
    "curves": "simulation_curves.csv",
    "limits": "simulation_limits.csv",
    "fits": "simulation.csv",
}
_FIGURE_3 = ("authors", "independent", 180, 240, 0.8)
_SAVE_EVERY = 10.0


def _fit(
    method: str, data: Simulation, errors: str, seed: int
) -> tuple[np.ndarray, np.ndarray, bool]:
    """A method's labels (from 0), its curves, and whether it converged."""
    if method == "Bayes":
        return data.bayes_labels.to_numpy() - 1, data.curves(TIMES), True
    if method == "Oracle":
        relevant = only(data.panel, list(data.panel.covariates[:N_RELEVANT]))
        labels, curves = data.labels.to_numpy() - 1, np.zeros_like(data.curves(TIMES))
        for k in range(len(curves)):
            part = relevant.subset(labels == k)
            fit = fit_competitor("RP", part, 1, init=labels[labels == k])
            curves[k, :N_RELEVANT] = curves_of(fit)
        return labels, curves, True
    if method in COMPETITORS:
        result = fit_competitor(method, data.panel, init=data.labels)
    else:
        options: dict = {"n_starts": 1} if method == "Single-start" else {"penalty": method}
        model = FMFLCM(errors=errors, **options)
        result = model.fit(data.panel, seed=seed, n_jobs=1, progress=False)
    return result.labels.to_numpy() - 1, curves_of(result), result.converged


def _replicate(cell: tuple, replicate: int, methods: list[str]) -> list[tuple[str, dict]]:
    """One data set fitted by each method, as rows with the file that each belongs in."""
    design, errors, n, p, alpha = cell
    seed = [DESIGNS.index(design), n, p, round(1000 * alpha) % 2000, replicate]
    data = simulate(n, p, alpha, design=design, seed=seed)
    subjects, rows = data.panel.n_subjects, []
    for method in methods:
        key = dict(zip(_KEY, (*cell, method, replicate), strict=True))
        start, failed = time.process_time(), False
        try:
            with warnings.catch_warnings(action="ignore", category=FMFLCMWarning):
                labels, curves, converged = _fit(method, data, errors, replicate)
        except FitError:
            # A failure stays in the averages, as the model with one cluster and no covariates.
            labels, curves = np.zeros(subjects, dtype=int), np.zeros((1, p, len(TIMES)))
            failed, converged = True, False
        seconds = round(time.process_time() - start, 3)
        course = {"seconds": seconds, "converged": converged, "failed": failed}
        file = "limits" if method in LIMITS else "fits"
        rows.append((file, key | measure(data, labels, curves) | course))
        if cell == _FIGURE_3 and method in METHODS[3:]:
            values = matched(data, labels, curves)[:, :N_RELEVANT, ::2].round(3)
            for k, j in np.ndindex(values.shape[:2]):
                curve = {f"{t:.4f}": v for t, v in zip(TIMES[::2], values[k, j], strict=True)}
                rows.append(("curves", key | {"cluster": k + 1, "covariate": f"X{j + 1}"} | curve))
    return rows


def run_replicate(
    design: str, errors: str, n: int, p: int, alpha: float, method: str, replicate: int
) -> pd.Series:
    """One row of the study, computed afresh. The arguments are its first seven columns."""
    method = find_name(method, [*METHODS, *LIMITS], "methods", "method")
    cell = (design, errors, int(n), int(p), float(alpha))
    return pd.Series(on_one_thread(_replicate, cell, int(replicate), [method])[0][1])


def run_study(
    out: str | os.PathLike[str],
    *,
    design: str = "authors",
    errors: str = "independent",
    n: Iterable[int] = (180, 300),
    p: Iterable[int] | None = None,
    alpha: Iterable[float] = (0.4, 0.8),
    methods: Iterable[str] = METHODS,
    replicates: int = 100,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Run any part of the paper's Table 1, skipping the fits that the folder `out` already holds.

    A replicate's data and starts depend only on its scenario and its number.

    Parameters
    ----------
    out : path
        The folder of ``simulation.csv``, with a row per fit; ``simulation_limits.csv``, the same
        for the limits; and ``simulation_curves.csv``, the curves behind Figure 3.
    design : {"authors", "printed"}
    errors : {"independent", "correlated"}
    n, p, alpha : lists
        The scenarios. By default p is 10, n/6, n/2 and 4n/3.
    methods : list of str
        Of RP, VS-RP, LI-MIX, FS, FS-Net and FGS-Net, and the limits Bayes, Oracle and Single-start.
    replicates : int
    n_jobs, progress
        As in `fmflcm.FMFLCM.fit`.

    Returns
    -------
    pandas.DataFrame
        The rows that were asked for, old and new.
    """
    folder = Path(out)
    design = find_name(design, list(DESIGNS), "design", "design")
    errors = FMFLCM(errors=errors).errors
    names = list(
        dict.fromkeys(find_name(m, [*METHODS, *LIMITS], "methods", "method") for m in methods)
    )
    if errors != "independent" and set(names) & {*COMPETITORS, "Oracle"}:
        raise InputError(
            "Only FS, FS-Net and FGS-Net have correlated errors. Name them in methods (--methods)."
        )
    check_count(replicates, "replicates", 1)
    if not names:
        raise InputError("The study needs at least one method. Name it in methods (--methods).")
    cells = [
        (design, errors, size, width, correlation)
        for size, correlation in product(n, alpha)
        for width in ((10, size // 6, size // 2, 4 * size // 3) if p is None else p)
    ]
    # Replicate by replicate, so that a stopped run is spread evenly over the scenarios.
    wanted = list(product(range(replicates), dict.fromkeys(cells)))
    done = set(_stored(folder).index)
    tasks = [
        (cell, replicate, missing)
        for replicate, cell in wanted
        if (missing := [m for m in names if (*cell, m, replicate) not in done])
    ]
    compile_kernels()
    pending: list[tuple[str, dict]] = []
    saved = time.monotonic()
    try:
        for rows in each(_replicate, tasks, n_jobs, "Study" if progress else None, ordered=False):
            pending += rows
            if time.monotonic() - saved > _SAVE_EVERY:
                _save(folder, pending)
                pending, saved = [], time.monotonic()
    finally:
        _save(folder, pending)
    keys = sorted((*cell, m, replicate) for replicate, cell in wanted for m in names)
    return _stored(folder).loc[keys].reset_index()


def _read(path: Path) -> list[pd.DataFrame]:
    if not path.exists():
        return []
    table = pd.read_csv(path) if path.stat().st_size else pd.DataFrame()
    if not set(_KEY) <= set(table):
        raise InputError(f"{path} is not a table of this study. Move it, or choose another --out.")
    return [table]


def _stored(folder: Path) -> pd.DataFrame:
    tables = [*_read(folder / _FILES["fits"]), *_read(folder / _FILES["limits"])]
    return pd.concat(tables or [pd.DataFrame(columns=_KEY)]).set_index(_KEY)


def _save(folder: Path, rows: list[tuple[str, dict]]) -> None:
    # Curves go first: a fit counts as done once its own row is there.
    for kind, name in _FILES.items():
        if new := [row for file, row in rows if file == kind]:
            table = pd.concat([*_read(folder / name), pd.DataFrame(new).round(6)])
            key = _KEY + ["cluster", "covariate"] * (kind == "curves")
            table = table.drop_duplicates(key, keep="last").sort_values(key)
            with staged(folder) as scratch:
                table.to_csv(scratch / name, index=False)
