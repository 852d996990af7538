"""What only an adaptive fit has, from the scale of the fit to the data's own units."""

from dataclasses import replace
from typing import cast

import numpy as np

from fmflcm.extensions.adaptive.adaptive_fields import term_name
from fmflcm.extensions.adaptive.curve_update import curves_of
from fmflcm.extensions.adaptive.robust import Robust, slopes_of, with_slopes
from fmflcm.extensions.averages.between import add_within
from fmflcm.extensions.error_models import ERROR_MODELS
from fmflcm.extensions.estimate import ExtendedEstimate
from fmflcm.extensions.extended_design import ExtendedDesign
from fmflcm.fitted import Applied
from fmflcm.panel import Panel
from fmflcm.starts import Found, Run


def with_inference(
    estimate: ExtendedEstimate, winner: Found, order: np.ndarray, panel: Panel
) -> ExtendedEstimate:
    """The estimate with what only an adaptive fit has: its uncertainty, parts and own slopes."""
    design, curves = winner.search.design, curves_of(winner.best.state)
    root = design.scaling.to_data(winner.inference.root[:, order], curves.columns, change=True)
    root = (root @ design.basis(estimate.knots).T).transpose(1, 2, 0, 3)
    estimate = replace(estimate, covariance=root.mT @ root, parts=curves.variances)
    if estimate.averaged:
        root = np.einsum("ab,kbrl->karl", add_within(estimate.selected, estimate.averaged), root)
        estimate = replace(estimate, between_covariance=root.mT @ root)
    if not (varying := winner.search.extras.slopes):
        return estimate
    slopes = slopes_of(estimate.parameters, varying).unscaled(*design.scaling.of_columns(varying))
    names = tuple(panel.covariates[j - 1] for j in varying)
    return replace(estimate, slopes=names, parameters=with_slopes(estimate.parameters, slopes))


def own_slope_part(applied: Applied) -> np.ndarray:
    """The expected contribution (N,) of the subjects' own slopes, in their likeliest clusters.

    Outliers are set aside first, or a mistyped value would pass for a steep slope.
    """
    errors = cast(Robust, applied.errors).given(applied.residuals)
    part = errors.residuals - errors.covariance.without_slopes(errors.residuals)
    slot, subject = errors.design.rows
    return part[slot, applied.row_posterior.argmax(axis=1), subject]


def estimate_with_terms(
    run: Run, design: ExtendedDesign, panel: Panel, errors: str
) -> ExtendedEstimate:
    """The run's estimate, with a name and the centres for each term of `design` that it uses."""
    factors = [tuple(panel.covariates[j - 1] for j in term) for term in design.terms]
    names = [term_name(term, panel.covariates) for term in factors]
    n_variances = ERROR_MODELS[errors].n_variances
    estimate = ExtendedEstimate.of(run, design, [*panel.covariates, *names], errors, n_variances)
    terms, centres = {}, dict[str, float]()
    for name, term, columns in zip(names, factors, design.terms, strict=True):
        if name in estimate.selected:
            terms[name] = term
            centres |= zip(term, design.scaling.of_columns(columns)[0].tolist(), strict=True)
    return replace(estimate, terms=terms, centres=centres)
