"""The US county study: the stroke panel, where it comes from, and maps of it.

The source files are read from the folder that the environment variable `FMFLCM_DATA` names.
Without it they are downloaded once into the user's cache, unless `FMFLCM_OFFLINE=1`.
"""

from importlib import import_module
from typing import Any

# Names load on first use, so that `available` does not wait for pandas and Numba.
_HOMES = {
    "analysis_frame": "_prepare",
    "authors_fit": "_authors",
    "available": "_fetch",
    "codebook_check": "_codebook",
    "county_shapes": "_shapes",
    "county_table": "_raw",
    "load_panel": "_prepare",
    "load_raw": "_raw",
    "looks_like_counties": "_fips",
    "paper_variables": "_dictionary",
    "plot_curves": "_plots",
    "plot_map": "_maps",
    "plot_matrix": "_plots",
    "sources": "_dictionary",
    "variables": "_dictionary",
    "write_data": "_export",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fmflcm.counties' has no attribute {name!r}")
    return getattr(import_module(f"fmflcm.counties.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
