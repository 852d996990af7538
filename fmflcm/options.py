"""The options of a fit, and the checks that are made before any work begins.

An estimator turns its arguments into `Options`, which the rest of the module reads. A fit can take
hours, so whatever can be refused is refused here first: options that do not go together, a panel
that cannot be fitted, and a job that memory cannot hold. Nothing here is statistics, and a reader
who wants the method can go on to `design.py`.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np

from fmflcm._additions import addition
from fmflcm._messages import FMFLCMWarning, InputError, as_list, find_name
from fmflcm._resources import free_memory
from fmflcm.design import assign_slots
from fmflcm.panel import Panel

#: What may be asked of a model: a fit, or one of the checks that follow a fit.
Use = Literal["fit", "bootstrap", "calibrate"]
# CPU seconds for one row in one cluster of one run, on a grid and off it. They are rounded from the
# benchmark, and may be out by a factor of five.
_ON_GRID, _OFF_GRID = 1e-6, 3e-6


# 1. The options, and those that do not go together


@dataclass(frozen=True)
class Options:
    """The checked options of either estimator. `FMFLCM` and `AdaptiveFMFLCM` document them.

    Each default is what an estimator without that option does, and what a result means if it was
    saved before the option existed.
    """

    method: str
    n_clusters: tuple[int, ...]
    intercept: bool
    keep: tuple[str, ...]
    shared: tuple[str, ...] | bool
    n_starts: int
    min_share: float
    max_knots: int
    max_iter: int
    tol: float
    between: bool = False
    membership: tuple[str, ...] = ()
    switching: bool = False
    spatial: tuple[str, ...] = ()
    errors: str = "robust"
    constant: tuple[str, ...] | bool = ()
    rivals: bool = False
    penalty: str | None = None
    lam: tuple[float, ...] | None = None
    rho: tuple[float, ...] | None = None
    smoothness: tuple[float, ...] | None = None
    seed: int = 0

    @classmethod
    def of(cls, method: str, values: Mapping[str, Any]) -> "Options":
        """From an estimator's or a saved result's options by name.

        Names that are not fields are passed over, and an absent one takes its default.
        """
        return cls(method, **{f.name: values[f.name] for f in fields(cls) if f.name in values})

    @property
    def adaptive(self) -> bool:
        """Whether these are the adaptive estimator's options, and not the paper's."""
        return self.method == "adaptive"

    @property
    def unpenalised(self) -> bool:
        """Whether the user has set every λ to zero."""
        return self.lam is not None and not any(self.lam)

    @property
    def beyond_paper(self) -> bool:
        """Whether any option asks for one of the additions.

        If none does, the files of the core make the whole fit by themselves.
        """
        chosen = (self.between, self.membership, self.switching, self.spatial)
        return self.errors != "independent" or any(chosen) or not isinstance(self.shared, bool)

    @property
    def bars_own_slopes(self) -> str | None:
        """The option, if any, whose algebra has no place for own slopes."""
        if self.switching:
            return "switching"
        return "spatial errors" if "errors" in self.spatial else None

    def check(self, use: Use = "fit") -> None:
        """Refuse options that do not go together, or not with this `use`.

        The first conflict that applies is raised, with the user's own values in its message.
        """
        conflicts = _CONFLICTS
        if self.beyond_paper or use == "calibrate":
            conflicts = conflicts + addition("extensions.conflicts", "This option").CONFLICTS
        for applies_to, clashes, message in conflicts:
            if applies_to == use and clashes(self):
                raise InputError(message.format(most=max(self.n_clusters), o=self))


#: A use, a test of whether the options rule it out, and what to tell the user if they do.
Conflict = tuple[Use, Callable[[Options], object], str]
# Those among the paper's own options. The additions list theirs in `extensions/conflicts.py`.
_CONFLICTS: list[Conflict] = [
    (
        "fit",
        lambda o: max(o.n_clusters) * o.min_share > 1,
        "{most} clusters cannot each hold {o.min_share:g} of the subjects. Lower n_clusters "
        "(--clusters) or min_share=... (--min-share).",
    ),
    (
        "fit",
        lambda o: o.penalty == "fs" and o.rho not in (None, (1.0,)),
        'FS has no ridge part, so rho is 1. Use penalty="fs-net" (--penalty fs-net) to set it.',
    ),
    (
        "fit",
        lambda o: (
            len(lam := o.lam or ()) > 1
            and (o.penalty == "fgs-net" or o.shared or o.n_clusters != (len(lam),))
        ),
        "Several values of lam mean one per cluster, which needs the penalty 'fs' or 'fs-net' and "
        "n_clusters equal to their number. Give one value, or none to have it tuned.",
    ),
]


def named_columns(options: Options, argument: str, panel: Panel) -> tuple[int, ...]:
    """The design's columns that an option names. A text covariate stands for its indicators.

    Column 0 is the intercept, so the first covariate is column 1. True names every covariate.
    """
    wanted: Iterable[str] | bool = getattr(options, argument)
    if isinstance(wanted, bool):
        return tuple(range(1, 1 + wanted * panel.n_covariates))
    names = list(panel.covariates)
    found = [
        find_name(str(n), [*names, *panel.levels], argument, "covariate") for n in as_list(wanted)
    ]
    indicators = {f"{name}[{level}]" for name in found for level in panel.levels.get(name, ())}
    return tuple(j + 1 for j, name in enumerate(names) if name in found or name in indicators)


# 2. Refusing jobs that cannot be done, and warning of those that would take hours


def check_panel(panel: Panel, n_clusters: int) -> None:
    """Refuse a panel to which `n_clusters` clusters cannot be fitted."""
    if not isinstance(panel, Panel):
        raise InputError(
            f"fit takes a Panel, not a {type(panel).__name__}. Make one with Panel.from_frame."
        )
    if panel.y is None or np.ptp(panel.y) == 0:
        raise InputError("The panel has no response that varies. Name one with response=.")
    if np.ptp(panel.time) == 0:
        raise InputError("Curves need at least two distinct times. Check time=... (--time).")
    if panel.n_subjects < 2 * n_clusters:
        raise InputError(
            f"A cluster needs at least two subjects, so {panel.n_subjects} allow at most "
            f"{panel.n_subjects // 2}, not {n_clusters}. Lower n_clusters (--clusters)."
        )


def check_size(options: Options, panel: Panel, n_knots: int, n_clusters: int) -> None:
    """Refuse a model with nothing to fit, or with more than the rows or the memory can hold."""
    n_kept = len(named_columns(options, "keep", panel))
    if not (options.intercept or panel.n_covariates):
        raise InputError("With no covariates and no intercept there is nothing to fit.")
    # A curve that no penalty can remove is always solved for, with a coefficient at each knot.
    n_never_out = options.intercept + (panel.n_covariates if options.unpenalised else n_kept)
    n_dense = n_knots * n_never_out
    if options.unpenalised and n_dense >= panel.n_observations:
        raise InputError(
            f"With no penalty, {n_dense:,} coefficients cannot be fitted to "
            f"{panel.n_observations:,} observations. Let lam be tuned, or use fewer covariates."
        )
    check_memory(panel, n_clusters, options.errors != "independent", n_dense)


def check_memory(panel: Panel, n_clusters: int, correlated: bool, n_dense: int) -> None:
    """Refuse a fit that memory cannot hold. `n_dense` coefficients are solved for at once.

    `needs` counts the numbers, of 8 bytes each, that the three large kinds of array hold. Its keys
    are the advice to give if that kind is the largest.
    """
    n_slots = int(assign_slots(panel)[0].max()) + 1
    cells = n_slots * panel.n_subjects
    needs = {
        f"{panel.n_subjects:,} subjects × {n_slots:,} times × {panel.n_covariates:,} covariates; "
        "use fewer of any, or round the times": cells * (2 * panel.n_covariates + 40 * n_clusters),
        f"correlated errors over {n_slots:,} times a subject; use fewer times, or FMFLCM with "
        # A forecast for one subject needs every pair of its times.
        "independent errors (--method paper --errors independent)": correlated
        * (15 * n_clusters * cells + 6 * n_slots**2),
        f"{n_dense:,} coefficients a cluster that are never selected out; keep fewer covariates, "
        "and give no lam of 0": 3 * n_clusters * n_dense**2,
    }
    needed, free = 8 * sum(needs.values()), free_memory()
    if needed > free:
        raise InputError(
            f"This fit needs about {needed / 1e9:,.1f} GB and {free / 1e9:,.1f} GB is free. "
            f"Most of it is for {max(needs, key=needs.__getitem__)}."
        )


def warn_if_slow(options: Options, panel: Panel, n_fits: int = 1) -> None:
    """Warn at once if `n_fits` searches may take more than an hour of CPU time."""
    # Each K has its random starts, and about twenty other runs.
    runs = sum(k * (2 * options.n_starts + 20) for k in options.n_clusters)
    # The cost grows with the rows, with covariates beyond 100, and with knots beyond 12, squared.
    size = panel.n_observations * max(1, panel.n_covariates / 100)
    size *= max(1, min(options.max_knots, len(np.unique(panel.time))) / 12) ** 2
    rate = (_ON_GRID if assign_slots(panel)[1] else _OFF_GRID) * (5 if options.switching else 1)
    if (hours := n_fits * runs * size * rate / 3600) > 1:
        warnings.warn(
            f"This may take a long time: our rough estimate is {hours:,.1f} hours of CPU time. "
            "Use more workers (n_jobs, --jobs), fewer clusters, starts or replicates, or first try "
            "a sample of the subjects.",
            FMFLCMWarning,
            stacklevel=3,
        )
