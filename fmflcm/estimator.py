"""The estimator that users call: its options, and the course of a fit.

Start reading at `Estimator._fit`, which is the paper's method from end to end. It passes through
the other files in this order:

1. `design.py` standardises the panel, and `basis.py` makes the splines.
2. `search.py` makes many runs of the EM loop in `em.py`, whose curves come from `m_step.py`.
3. `fitted.py` takes the run of least BIC back to the data's own units.
4. `diagnostics.py` looks for reasons to doubt it.

`Estimator.fit` checks the input before that, and wraps the outcome in a `Result` after it.
`FMFLCM`, at the bottom, adds the options of the penalty and documents them all.
"""

import warnings
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from fmflcm._additions import addition
from fmflcm._messages import (
    MOST_FITS,
    FMFLCMWarning,
    InputError,
    as_list,
    check_seed,
    listed,
    option,
)
from fmflcm._resources import on_one_thread
from fmflcm.diagnostics import (
    about_correlation,
    about_lags,
    about_search,
    about_shrinkage,
    lagged_responses,
)
from fmflcm.em import State
from fmflcm.fitted import Estimate, Fitted
from fmflcm.options import Options, check_panel, warn_if_slow
from fmflcm.panel import Panel
from fmflcm.penalty import PENALTIES
from fmflcm.result import Result
from fmflcm.search import PaperSearch, paper_mixture, paper_search
from fmflcm.starts import GIVEN, Found, Search, choose
from fmflcm.uniform_visits import rows_to_fit

_SPATIAL = ("errors", "membership")


# 1. The course of a fit, which the adaptive estimator shares


class Running(NamedTuple):
    """How a search is run. Only the `seed` can change what it finds.

    `n_jobs` is the number of worker processes, and `progress` asks for a progress bar.
    """

    seed: int
    n_jobs: int | None = 1
    progress: bool = False

    def search(
        self, search: Search, options: Options, start: State | None
    ) -> tuple[Search, dict[int, Found]]:
        """The best fit for each K, or the one fit from a given `start`, after the search itself."""
        search = replace(search, n_jobs=self.n_jobs, progress=self.progress)
        if start:
            return search, {len(start.posterior): search.from_start(GIVEN, start)}
        return search, search.explore(sorted(set(options.n_clusters)), options.n_starts, self.seed)


@dataclass(frozen=True)
class Estimator:
    """The options and the `fit` that `FMFLCM` shares with the adaptive estimator."""

    _method: ClassVar[str]

    n_clusters: int | Iterable[int] = (1, 2, 3, 4)
    _: KW_ONLY
    intercept: bool = True
    keep: Iterable[str] = ()
    between: bool = False
    membership: Iterable[str] = ()
    switching: bool = False
    spatial: str | Iterable[str] = ()
    neighbours: Any = field(default=None, repr=False, compare=False)
    n_starts: int = 5
    min_share: float = 0.05
    max_knots: int = 12
    max_iter: int = 300
    tol: float = 1e-5

    def __post_init__(self) -> None:
        """Check the options, and put each into one form, so that a mistake shows before any fit."""
        self._settle("n_clusters", Integral, 1, several=True)
        self._settle("n_starts", Integral, 1, MOST_FITS)
        for name, least in (("max_knots", 2), ("max_iter", 1)):
            self._settle(name, Integral, least)
        self._settle("min_share", Real, 0, 1)
        self._settle("tol", Real, 0)
        self._set("keep", tuple(as_list(self.keep)))
        self._set("membership", tuple(as_list(self.membership or ())))
        kinds = {
            k.strip().lower() for kind in as_list(self.spatial or ()) for k in str(kind).split(",")
        }
        self._set("spatial", tuple(sorted(kinds)))
        for name in ("intercept", "between", "switching", "rivals"):
            if (value := getattr(self, name, False)) not in (True, False):
                raise InputError(f"{name} must be True or False, not {value!r}.")
        if unknown := kinds - set(_SPATIAL):
            raise InputError(
                f"{option('spatial')} takes {listed(_SPATIAL)}, not {listed(unknown)}."
            )
        if kinds and self.neighbours is None:
            raise InputError(f"{option('spatial')} needs {option('neighbours')}.")
        self._typed_options().check()

    def fit(
        self,
        panel: Panel,
        *,
        seed: int = 0,
        init: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Result:
        """Cluster the subjects and select the covariates.

        Parameters
        ----------
        panel : Panel
        seed : int
            Seeds the random starts. The result does not depend on `n_jobs`.
        init : pandas.Series or array, optional
            Starting labels in place of the random starts, indexed by subject or in the order of
            `panel.subjects`. They set the number of clusters.
        n_jobs : int, optional
            The number of worker processes, or -1 for all cores. By default one, or what
            `joblib.parallel_config` says.
        progress : bool
            Show progress when the work takes more than a moment.

        Returns
        -------
        Result

        Raises
        ------
        InputError
            If the panel or the options cannot be used.
        FitError
            If no start gives a usable fit.
        """
        check_seed(seed)
        check_panel(panel, max(counts := as_list(self.n_clusters)))
        if self.membership:
            covariates = addition("extensions.membership.subject_covariates", "membership=")
            covariates.check_membership(panel, as_list(self.membership))
        warn_if_slow(options := self._typed_options(), panel)
        # Leaving out uniform visits may lose subjects, so the panel is checked again, and the
        # user's starting labels are cut down to those who remain.
        rows, left_out = rows_to_fit(panel)
        check_panel(rows, max(counts))
        places = panel.subjects.get_indexer(rows.subjects)
        start = None if init is None else State(_memberships(init, panel, counts)[:, places])
        running = Running(int(seed), n_jobs, progress)
        if options.beyond_paper or self.neighbours is not None:
            fit = addition("extensions.extended_fit", "This option").fit
            fitted = fit(self, rows, running, start)
        else:
            fitted = on_one_thread(self._fit, rows, running, start)
        result = Result(fitted.without(left_out).keeping(panel), panel)
        # The panel's own notes were raised when it was built.
        for message in result.warnings[len(panel.notes) :]:
            warnings.warn(message, FMFLCMWarning, stacklevel=2)
        return result

    def _fit(self, panel: Panel, running: Running, start: State | None) -> Fitted:
        """The paper's method from end to end: search, choose K by BIC, and read off the winner."""
        notes = about_lags(panel, lagged_responses(panel))
        panel = replace(panel, notes=(*panel.notes, *notes))
        search, found = running.search(self._search(panel), self._typed_options(), start)
        run, design = choose(found).best, search.design
        assert run.state

        # One more E-step, in the data's own units, gives the posterior and the means to report.
        estimate = Estimate.of(run, design, panel.covariates)
        options = self._options() | {"seed": running.seed}
        applied = estimate.apply(panel)
        fitted = Fitted.of(found, estimate, applied, panel, options, design.log_jacobian)
        cautions = about_search(fitted) + about_correlation(fitted)
        cautions += about_shrinkage(fitted, search.mixture, run.state)
        return replace(fitted, warnings=(*panel.notes, *cautions))

    def _options(self) -> dict[str, Any]:
        """The options by name, as a result keeps them. The neighbours are data, and not kept."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "neighbours"}

    def _typed_options(self) -> Options:
        """The same options, in the form that the rest of the module reads."""
        return Options.of(self._method, self._options())

    def _notes(self) -> list[str]:
        """Warnings about the options themselves."""
        return []

    def _search(self, panel: Panel) -> PaperSearch:
        """The paper's search on `panel`. The simulation study's competitors alter it."""
        options = self._typed_options()
        return paper_search(paper_mixture(options, panel), options, panel)

    def _set(self, name: str, value: object) -> None:
        """Store an option's checked form, which a frozen dataclass would otherwise forbid."""
        object.__setattr__(self, name, value)

    def _settle(
        self, name: str, kind: type, low: float, high: float = np.inf, *, several: bool = False
    ) -> None:
        """Check a numeric option, and make it a plain number or a tuple of them.

        Each value must be of the `kind`, and from `low` to `high`. An option that may have
        `several` becomes a tuple even if it has one.
        """
        values = as_list(getattr(self, name))
        fits = all(isinstance(v, kind) for v in values) and all(
            low <= v <= high and v < np.inf for v in values
        )
        if not fits or not values or (len(values) > 1 and not several):
            what = "a whole number" if kind is Integral else "a number"
            span = f"from {low} to {high}" if high < np.inf else f"of at least {low}"
            raise InputError(f"{name} must be {what} {span}, not {getattr(self, name)!r}.")
        plain = tuple((int if kind is Integral else float)(v) for v in values)
        self._set(name, plain if several else plain[0])


def _memberships(init: Any, panel: Panel, counts: list[int]) -> np.ndarray:
    """The user's starting labels as a posterior (K, n) of zeros and ones.

    Labels may be of any type, since only their grouping matters. `counts` holds the K allowed.
    """
    if isinstance(init, pd.Series | dict):
        init = pd.Series(init)
        init = init.reindex(panel.subjects) if init.index.is_unique else []
    labels, names = pd.factorize(np.asarray(init).ravel(), sort=True)
    if len(labels) != panel.n_subjects or (labels < 0).any():
        raise InputError(
            f"init needs one label for each of the {panel.n_subjects:,} subjects: a Series "
            "indexed by their codes, or an array in the order of panel.subjects."
        )
    if len(names) not in counts:
        raise InputError(f"init has {len(names)} distinct labels, so n_clusters must allow that.")
    return np.eye(len(names))[:, labels]


# 2. The paper's estimator


@dataclass(frozen=True)
class FMFLCM(Estimator):
    """A finite mixture of functional linear concurrent models, fitted by regularized EM.

    Parameters
    ----------
    n_clusters : int or iterable of int
        The number of clusters K, or the candidates from which BIC chooses.
    penalty : {"fgs-net", "fs-net", "fs"}
        FGS-Net selects the same covariates in every cluster. FS-Net selects in each cluster, with
        a λ of its own. FS is FS-Net with no ridge part.
    errors : {"independent", "correlated"}
        The paper's errors, independent in time, or a subject's level plus a part that decays
        with time plus noise.
    shared : bool
        Fit the null model, whose clusters differ only in their intercept curves and errors.
    lam : float or sequence of float, optional
        Fix λ, on the standardised scale; under FS and FS-Net there may be one per cluster.
        0 means no penalty. By default BIC chooses it in each M-step.
    rho : float or iterable of float, optional
        The share ρ of SCAD against the ridge part. By default AIC chooses from 0.99, 0.95 and 0.8.
    smoothness : float or iterable of float, optional
        The weight r of roughness in ‖β‖_r. By default AIC chooses from 0.03, 0.003 and 0.0003.
    intercept : bool
        Give each cluster an intercept curve.
    keep : iterable of str
        Covariates that are never selected out.
    between : bool
        Add each subject's mean of each time-varying covariate as a candidate, named ``mean(x)``.
        Beside it, ``x`` is the association within subjects, and ``mean(x)`` is what a difference
        between subjects adds to that.
    membership : iterable of str
        Columns that explain a subject's prior chance of each cluster, by a multinomial logit. They
        need not be covariates. One that varies in time enters by the subject's mean.
    switching : bool
        Let each subject move once to another cluster. The clusters then share one error model,
        which is correlated.
    spatial : {"errors", "membership"} or both
        Errors that neighbours share, which only `AdaptiveFMFLCM` has, and a Potts prior that
        makes neighbours likelier to share a cluster.
    neighbours : table, path, GeoDataFrame, or libpysal graph or weights
        Pairs of subjects in the columns ``subject`` and ``neighbour``, a file of them, a GAL file,
        or outlines indexed by subject. Every pair runs both ways and has the same weight.
    n_starts : int
        The number of random starts for each K. The best fifth run to convergence. If they leave a
        doubt, the search goes on with splits and with up to as many shuffled restarts.
    min_share : float
        A fit in which a cluster holds less than this share of the subjects cannot win.
    max_knots : int
        The most knots. With more distinct times than this, the knots are their quantiles.
    max_iter : int
        The most EM steps in one run.
    tol : float
        A run stops when its log-likelihood moves by less than this per observation.

    Examples
    --------
    >>> from fmflcm.simulation import simulate
    >>> result = FMFLCM(n_clusters=range(1, 5)).fit(simulate(seed=1).panel, seed=0)
    >>> result.n_clusters, result.selected
    (3, ['X1', 'X2', 'X3', 'X4', 'X5', 'X6'])
    """

    _method = "paper"

    penalty: str = "fgs-net"
    _: KW_ONLY
    errors: str = "independent"
    shared: bool = False
    lam: float | Iterable[float] | None = None
    rho: float | Iterable[float] | None = None
    smoothness: float | Iterable[float] | None = None

    def __post_init__(self) -> None:
        for name, choices in (("penalty", PENALTIES), ("errors", ("independent", "correlated"))):
            self._set(name, str(getattr(self, name)).lower())
            if getattr(self, name) not in choices:
                raise InputError(
                    f"There is no {name} {getattr(self, name)!r}. Choose from {listed(choices)}."
                )
        for name, most in (("lam", np.inf), ("rho", 1), ("smoothness", np.inf)):
            if getattr(self, name) is not None:
                self._settle(name, Real, 0, most, several=True)
        if self.shared in (True, False):
            self._set("shared", bool(self.shared))
        super().__post_init__()

    def _options(self) -> dict[str, Any]:
        """The options as they are fitted, since switching always has correlated errors."""
        return super()._options() | ({"errors": "correlated"} if self.switching else {})

    def _notes(self) -> list[str]:
        """A warning, or none, that switching has overruled the choice of errors."""
        note = (
            "Independent errors would mistake a lasting error for a move, so these are correlated."
        )
        return [note] if self.switching and self.errors == "independent" else []
