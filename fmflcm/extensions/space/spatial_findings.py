"""What a fit says of space: its strengths, what its residuals still share, and any warnings."""

from dataclasses import replace
from typing import Any

import numpy as np

from fmflcm.em import Membership, State
from fmflcm.extensions.averages.between import subject_means
from fmflcm.extensions.estimate import ExtendedEstimate
from fmflcm.extensions.members import Members
from fmflcm.extensions.membership.logit import Logit
from fmflcm.extensions.record import Record
from fmflcm.extensions.space.autoregression import STRONGEST, Spatial
from fmflcm.extensions.space.graph import Graph
from fmflcm.extensions.space.potts import count_votes, own_votes
from fmflcm.panel import Panel
from fmflcm.starts import Search

# Moran's I is worth a warning if it is this large, and this many standard errors from zero.
_LARGE, _CLEAR = 0.2, 3.0
# Each mean-field step carries the votes one neighbour further. A fit takes about as many.
_VOTING_STEPS = 30


def prior_from_neighbours(
    estimate: ExtendedEstimate, panel: Panel, membership: Membership, order: np.ndarray
) -> np.ndarray:
    """What the other places' data add to each place's log prior, up to a constant: (n, K).

    Only a Potts prior adds anything. Under shared errors the fit's own votes will not do, because a
    place's responses enter its neighbours' densities. So the votes are counted again from each
    place's density on its own. `order` takes the clusters of `membership` to those of `estimate`.
    """
    if not isinstance(membership, Logit) or not (graph := membership.graph):
        return np.zeros((panel.n_subjects, len(order)))
    alone = estimate.apply(panel)
    density = alone.errors.log_density(alone.residuals)
    odds, maps = (membership.coef @ membership.covariates)[order], None
    for _ in range(_VOTING_STEPS):
        maps = count_votes(graph, maps, odds, density, membership.strength)
    assert maps is not None
    without_neighbours = estimate.models(alone.errors.design, panel)[1].log_prior
    return (odds + membership.strength * own_votes(graph, maps) - without_neighbours).T


def describe(record: Record) -> dict[str, float | None] | None:
    """`Result.spatial`."""
    if record.pairs is None:
        return None
    facts = record.facts.get("spatial", {"errors": None, "membership": None})
    graph, strength = Graph(record.pairs, record.panel.n_subjects), facts["errors"]
    means = subject_means(record.panel, record.residuals[:, None])[:, 0]
    left = None if strength is None else graph.morans_i(means - strength * (graph.weights @ means))
    return facts | {"morans_i": graph.morans_i(means), "morans_i_filtered": left}


def cautions(record: Record) -> list[str]:
    if record.pairs is None or not (facts := describe(record)):
        return []
    if facts["errors"] == STRONGEST:
        return [
            f"The errors' autoregression reached its limit of {STRONGEST}. The response is "
            "smoother in space than the model allows, so its bands may be too narrow."
        ]
    # Without dependence, the variance of Moran's I is about one over the number of borders.
    least = max(_LARGE, _CLEAR * (2 / len(record.pairs)) ** 0.5)
    if facts["errors"] is None and (moran := facts["morans_i"] or 0) > least:
        return [
            f"Neighbours' residuals are alike (Moran's I is {moran:.2f}), but this fit treats them "
            "as independent. It may select too much, and any regions may be shared errors alone. "
            'Refit with AdaptiveFMFLCM and spatial="errors" or "errors,membership" '
            "(--method adaptive --spatial errors)."
        ]
    return []


def without_neighbours(
    estimate: ExtendedEstimate, search: Search, state: State
) -> tuple[ExtendedEstimate, dict[str, Any]]:
    """The estimate for a subject whose neighbours are unknown, and the spatial strengths."""
    strengths: dict[str, Any] = {"errors": None, "membership": None}
    if isinstance(state.membership, Logit) and state.membership.graph:
        strengths["membership"] = state.membership.strength
    if isinstance(errors := search.mixture.resume(state)[0], Spatial):
        strengths["errors"] = errors.strength
        parameters = estimate.parameters[:, :-1].copy()
        parameters[:, 0] *= errors.space.inflation(errors.strength)
        estimate = replace(estimate, parameters=parameters)
    return estimate, strengths


class SpatialMembers(Members):
    """`Result.spatial`, which says how alike neighbours are."""

    @property
    def spatial(self) -> dict[str, float | None] | None:
        """With neighbours, the strength of the autoregression of the ``errors`` and that of the
        Potts prior on the ``membership``, or None for one that was not fitted; ``morans_i`` of the
        subjects' mean residuals; and ``morans_i_filtered``, the same after the autoregression."""
        return describe(self._record)


#: The names under which a saved result holds this addition, and their places in its record.
SAVED = {
    "neighbours": "pairs",
    "neighbour_evidence": "neighbour_evidence",
    "neighbour_prior": "neighbour_prior",
}
