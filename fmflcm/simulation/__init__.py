"""The simulation study of the paper's section 3."""

from fmflcm._additions import lazy_names

__getattr__, __dir__, __all__ = lazy_names(
    __name__,
    {
        "_competitors": ["fit_competitor"],
        "_designs": ["simulate", "true_curves"],
        "_measures": ["score"],
        "_figures": ["plot_estimates", "plot_measures", "plot_truth"],
        "_realistic": ["REALISTIC_DESIGNS", "simulate_realistic"],
        "_membership": ["simulate_membership"],
        "_sampling": ["Simulation"],
        "_spatial": ["simulate_spatial"],
        "_study": ["run_replicate", "run_study"],
    },
)
