"""Who neighbours whom, as sparse matrices."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

# The Potts prior hides one fold's data at a time. With eight, most subjects have no neighbour in
# their own fold, as a county has about six. Another number would change that prior slightly.
N_FOLDS = 8


class Graph:
    """From `pairs` (m, 2) of subjects' positions, which are distinct and run both ways.

    `weights` is W, whose row averages over a subject's neighbours, and is zero for an island.
    """

    def __init__(self, pairs: np.ndarray, n_subjects: int) -> None:
        self.source, self.target = pairs[np.lexsort(pairs.T[::-1])].T
        degree = np.bincount(self.source, minlength=n_subjects)
        entries = (1 / degree[self.source], (self.source, self.target))
        self.weights = csr_array(entries, shape=(n_subjects, n_subjects))
        self.adjacency = self.weights.sign()

    @cached_property
    def folds(self) -> np.ndarray:
        """A fold for each subject (n,). They are even in size, and part neighbours if they can."""
        starts = self.weights.indptr
        folds, sizes = np.full(len(starts) - 1, N_FOLDS), np.zeros(N_FOLDS)
        # Greedy colouring: take the fold with the fewest neighbours, and of those the smallest.
        for i in range(len(folds)):
            near = np.bincount(folds[self.target[starts[i] : starts[i + 1]]], minlength=N_FOLDS)
            folds[i] = (near[:N_FOLDS] * len(folds) + sizes).argmin()
            sizes[folds[i]] += 1
        return folds

    def morans_i(self, values: np.ndarray) -> float:
        """Moran's I of `values` (n,), over the subjects that have a neighbour.

        It is e′We / e′e for the centred values e, since each row of W adds up to 1.
        """
        linked = np.unique(self.source)
        centred = values - values[linked].mean()
        return float(centred @ (self.weights @ centred) / (centred[linked] ** 2).sum())
