"""What the two estimators share: their common options, and the course of a fit."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from fmflcm._api.result import Result
from fmflcm._exceptions import FMFLCMWarning, InputError
from fmflcm._method.checks import check_panel, warn_if_slow
from fmflcm._method.em import State
from fmflcm._method.options import Options
from fmflcm._method.search import Search
from fmflcm._method.setup import make_search
from fmflcm._names import MOST_FITS, as_list, check_seed, listed, option
from fmflcm._panel.lags import about_lags, lagged_responses
from fmflcm._panel.neighbours import match_neighbours
from fmflcm._panel.panel import Panel
from fmflcm._panel.part import subject_places
from fmflcm._panel.subjects import (
    check_membership,
    mean_name,
    membership_notes,
    time_varying,
    with_means,
)
from fmflcm._panel.uniform_visits import rows_to_fit
from fmflcm._parallel import on_one_thread
from fmflcm._results.averages import kept_covariates, separable, with_averages
from fmflcm._results.recording import record_fit

_SPATIAL = ("errors", "membership")


@dataclass(frozen=True)
class Estimator:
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
            check_membership(panel, as_list(self.membership))
        warn_if_slow(self._typed_options(), panel)
        fitted, left_out = rows_to_fit(panel)
        check_panel(fitted, max(counts))
        places = subject_places(panel.subjects, fitted.subjects)
        start = None if init is None else State(_memberships(init, panel, counts)[:, places])
        fit = self._fit(fitted, int(seed), n_jobs, progress, (lambda *_: start) if start else None)
        result = Result(on_one_thread(with_averages, fit._record.without(left_out), panel), panel)
        for message in result.warnings[len(panel.notes) :]:
            warnings.warn(message, FMFLCMWarning, stacklevel=2)
        return result

    def _fit(
        self,
        panel: Panel,
        seed: int,
        n_jobs: int | None,
        progress: bool,
        start: Callable[[Search, Panel], State] | None = None,
    ) -> Result:
        lagged = lagged_responses(panel)
        averaged = [n for n in time_varying(panel) if n not in lagged] if self.between else []
        model = self._keeping_means(panel, averaged)
        seen, pairs = with_means(panel, averaged), None
        notes = self._notes() + about_lags(panel, lagged)
        notes += membership_notes(panel, as_list(self.membership))
        if self.neighbours is not None:
            pairs, about_pairs = match_neighbours(self.neighbours, panel)
            notes += about_pairs
        seen = replace(seen, notes=(*panel.notes, *notes))
        search = replace(model._search(seen, pairs), n_jobs=n_jobs, progress=progress)
        if start is None:
            counts = sorted(set(as_list(self.n_clusters)))
            found = on_one_thread(search.explore, counts, self.n_starts, seed)
        else:
            state = start(search, seen)
            found = {len(state.posterior): on_one_thread(search.from_start, "given", state)}
        options = model._options() | {"seed": seed}
        recording = (search, found, seen, self._method, options, averaged, pairs)
        return Result(on_one_thread(record_fit, *recording), panel)

    def _keeping_means(self, panel: Panel, averaged: list[str]) -> Self:
        """Keep a kept covariate's mean too, or its effect would blend within and between."""
        names = [name for name in kept_covariates(panel, self.keep) if name in averaged]
        if not names:
            return self
        means = map(mean_name, separable(panel, names))
        return replace(self, keep=tuple(dict.fromkeys([*self.keep, *means])))

    def _options(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "neighbours"}

    def _typed_options(self) -> Options:
        return Options.of(self._method, self._options())

    def _notes(self) -> list[str]:
        """Warnings about the options themselves."""
        return []

    def _search(self, panel: Panel, pairs: np.ndarray | None = None) -> Search:
        return make_search(self._typed_options(), panel, pairs)

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _settle(
        self, name: str, kind: type, low: float, high: float = np.inf, *, several: bool = False
    ) -> None:
        """Check a numeric option, and make it a plain number or a tuple of them."""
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
    """Starting labels as a posterior (K, n)."""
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
