"""The membership model's log odds, in the covariates' own units and with intervals."""

from copy import copy

import numpy as np
import pandas as pd
from scipy.special import ndtri, softmax

from fmflcm._messages import listed
from fmflcm.design import Design
from fmflcm.em import State
from fmflcm.extensions.members import Members
from fmflcm.extensions.membership.logit import PRIOR_VARIANCE, Logit
from fmflcm.extensions.membership.membership_fields import Prior
from fmflcm.extensions.membership.subject_covariates import SubjectCovariates
from fmflcm.extensions.switching.moves import OneMove
from fmflcm.panel import INTERCEPT, Panel


def about_membership(covariates: SubjectCovariates, unbounded: np.ndarray) -> list[str]:
    messages = []
    if covariates.averaged:
        messages.append(
            f"{listed(covariates.averaged)} varies in time, so the membership model uses each "
            "subject's mean."
        )
    if unbounded.any():
        messages.append(
            f"The data do not bound the log odds of {listed(np.array(covariates.names)[unbounded])}"
            ": there is perfect separation of the clusters, or nearly so, or the covariates are "
            "collinear. A weak prior keeps the estimate finite, but its size means little."
        )
    return messages


# Where the prior gives this share of a log odds' precision, the data do not bound it.
_SEPARATED = 0.02


def prior_of(
    state: State, order: np.ndarray, design: Design, panel: Panel, wanted: tuple[str, ...]
) -> tuple[Prior | None, dict[str, pd.DataFrame], list[str]]:
    """The prior unless it is constant, with the table of its log odds and any warnings."""
    model, posterior, moves = state.membership, state.posterior, (None, None)
    if isinstance(model, OneMove):
        moves = (model.transition[np.ix_(order, order)], model.paths.cuts)  # type: ignore[assignment]
        posterior, model = model.at_first(posterior), model.initial
    assert model
    if not wanted:
        odds = np.log(model.proportions[order])[:, None]
        return None if moves[0] is None else Prior(odds, (), {}, *moves), {}, []

    assert isinstance(model, Logit)
    covariates = SubjectCovariates.of(panel, wanted)
    centre, spread = covariates.values.mean(axis=0), covariates.spread
    # The fit's log odds are in standardised covariates, and against its own first cluster.
    units = np.diag(np.r_[1, 1 / spread])
    units[0, 1:] = -centre / spread
    against_first = np.eye(len(order))[order] - np.eye(len(order))[order[0]]
    linear = np.kron(against_first[:, 1:], units)
    covariance = model.covariance(posterior, design.weights)[: linear.shape[1], : linear.shape[1]]
    coef = against_first @ model.coef @ units.T
    half = ndtri(0.975) * np.sqrt(np.diag(linear @ covariance @ linear.T)).reshape(coef.shape)
    names = [INTERCEPT, *covariates.names]
    index = pd.MultiIndex.from_product(
        [names, range(2, len(order) + 1)], names=["covariate", "cluster"]
    )
    columns = {"estimate": coef, "lower": coef - half, "upper": coef + half}
    table = pd.DataFrame({name: values[1:].T.ravel() for name, values in columns.items()}, index)
    loose = covariance.diagonal().reshape(-1, len(names))[:, 1:] > _SEPARATED * PRIOR_VARIANCE
    notes = about_membership(covariates, loose.sum(axis=0) > 0)
    if model.votes is not None:
        # A new subject's neighbours are unknown, so the intercepts must give the proportions alone.
        for _ in range(30):
            chances = softmax(coef[:, :1] + coef[:, 1:] @ covariates.values.T, axis=0)
            shares = np.average(chances, axis=1, weights=design.weights)
            coef[:, 0] += np.log(model.proportions[order] / shares)
    prior = Prior(coef, covariates.sources, covariates.levels, *moves)
    return prior, {"membership": table.reset_index()}, notes


class MembershipMembers(Members):
    """`Result.membership`, the log odds by which covariates explain who is in which cluster."""

    @property
    def membership(self) -> pd.DataFrame | None:
        """With ``membership=``, each ``covariate``'s log odds of a ``cluster`` against cluster 1
        per unit, as ``estimate``, with the 95% interval ``lower`` to ``upper``."""
        return copy(self._record.tables.get("membership"))
