"""The US county study: the stroke panel, where it comes from, and maps of it.

The source files are read from the folder that the environment variable `FMFLCM_DATA` names.
Without it they are downloaded once into the user's cache, unless `FMFLCM_OFFLINE=1`.
"""

from fmflcm._additions import lazy_names

__getattr__, __dir__, __all__ = lazy_names(
    __name__,
    {
        "_authors": ["authors_fit"],
        "_codebook": ["codebook_check"],
        "_dictionary": ["check_sources", "paper_variables", "sources", "variables", "write_data"],
        "_fetch": ["available"],
        "_fips": ["looks_like_counties"],
        "_hover": ["hover_map"],
        "_maps": ["plot_map"],
        "_plots": ["plot_curves", "plot_matrix"],
        "_prepare": ["analysis_frame", "load_panel"],
        "_raw": ["county_table", "load_raw", "yearly_population"],
        "_shapes": ["county_shapes", "neighbours"],
    },
)
