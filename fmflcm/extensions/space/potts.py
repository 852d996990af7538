"""What a subject's neighbours say of its cluster, under a Potts prior."""

import numpy as np
from scipy.special import softmax

from fmflcm.extensions.space.graph import N_FOLDS, Graph


def count_votes(
    graph: Graph, votes: np.ndarray | None, odds: np.ndarray, density: np.ndarray, strength: float
) -> np.ndarray:
    """One mean-field step for the expected number of neighbours in each cluster: (K, F, n).

    `odds` (K, n) is the log prior with no neighbours, and `density` (K, n) the log density. There
    is a map for each of the graph's F folds, which is blind to that fold's data. A subject's data
    would otherwise come back to it through its neighbours, and make regions out of noise.
    """
    sees = graph.folds != np.arange(N_FOLDS)[:, None]  # Whose data each map sees: (F, n).
    logits = odds[:, None] + density[:, None] * sees + (0 if votes is None else strength * votes)
    beliefs = softmax(logits, axis=0)
    # Add up the neighbours' beliefs, for every cluster and map at once.
    return (graph.adjacency @ beliefs.reshape(-1, len(graph.folds)).T).T.reshape(beliefs.shape)


def own_votes(graph: Graph, votes: np.ndarray) -> np.ndarray:
    """Each subject's votes (K, n), from the map that has not seen its data."""
    return votes[:, graph.folds, np.arange(len(graph.folds))]
