"""Each covariate's association over the whole population, within subjects and between them.

Least squares splits a covariate into a subject's level, a common curve in time and the rest:
x_it = a_i + g(t) + w_it. The *within* average is the coefficient of w, which is the two-way
fixed-effects estimate. The *between* average is the coefficient of a, beside a curve in time. In a
balanced panel a_i is the subject's mean; otherwise it is that mean corrected for when the subject
was seen. No cluster, penalty or model of the errors plays a part.

The averages by time come from the same two regressions, with coefficients that change in time.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from fmflcm._messages import folded
from fmflcm.basis import SplineBasis, choose_knots
from fmflcm.diagnostics import lagged_responses
from fmflcm.extensions.averages.between import mean_name, subject_means
from fmflcm.extensions.averages.sandwich import NEGLIGIBLE, Coefficients, orthonormal, regress
from fmflcm.extensions.record import Record
from fmflcm.extensions.subsets import subject_places
from fmflcm.io.covariates import indicator_names
from fmflcm.panel import Panel, independent_units

COLUMNS = ["covariate", "comparison", "estimate", "lower", "upper", "se", "df", "p"]
COLUMNS_BY_TIME = [*COLUMNS[:2], "time", *COLUMNS[2:]]
#: Up to this many covariates all have rows. It also bounds the confounders added for a kept one.
MOST_COVARIATES = 30
# Each time has an effect of its own if there are at most this many, and subjects share them.
# Otherwise the curve is a spline with the estimators' default number of knots.
_MOST_TIMES, _ROWS_PER_TIME, _KNOTS = 100, 5, 12
# A covariate's effect is free at each of this many shared times. Otherwise it is a spline with this
# many knots, which is read at the observed times, or at this many if there are more.
_MOST_FREE, _EFFECT_KNOTS, _MOST_READ = 20, 6, 50
# One regression lets this many effects change in time, which bounds its memory.
_MOST_TOGETHER = 8


def with_averages(record: Record, panel: Panel) -> Record:
    """The record with its tables of averages. `panel` is the user's, with no added means."""
    kept = kept_covariates(panel, record.typed_options.keep)
    shown = list(panel.covariates)
    if len(shown) > MOST_COVARIATES:
        shown = [name for name in shown if name in {*kept, *record.estimate.needed}]
    # A subject that the fit left out has the place -1, and so gets the proportions.
    places = subject_places(record.panel.subjects, panel.subjects)
    posterior = np.vstack([record.posterior, record.estimate.proportions])[places]
    changing = list(dict.fromkeys([*kept, *_found_to_change(record)[:MOST_COVARIATES]]))
    averages = average_effects(panel, shown, kept, posterior)
    tables = {
        "averages": averages.assign(is_lag=averages["covariate"].isin(lagged_responses(panel))),
        "averages_by_time": effects_by_time(panel, changing, shown, kept),
    }
    return replace(record, tables=record.tables | tables)


def average_effects(
    panel: Panel,
    shown: Sequence[str] | None = None,
    kept: Sequence[str] = (),
    posterior: np.ndarray | None = None,
) -> pd.DataFrame:
    """The `COLUMNS` for the covariates `shown`, which are adjusted for each other.

    Those that are `kept` are guarded against the covariates not shown by double selection. Given
    the subjects' `posterior` (n, K), a between row also has the ``cluster`` whose probability goes
    most clearly with the covariate, its ``shift`` per unit, and that shift's ``shift_p``.
    """
    shown = list(panel.covariates if shown is None else shown)
    parts = WithinBetween(panel, list(panel.covariates) if kept else shown)
    names, tables = np.array(parts.names, dtype=str), []
    for side in _comparisons(parts, shown, kept):
        y, x = side.y, np.c_[side.x[:, side.used], side.curves]
        if side.name == "between" and posterior is not None:
            y = np.c_[y, posterior[panel.subject_index]]
        per_unit = np.eye(side.used.sum(), x.shape[1]) / parts.spread[side.used, None]
        found = regress(y, x.__getitem__, per_unit, parts.unit, parts.weights)
        table = _table(found).assign(covariate=names[side.used], comparison=side.name)
        tables.append(table[table["covariate"].isin(shown)])

    # A function of time alone cannot be told from the common curve.
    absorbed = [n for n in shown if not any(n in set(table["covariate"]) for table in tables)]
    tables.append(pd.DataFrame({"covariate": absorbed, "comparison": "within"}))
    return _in_order(tables, [*COLUMNS, "cluster", "shift", "shift_p"], panel)


def effects_by_time(
    panel: Panel,
    changing: Sequence[str],
    shown: Sequence[str] | None = None,
    kept: Sequence[str] = (),
) -> pd.DataFrame:
    """The `COLUMNS_BY_TIME` for the covariates `changing`, whose effects may change in time. The
    others of `shown` have constant effects, and `kept` is as in `average_effects`."""
    tables = [pd.DataFrame(columns=["covariate", "comparison"])]
    if not changing:
        return _in_order(tables, COLUMNS_BY_TIME, panel)
    shown = list(panel.covariates if shown is None else shown)
    parts = WithinBetween(panel, list(panel.covariates) if kept else shown)
    course = _Course.of(panel.time)
    for side in _comparisons(parts, shown, kept):
        for first in range(0, len(changing), _MOST_TOGETHER):
            group = np.isin(parts.names, changing[first : first + _MOST_TOGETHER])
            if not (group & side.used).any():
                continue
            table = _by_time(parts, side, course, group, group)
            # With two times, or a treatment that starts for all at once, a covariate's two parts
            # say the same thing, and so cannot be adjusted for each other.
            if table["estimate"].isna().groupby(table["covariate"]).all().any():
                table = _by_time(parts, side, course, group, group & ~side.used)
            tables.append(table)
    return _in_order(tables, COLUMNS_BY_TIME, panel)


def kept_covariates(panel: Panel, keep: Iterable[str]) -> list[str]:
    """The covariates that `keep` names: in any letter case, as a text column, or by their mean."""
    wanted = {folded(name) for name in keep}
    for column, levels in panel.levels.items():
        if folded(column) in wanted:
            wanted |= set(map(folded, indicator_names(column, levels)))
    return [name for name in panel.covariates if {folded(name), folded(mean_name(name))} & wanted]


def separable(panel: Panel, names: Sequence[str]) -> list[str]:
    """Those of `names` that vary both within and between subjects beyond a curve in time. Age does
    not, since it rises with time for everyone."""
    parts = WithinBetween(panel, names)
    both = parts.has_within & parts.has_between
    return [name for name, has_both in zip(names, both, strict=True) if has_both]


def _found_to_change(record: Record) -> list[str]:
    """The covariates whose effect, or whose mean's, changes in time, the most important first. The
    paper's estimator takes every selected effect to change."""
    estimate = record.estimate
    names = np.array(estimate.selected, dtype=str)[np.argsort(-record.importance, kind="stable")]
    changing = set(compress(estimate.covariates, estimate.varies))
    return [estimate.mean_sources.get(name, name) for name in names.tolist() if name in changing]


class WithinBetween:
    """The standardised covariates' parts `within` and `between` (N, p). Under the rows' `weights`,
    each is orthogonal to its curves in time, `time_within` and `time`, whose mean square is 1."""

    def __init__(self, panel: Panel, names: Sequence[str]) -> None:
        self.panel, self.names = panel, list(names)
        self.weights = panel.weights[panel.subject_index]
        self.weights = self.weights / self.weights.mean()
        self.unit = independent_units(panel)[panel.subject_index]
        x = panel.x[:, [panel.covariates.index(name) for name in names]]
        self.spread = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
        x = (x - x.mean(axis=0)) / self.spread

        curves, root = _curves_in_time(panel.time, x), np.sqrt(self.weights / len(x))[:, None]
        self.time = orthonormal(curves * root) / root
        self.time_within = orthonormal(self.centred(curves) * root) / root
        self.within = self.less(self.centred(x), self.time_within)
        # x less w is a + g, and g goes when the curves in time are taken out.
        self.between = self.less(x - self.within, self.time)
        self.has_within = self.weights @ self.within**2 > NEGLIGIBLE * len(x)
        self.has_between = self.weights @ self.between**2 > NEGLIGIBLE * len(x)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """`values` (N, any) less their subjects' means."""
        return values - subject_means(self.panel, values)[self.panel.subject_index]

    def less(self, values: np.ndarray, curves: np.ndarray) -> np.ndarray:
        """`values` (N, any) less their regression on one of the two sets of `curves`."""
        return values - curves @ (curves.T * self.weights @ values / len(values))


class _Comparison(NamedTuple):
    """The regression of `y` (N, 1) on the `used` columns of `x` (N, p), and on `curves` in time."""

    name: str
    y: np.ndarray
    x: np.ndarray
    curves: np.ndarray
    used: np.ndarray


def _comparisons(
    parts: WithinBetween, shown: Sequence[str], kept: Sequence[str]
) -> Iterator[_Comparison]:
    """The regressions within and between subjects, if any of `shown` varies in that way."""
    panel, names, root = parts.panel, parts.names, np.sqrt(parts.weights)[:, None]
    assert panel.y is not None
    y = (panel.y - panel.y.mean())[:, None]
    # A lagged response's level is all but the response's own, and would explain everything.
    is_lag = np.isin(names, lagged_responses(panel))
    sides = (
        _Comparison("within", parts.centred(y), parts.within, parts.time_within, parts.has_within),
        _Comparison("between", y, parts.between, parts.time, parts.has_between & ~is_lag),
    )
    for side, n in zip(sides, (len(y) - panel.n_subjects, panel.n_subjects), strict=True):
        varies = side.used
        used, is_kept = np.isin(names, shown) & varies, np.isin(names, kept) & varies
        if is_kept.any() and (varies & ~used).any():
            x, response = side.x * root, parts.less(side.y, side.curves) * root
            used |= _predictors(response[:, 0], x, varies, n)
            for j in np.flatnonzero(is_kept):
                used |= _predictors(x[:, j], x, varies & (np.arange(len(names)) != j), n)
        if used.any():
            yield side._replace(used=used)


class _Course(NamedTuple):
    """The L functions of time in which an effect may change: their `values` (distinct times, L),
    each row's `place` among those times, and what they are `there` (T, L) at the `times` shown."""

    values: np.ndarray
    place: np.ndarray
    times: np.ndarray
    there: np.ndarray

    @classmethod
    def of(cls, time: np.ndarray) -> "_Course":
        times, place = np.unique(time, return_inverse=True)
        if len(times) <= _MOST_FREE and len(time) >= _ROWS_PER_TIME * len(times):
            return cls(np.eye(len(times)), place, times, np.eye(len(times)))
        n_knots = int(np.clip(len(time) // (2 * _ROWS_PER_TIME), 2, _EFFECT_KNOTS))
        basis = SplineBasis(choose_knots(time, n_knots))
        shown = times if len(times) <= _MOST_READ else np.linspace(times[0], times[-1], _MOST_READ)
        return cls(basis(times), place, shown, basis(shown))


def _by_time(
    parts: WithinBetween,
    side: _Comparison,
    course: _Course,
    group: np.ndarray,
    adjusted: np.ndarray,
) -> pd.DataFrame:
    """The regression `side`, in which the effects of the covariates `group` (p,) change in time.
    So may those of the other part of the covariates `adjusted` (p,), which are not reported."""
    is_within, wanted = side.name == "within", group & side.used
    if is_within:
        # A level times a changing effect changes within a subject, so the level must stay in x.
        moving = [(side.x + parts.between)[:, wanted], parts.between[:, adjusted]]
    else:
        moving = [side.x[:, wanted], parts.within[:, adjusted & parts.has_within]]
    changing, constant = np.hstack(moving), side.x[:, side.used & ~group]

    def regressors(rows: np.ndarray) -> np.ndarray:
        products = changing[rows, :, None] * course.values[course.place[rows], None]
        products = products.reshape(len(rows), -1)
        if is_within:
            subjects = parts.panel.subject_index[rows]
            products -= pd.DataFrame(products).groupby(subjects).transform("mean").to_numpy()
        return np.c_[products, constant[rows], side.curves[rows]]

    per_unit = np.kron(np.diag(1 / parts.spread[wanted]), course.there)
    width = changing.shape[1] * course.there.shape[1] + constant.shape[1] + side.curves.shape[1]
    per_unit = np.pad(per_unit, [(0, 0), (0, width - per_unit.shape[1])])
    found = regress(side.y, regressors, per_unit, parts.unit, parts.weights)
    # Where all have the same response, a ratio of two rounding errors must not pass for a test.
    rounding = NEGLIGIBLE * side.y.std() / parts.spread[wanted].repeat(len(course.times))[:, None]
    estimate, error = (np.where(np.abs(values) < rounding, 0, values) for values in found[:2])
    return _table(Coefficients(estimate, error, found.df)).assign(
        covariate=np.repeat(list(compress(parts.names, wanted)), len(course.times)),
        comparison=side.name,
        time=np.tile(course.times, wanted.sum()),
    )


def _curves_in_time(time: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Columns (N, L) that span the common curve, and the constant."""
    times, first, place = np.unique(time, return_index=True, return_inverse=True)
    shared = len(time) >= _ROWS_PER_TIME * len(times)
    if shared and len(times) <= _MOST_TIMES:
        return np.eye(len(times))[place]
    n_knots = int(np.clip(len(time) // (2 * _ROWS_PER_TIME), 2, _KNOTS))
    spline = SplineBasis(choose_knots(time, n_knots))(time)
    # A covariate that is the same for all at each time is part of the curve, however rough it is.
    of_time_alone = shared & (x == x[first][place]).all(axis=0)
    return np.c_[spline, x[:, of_time_alone]]


def _predictors(target: np.ndarray, x: np.ndarray, allowed: np.ndarray, n: int) -> np.ndarray:
    """Which `allowed` columns of `x` (N, p) forward selection takes to predict `target`.

    A column must raise twice the log-likelihood of `n` observations by 2 log p, which is about the
    most that p useless columns reach.
    """
    chosen, basis = np.zeros(len(allowed), dtype=bool), x[:, :0]
    whole = (x**2).sum(axis=0)
    unexplained, residual = whole.copy(), target
    least_share = -np.expm1(-2 * np.log(len(allowed)) / n)
    for _ in range(min(MOST_COVARIATES, n // 10 + 1)):
        is_open = allowed & (unexplained > NEGLIGIBLE * whole)
        gains = (residual @ x) ** 2 / np.where(is_open, unexplained, np.inf)
        best = gains.argmax()
        if gains[best] <= max(least_share * (residual @ residual), NEGLIGIBLE * (target @ target)):
            break
        new = x[:, best] - basis @ (basis.T @ x[:, best])
        new /= np.linalg.norm(new)
        chosen[best], basis = True, np.c_[basis, new]
        unexplained, residual = unexplained - (new @ x) ** 2, residual - new * (new @ residual)
    return chosen


def _table(found: Coefficients) -> pd.DataFrame:
    """The first response's intervals, and the clearest of the others, which are posteriors."""
    estimate, half = found.estimate[:, 0], stdtrit(found.df, 0.975) * found.error[:, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        p = 2 * stdtr(found.df[:, None], -np.abs(found.estimate / found.error))
    columns = {"estimate": estimate, "lower": estimate - half, "upper": estimate + half}
    table = pd.DataFrame(columns | {"se": found.error[:, 0], "df": found.df, "p": p[:, 0]})
    if p.shape[1] > 2:
        rows, cluster = np.arange(len(p)), 1 + np.nan_to_num(p[:, 1:], nan=1).argmin(axis=1)
        table["cluster"], table["shift"] = cluster, found.estimate[rows, cluster]
        table["shift_p"] = p[rows, cluster] * (p.shape[1] - 2)
    return table


def _in_order(tables: list[pd.DataFrame], columns: list[str], panel: Panel) -> pd.DataFrame:
    """The `tables` as one, in the order of the panel's covariates."""
    table = pd.concat([part for part in tables if len(part)] or tables, ignore_index=True)
    table = table.reindex(columns=columns).astype({"covariate": str, "comparison": str})
    order = np.argsort([panel.covariates.index(n) for n in table["covariate"]], kind="stable")
    return table.iloc[order].reset_index(drop=True)
