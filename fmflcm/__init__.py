"""Finite mixtures of functional linear concurrent models, after Luo et al. (2025)."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `fmflcm --help` does not wait for pandas and Numba.
_HOMES = {
    "Bands": "_bands",
    "Comparison": "_validation",
    "FMFLCM": "_model",
    "FMFLCMWarning": "_exceptions",
    "FitError": "_exceptions",
    "InputError": "_exceptions",
    "Panel": "_panel",
    "Prediction": "_prediction",
    "Result": "_result",
    "Stability": "_validation",
    "compare": "_validation",
    "cross_validate": "_validation",
    "impute": "_impute",
    "read_table": "_reader",
    "stability": "_validation",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fmflcm' has no attribute {name!r}")
    return getattr(import_module(f"fmflcm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
