"""Time adelie on the path that `convex.py` saved. It runs in an environment of its own."""

import json
import sys
import time

import adelie as ad
import numpy as np
from scipy.sparse import csc_matrix

saved = np.load(sys.argv[1])
rows, y, weights, lams = (
    saved["rows"],
    saved["y"],
    saved["weights"],
    saved["lams"],
)
n_clusters, width = weights.shape[1], int(saved["size"]) * weights.shape[1]

# Rows of negligible weight are left out wherever the matrix type allows, to adelie's advantage.
cluster, row = np.nonzero(1e-9 * weights.max() < weights.T)
stacked = np.zeros((len(row), rows.shape[1], n_clusters))
stacked[np.arange(len(row)), :, cluster] = rows[row]
stacked = np.asfortranarray(stacked.reshape(len(row), -1))
blocks = [
    ad.matrix.block_diag(
        [np.asfortranarray(part[row[cluster == k]]) for k in range(n_clusters)]
    )
    for part in np.split(rows, stacked.shape[1] // width, axis=1)
]
kept = y[row], weights[row, cluster]
everything = np.asfortranarray(np.kron(rows, np.eye(n_clusters)))
problems = {
    "dense, all rows": (
        ad.matrix.dense(everything),
        np.repeat(y, n_clusters),
        weights.ravel(),
    ),
    "dense": (ad.matrix.dense(stacked), *kept),
    "sparse": (ad.matrix.sparse(csc_matrix(stacked)), *kept),
    "block_diag": (ad.matrix.concatenate(blocks, axis=1), *kept),
    "kronecker_eye": (
        ad.matrix.kronecker_eye(np.asfortranarray(rows), n_clusters),
        np.repeat(y, n_clusters),
        weights.ravel(),
    ),
}
groups = np.arange(0, stacked.shape[1], width)
results = {}
for name, (matrix, response, mass) in problems.items():
    seconds = []
    for _ in range(3):
        start = time.process_time()
        state = ad.grpnet(
            matrix,
            ad.glm.gaussian(response, weights=mass / mass.sum()),
            groups=groups,
            penalty=np.ones(len(groups)),
            lmda_path=lams / mass.sum(),
            intercept=False,
            early_exit=False,
            progress_bar=False,
        )
        seconds.append(time.process_time() - start)
    alpha = state.betas.toarray()
    if name == "block_diag":
        alpha = alpha.reshape(len(alpha), len(groups), n_clusters, -1).swapaxes(
            2, 3
        )
    results[name] = {
        "seconds": min(seconds),
        "alpha": alpha.reshape(len(lams), -1).tolist(),
    }
json.dump(results, sys.stdout)
