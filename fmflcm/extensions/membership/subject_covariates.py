"""Covariates of whole subjects, which may explain their membership."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fmflcm._messages import InputError, find_name, listed, option
from fmflcm.extensions.averages.between import subject_means
from fmflcm.io.covariates import Column, indicator_names, read_covariate, refuse_intercept
from fmflcm.io.numbers import mark_notes
from fmflcm.io.suspect_values import code_note
from fmflcm.panel import Panel


@dataclass(frozen=True)
class SubjectCovariates:
    """`values` (n, q) has a column for each of `names`, which come from the frame's `sources`.

    `averaged` lists the sources that change within a subject.
    """

    sources: tuple[str, ...]
    levels: dict[str, tuple[str, ...]]
    names: tuple[str, ...]
    values: np.ndarray
    averaged: tuple[str, ...]

    @classmethod
    def of(
        cls, panel: Panel, wanted: Sequence[str], levels: dict[str, tuple[str, ...]] | None = None
    ) -> "SubjectCovariates":
        """Read `wanted` from the panel's covariates or from its frame's other columns. For
        prediction, `levels` are those of the fit."""
        others = other_columns(panel, wanted)
        sources = tuple(others) if levels is None else tuple(wanted)
        known = panel.levels if levels is None else levels
        found: dict[str, tuple[str, ...]] = {}
        columns: dict[str, np.ndarray] = {}
        averaged = []
        for name, source in zip(sources, others, strict=True):
            column = _read(panel, others, source, name, known.get(name), fitting=levels is None)
            if isinstance(column, pd.Categorical):
                found[name] = tuple(column.categories)
                names, codes = indicator_names(name, found[name]), column.codes[:, None]
                rows = np.where(codes < 0, np.nan, codes == np.arange(1, len(found[name])))
            else:
                names, rows = [name], column[:, None]
            means = subject_means(panel, rows)
            columns |= zip(names, means.T, strict=True)
            if (np.abs(rows - means[panel.subject_index]) > 1e-9 * np.abs(rows)).any():
                averaged.append(name)
        values = np.reshape(list(columns.values()), (len(columns), panel.n_subjects)).T
        if (gaps := ~np.isfinite(values)).any():
            raise InputError(
                f"{listed(np.array(list(columns))[gaps.any(axis=0)])} has no finite value for "
                f"subject {listed(panel.subjects[gaps.any(axis=1)], 4)}, and the membership model "
                "needs one. Fill it in, or leave these subjects out with --drop-incomplete, which "
                "in Python is drop_incomplete=[the membership's columns]. "
                f"{option('impute', 'True')} fills it only if it is among the fit's covariates."
            )
        return cls(sources, found, tuple(columns), values, tuple(averaged))

    @property
    def constant(self) -> np.ndarray:
        """Which columns are the same for all, as a rare level's can be in part of a panel."""
        return np.ptp(self.values, axis=0) <= 1e-12 * np.abs(self.values).max(axis=0)

    @property
    def spread(self) -> np.ndarray:
        return np.where(self.constant, 1, self.values.std(axis=0))

    @property
    def standardised(self) -> np.ndarray:
        return (self.values - self.values.mean(axis=0)) / self.spread * ~self.constant


def check_membership(panel: Panel, wanted: Sequence[str]) -> None:
    """Refuse columns that cannot explain who is in which cluster."""
    covariates = SubjectCovariates.of(panel, wanted)
    refuse_intercept(covariates.names)
    single = [name for name, levels in covariates.levels.items() if len(levels) < 2]
    if constant := [*single, *np.array(covariates.names)[covariates.constant]]:
        raise InputError(
            f"{listed(constant)} has the same mean for every subject, and so cannot explain the "
            f"membership. Change {option('membership')}."
        )


def membership_notes(panel: Panel, wanted: Sequence[str]) -> list[str]:
    """The warnings that a covariate gets, for the membership's columns that are not covariates."""
    others = other_columns(panel, wanted)
    names = [name for name in others if name not in (*panel.covariates, *panel.levels)]
    columns = {name: _read(panel, others, name, name, None, fitting=True) for name in names}
    numbers = {name: column for name, column in columns.items() if isinstance(column, np.ndarray)}
    missing = others.attrs.get("missing", ())
    return code_note(numbers) + mark_notes((others[name] for name in numbers), missing)


def with_levels(panel: Panel, wanted: Sequence[str]) -> Panel:
    """The panel with the levels of the membership's columns fixed, so that a fit to some of its
    subjects can be applied to the others."""
    return replace(panel, levels=panel.levels | SubjectCovariates.of(panel, wanted).levels)


def other_columns(panel: Panel, wanted: Sequence[str]) -> pd.DataFrame:
    """The `wanted` columns of the panel's frame, whether or not they are covariates."""
    others = pd.DataFrame() if panel._others is None else panel._others
    known = [n for n in (*panel.covariates, *panel.levels) if n not in others] + list(others)
    roles = {
        panel.subject_name: "subject",
        panel.time_name: "time",
        panel.response_name: "response",
    }
    names = [find_name(str(name), [*known, *filter(None, roles)], "membership") for name in wanted]
    if taken := [name for name in names if name not in known]:
        raise InputError(
            f"'{taken[0]}' is the {roles[taken[0]]}, so leave it out of {option('membership')}."
        )
    table = pd.DataFrame(
        {
            n: others[n].reset_index(drop=True) if n in others else _covariate(panel, n)
            for n in names
        },
        range(panel.n_observations),
    )
    table.attrs = others.attrs
    return table


def _covariate(panel: Panel, name: str) -> pd.Series:
    if name in panel.covariates:
        return pd.Series(panel.x[:, panel.covariates.index(name)], name=name)
    indicators = indicator_names(name, panel.levels[name])
    if absent := [column for column in indicators if column not in panel.covariates]:
        raise InputError(
            f"{listed(absent)} duplicates another covariate, so '{name}' cannot explain the "
            f"membership. Leave '{name}' out of {option('covariates')}."
        )
    codes = panel.x[:, [panel.covariates.index(c) for c in indicators]] @ np.arange(
        1, len(indicators) + 1
    )
    return pd.Series(pd.Categorical.from_codes(codes.astype(int), panel.levels[name]), name=name)


def _read(
    panel: Panel,
    others: pd.DataFrame,
    source: str,
    name: str,
    levels: tuple[str, ...] | None,
    fitting: bool,
) -> Column:
    """The column `source` as a covariate would be read, under the fit's `name` for it."""
    return read_covariate(
        name,
        others[source],
        np.arange(panel.n_observations),
        missing=others.attrs.get("missing", ()),
        categorical=fitting and source in others.attrs.get("categorical", ()),
        levels={name: levels} if levels else None if fitting else {},
        n_subjects=panel.n_subjects,
        argument="membership",
    )
