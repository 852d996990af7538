"""Finite mixtures of functional linear concurrent models, after Luo et al. (2025).

The files directly in this folder are the paper's method, and run by themselves. Each folder holds
an addition or a study, and is loaded on first use. Only the names in `__all__` are promised, here
and in `fmflcm.counties` and `fmflcm.simulation`. Every other module may change.
"""

from typing import TYPE_CHECKING

from fmflcm._additions import lazy_names

if TYPE_CHECKING:  # Editors and type checkers cannot follow `lazy_names`.
    from fmflcm._messages import FitError, FMFLCMWarning, InputError
    from fmflcm.bootstrap import Bands
    from fmflcm.estimator import FMFLCM
    from fmflcm.extensions.adaptive.adaptive_estimator import AdaptiveFMFLCM
    from fmflcm.extensions.forecasts.backtest_scores import Backtest
    from fmflcm.extensions.forecasts.prediction import Prediction
    from fmflcm.extensions.space.neighbour_files import read_neighbours
    from fmflcm.extensions.validation.comparison import compare, cross_validate
    from fmflcm.extensions.validation.outcomes import Comparison, Stability
    from fmflcm.extensions.validation.stability import stability
    from fmflcm.imputation import drop_mostly_missing, impute
    from fmflcm.io.reader import read_table
    from fmflcm.panel import Panel
    from fmflcm.result import Result

__version__ = "0.4.0"

__getattr__, __dir__, __all__ = lazy_names(
    __name__,
    {
        # The paper.
        "panel": ["Panel"],
        "imputation": ["drop_mostly_missing", "impute"],
        "estimator": ["FMFLCM"],
        "result": ["Result"],
        "bootstrap": ["Bands"],
        "_messages": ["FMFLCMWarning", "FitError", "InputError"],
        # The additions.
        "io.reader": ["read_table"],
        "extensions.adaptive.adaptive_estimator": ["AdaptiveFMFLCM"],
        "extensions.forecasts.prediction": ["Prediction"],
        "extensions.forecasts.backtest_scores": ["Backtest"],
        "extensions.space.neighbour_files": ["read_neighbours"],
        "extensions.validation.comparison": ["compare", "cross_validate"],
        "extensions.validation.stability": ["stability"],
        "extensions.validation.outcomes": ["Comparison", "Stability"],
    },
)
