"""Finite mixtures of functional linear concurrent models, after Luo et al. (2025)."""

from fmflcm._lazy import lazy_names

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_names(
    __name__,
    {
        "_bands": ["Bands"],
        "_exceptions": ["FMFLCMWarning", "FitError", "InputError"],
        "_impute": ["impute"],
        "_model": ["FMFLCM"],
        "_panel": ["Panel"],
        "_prediction": ["Prediction"],
        "_reader": ["read_table"],
        "_result": ["Result"],
        "_validation": ["Comparison", "Stability", "compare", "cross_validate", "stability"],
    },
)
