"""Taking a recorded fit back to the EM loop."""

from dataclasses import replace
from typing import Any

import numpy as np

from fmflcm.design import Design
from fmflcm.em import State
from fmflcm.extensions.adaptive.curve_update import AdaptiveCurves
from fmflcm.extensions.adaptive.robust import slopes_of, with_slopes
from fmflcm.extensions.adaptive.stepwise import Extras
from fmflcm.extensions.averages.between import with_means
from fmflcm.extensions.error_models import ERROR_MODELS
from fmflcm.extensions.record import Record
from fmflcm.extensions.searches import make_search
from fmflcm.panel import Panel
from fmflcm.starts import Search


def fresh_search(record: Record, panel: Panel, **changes: Any) -> tuple[Search, Panel]:
    """The search that made `record`, with `changes` to its options, and the panel that it sees."""
    panel = with_means(panel, record.estimate.averaged)
    record.estimate.restrict(panel)
    search = make_search(replace(record.typed_options, **changes), panel, record.pairs)
    return replace(search, n_jobs=1), panel


def search_of(record: Record, panel: Panel, **changes: Any) -> tuple[Search, Panel]:
    """As `fresh_search`, but for the very model that won, with its terms and own slopes."""
    search: Any
    (search, panel), estimate = fresh_search(record, panel, **changes), record.estimate
    if not record.typed_options.rivals:
        return search, panel
    terms = tuple(_columns(record, panel, factors) for factors in estimate.terms.values())
    extras = Extras(terms, _columns(record, panel, estimate.slopes))
    return replace(search.with_extras(extras), tries_rivals=False), panel


def resume(record: Record, panel: Panel) -> tuple[Search, State, np.ndarray]:
    """For the bootstrap: the search, the fit as a start in it, and the columns that it selected."""
    search, panel = search_of(record, panel)
    return search, state_of(record, search.design, panel), columns_of(record, panel)


def columns_of(record: Record, panel: Panel) -> np.ndarray:
    """The columns of the design of `search_of` for the intercept and each selected curve."""
    return np.array([0, *_columns(record, panel, record.estimate.selected)])


def state_of(record: Record, design: Design, panel: Panel) -> State:
    """The fit as a start on `design`, with any own slopes and an adaptive fit's curves."""
    estimate, scaling, curves = record.estimate, design.scaling, None
    state = record.state(design, ERROR_MODELS[estimate.errors].n_variances)
    parameters = state.parameters
    assert parameters is not None
    if varying := _columns(record, panel, estimate.slopes):
        centres, spreads = scaling.of_columns(varying)
        slopes = slopes_of(parameters, varying).unscaled(-centres / spreads, 1 / spreads)
        parameters = with_slopes(parameters, slopes)
    if estimate.parts is not None:
        columns = columns_of(record, panel)
        coef = estimate.values @ np.linalg.inv(design.basis(estimate.knots)).T
        curves = AdaptiveCurves(columns, scaling.from_data(coef, columns), 0, 0, estimate.parts)
    return replace(state, curves=curves, parameters=parameters)


def _columns(record: Record, panel: Panel, names: tuple[str, ...]) -> tuple[int, ...]:
    return tuple(1 + [*panel.covariates, *record.estimate.terms].index(name) for name in names)
