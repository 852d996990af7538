"""A prior under which a subject may move to another cluster, once."""

from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from fmflcm.design import Design
from fmflcm.em import Membership

# The cost grows with the number of times at which a move may happen, so it is capped. With more
# than 16 distinct times, the cap makes the estimated time of a move coarser.
_MOST_CUTS = 15


def choose_cuts(times: np.ndarray) -> np.ndarray:
    """When a move may happen: between any two distinct times, or at evenly ranked such points."""
    grid = np.unique(times)
    cuts = (grid[1:] + grid[:-1]) / 2
    if len(cuts) <= _MOST_CUTS:
        return cuts
    return cuts[((np.arange(_MOST_CUTS) + 0.5) * len(cuts) / _MOST_CUTS).astype(int)]


class Paths:
    """All P paths: first staying in each cluster, then each move at each of the `cuts`.

    The cuts part the period into G stretches. `clusters` (P, G) is where a path is in each.
    """

    def __init__(self, design: Design, n_clusters: int, cuts: np.ndarray) -> None:
        self.n_clusters, self.cuts = n_clusters, cuts
        stretches = np.arange(len(cuts) + 1)
        pairs = permutations(range(n_clusters), 2)
        # A move is in cluster a up to and including the stretch before its cut, and then in b.
        moves = [np.where(stretches <= cut, a, b) for a, b in pairs for cut in stretches[:-1]]
        self.clusters = np.array([*(np.full(len(stretches), k) for k in range(n_clusters)), *moves])
        #: Each slot's stretch: (S, n), or (S, 1) on a grid.
        self.stretch = np.searchsorted(
            cuts, design.times[:, :1] if design.on_grid else design.times
        )
        #: Each path's cluster in each slot: (S, P, n) or (S, P, 1).
        self.at = np.ascontiguousarray(self.clusters[:, self.stretch].swapaxes(0, 1))
        # Each row's share of its subject's record: (S, n).
        self._share = design.x[:, 0] / design.x[:, 0].sum(axis=0)

    def by_slot(self, values: np.ndarray) -> np.ndarray:
        """`values` (P, n) or (S, P, n), summed over the paths in each cluster: (S, K, n)."""
        inside = self.at[:, None] == np.arange(self.n_clusters)[:, None, None]
        if inside.shape[3] == 1:
            return inside[..., 0].astype(float) @ values
        return np.einsum("skpn,spn->skn", inside, np.broadcast_to(values, self.at.shape))

    def by_cluster(self, posterior: np.ndarray) -> np.ndarray:
        """The expected share of each subject's rows in each cluster: (K, n)."""
        return np.einsum("skn,sn->kn", self.by_slot(posterior), self._share)


@dataclass(frozen=True)
class OneMove(Membership):
    """The first cluster comes from the model `initial`, and the last from that cluster's row of
    `transition` (K, K). A move is as likely at one cut as at another. The posterior is over paths.
    """

    paths: Paths
    initial: Membership
    transition: np.ndarray

    @classmethod
    def of(cls, paths: Paths, initial: Membership, transition: np.ndarray) -> "OneMove":
        """A path's prior is π_a T_aa if it stays, and π_a T_ab over the number of cuts if not."""
        first, last = paths.clusters[:, [0, -1]].T
        chance = transition[first, last] / np.where(first == last, 1, max(len(paths.cuts), 1))
        log_prior = initial.log_prior[first] + np.log(np.maximum(chance, 1e-300))[:, None]
        return cls(initial.proportions, log_prior, paths, initial, transition)

    @property
    def n_parameters(self) -> int:
        """Those of `initial`, and the K (K − 1) chances of a move."""
        n_moves = self.transition.size - len(self.transition) if len(self.paths.cuts) else 0
        return self.initial.n_parameters + n_moves

    @property
    def rate(self) -> float:
        """The chance that a subject moves during the period."""
        return float(1 - self.initial.proportions @ self.transition.diagonal())

    def at_first(self, posterior: np.ndarray) -> np.ndarray:
        """The posterior of the first cluster: (K, n)."""
        return np.eye(len(self.transition))[:, self.paths.clusters[:, 0]] @ posterior

    def by_cluster(self, posterior: np.ndarray) -> np.ndarray:
        """From the posterior over paths (P, n) to the share of rows in each cluster (K, n)."""
        return self.paths.by_cluster(posterior)

    def update(self, posterior: np.ndarray, weights: np.ndarray) -> "OneMove":
        """The M-step: T_ab is the expected share of those who begin in a that end in b."""
        flows = np.zeros_like(self.transition)
        np.add.at(flows, tuple(self.paths.clusters[:, [0, -1]].T), posterior @ weights)
        initial = self.initial.update(self.at_first(posterior), weights)
        new = self.of(self.paths, initial, flows / flows.sum(axis=1, keepdims=True))
        return replace(new, proportions=self.by_cluster(posterior * weights).mean(axis=1))
