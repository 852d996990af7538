"""What the checks share in repeating a fit on part of a panel."""

from dataclasses import replace
from typing import Any

import numpy as np

from fmflcm._messages import FitError, as_list
from fmflcm.estimator import FMFLCM, Estimator, Running
from fmflcm.extensions.adaptive.adaptive_estimator import AdaptiveFMFLCM
from fmflcm.extensions.averages.averages import kept_covariates
from fmflcm.extensions.extended_fit import Start, fit
from fmflcm.extensions.record import Record
from fmflcm.options import check_panel
from fmflcm.panel import Panel, independent_units
from fmflcm.result import Result


def estimator_of(record: Record, **changes: object) -> Estimator:
    """The estimator that made `record`, with `changes` to its options."""
    options: dict[str, Any] = record.options | changes
    del options["seed"]
    # A fit adds the means of the kept covariates itself, where its part of the panel has them.
    sources = record.estimate.mean_sources
    asked = [name for name in options["keep"] if name not in sources]
    added = kept_covariates(replace(record.panel, covariates=record.covariates), asked)
    options["keep"] = [name for name in options["keep"] if sources.get(name) not in added]
    if record.pairs is not None:
        options["neighbours"] = np.asarray(record.panel.subjects, dtype=object)[record.pairs]
    return (AdaptiveFMFLCM if record.typed_options.adaptive else FMFLCM)(**options)


def try_fit(model: Estimator, panel: Panel, running: Running, start: Start = None) -> Result | None:
    """A fit or None. It keeps its warnings, since raising every refit's would bury the first."""
    try:
        check_panel(panel, max(as_list(model.n_clusters)))
        return Result(fit(model, panel, running, start), panel)
    except FitError:
        return None


def shuffled_groups(panel: Panel, rng: np.random.Generator) -> np.ndarray:
    """Each subject's place in a random order of the blocks, or of the subjects."""
    names, index = np.unique(independent_units(panel), return_inverse=True)
    return rng.permutation(len(names))[index]
