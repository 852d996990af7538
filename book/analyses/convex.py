"""One convex group-lasso path, by our solver and by adelie."""

import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from fmflcm import FMFLCM
from fmflcm.concurrent import quadratic
from fmflcm.errors import Independent
from fmflcm.penalty import Penalty
from fmflcm.simulation import simulate
from fmflcm.solver import Solver

LASSO = Penalty(grouped=True, rho=1.0, smoothness=3e-3, gamma=np.inf)


def our_path(
    errors: Independent, weights: np.ndarray, lams: np.ndarray
) -> np.ndarray:
    """The solutions (λ, K, p, L) on a growing working set, each checked against all covariates."""
    design = errors.design
    factor, n_clusters = design.basis.factor(LASSO.smoothness), len(weights)
    coef = np.zeros((len(lams), n_clusters, design.n_columns, len(factor)))

    def gradient_norms(
        columns: np.ndarray, solutions: np.ndarray
    ) -> np.ndarray:
        stacked = solutions[:, :, columns].reshape(
            -1, len(columns), len(factor)
        )
        residuals = design.residuals(columns, stacked) * np.tile(
            weights, (len(solutions), 1)
        )
        by_time = design.x @ residuals.mT
        gradient = (design.psi / factor).T @ by_time.reshape(len(by_time), -1)
        norms = np.sqrt(
            (gradient**2)
            .sum(0)
            .reshape(-1, len(solutions), n_clusters)
            .sum(2)
            .T
        )
        norms[:, 0] = 0
        return norms

    norms, done = gradient_norms(np.ones(1, dtype=int), coef[:1])[0], 1
    # Start small. Once the path has left that set, take all that may enter by its end.
    columns = np.sort(np.argsort(-norms)[:10])
    while True:
        solver = Solver(
            quadratic(errors, columns, weights, len(factor)),
            LASSO,
            factor,
            0,
            0,
        )
        solver.warm_start(coef[done - 1][:, columns])
        for step in range(done, len(lams)):
            coef[step][:, columns] = solver.solve(lams[step], 5e-4).coef
        found = gradient_norms(columns, coef[done:])
        found[:, columns] = 0
        broken = np.flatnonzero(found.max(axis=1) > lams[done:])
        if not len(broken):
            break
        likely = found[broken[0] :].max(axis=0) > lams[-1]
        columns = np.union1d(columns, np.flatnonzero(likely))
        done += broken[0]
    return coef[:, :, 1:] * factor


def race(python: str) -> dict[str, float]:
    """CPU seconds of ours and of each of adelie's matrix types, and our largest relative excess."""
    panel = simulate(180, 240, 0.8).panel
    design = FMFLCM()._search(panel).design
    errors = Independent(design, 3, None)
    weights = FMFLCM(3).fit(panel).posterior.to_numpy().T
    weights = np.ascontiguousarray(weights / errors.curvature(weights).mean())
    (slot, subject), psi = (
        design.rows,
        design.psi / design.basis.factor(LASSO.smoothness),
    )
    rows = (design.x[slot, 1:, subject][:, :, None] * psi[slot, None]).reshape(
        len(slot), -1
    )
    y, mass = design.y[slot, subject], weights.T[subject]
    steepest = np.linalg.norm(
        (rows.T @ (mass * y[:, None])).reshape(240, -1), axis=1
    ).max()
    lams = steepest * np.geomspace(1, 0.03, 25)

    def objective(alpha: np.ndarray) -> np.ndarray:
        loss = (mass * (y[:, None] - rows @ alpha.reshape(25, -1, 3)) ** 2).sum(
            axis=(1, 2)
        ) / 2
        return loss + lams * np.linalg.norm(
            alpha.reshape(25, 240, -1), axis=2
        ).sum(axis=1)

    seconds = []
    for _ in range(3):
        start = time.process_time()
        alpha = our_path(errors, weights, lams)
        seconds.append(time.process_time() - start)
    with tempfile.TemporaryDirectory() as scratch:
        path = f"{scratch}/problem.npz"
        np.savez(
            path, rows=rows, y=y, weights=mass, lams=lams, size=psi.shape[1]
        )
        script = Path(__file__).with_name("adelie_path.py")
        peers = json.loads(subprocess.check_output([python, script, path]))
    ours = objective(alpha.transpose(0, 2, 3, 1))
    excess = max(
        np.abs(ours / objective(np.array(p["alpha"])) - 1).max()
        for p in peers.values()
    )
    return {"ours": min(seconds), "excess": excess} | {
        k: p["seconds"] for k, p in peers.items()
    }
