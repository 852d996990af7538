"""Subjects' means as further covariates, which part effects within and between subjects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fmflcm._messages import InputError, listed, option
from fmflcm.extensions.subsets import subject_places
from fmflcm.fitted import Estimate
from fmflcm.panel import Panel


def add_within(selected: tuple[str, ...], averaged: tuple[str, ...]) -> np.ndarray:
    """The matrix (1 + q, 1 + q) that adds the curve of x to that of mean(x), and keeps the rest.

    The sum is the whole effect between subjects.
    """
    matrix = np.eye(1 + len(selected))
    for name in averaged:
        if name in selected and mean_name(name) in selected:
            matrix[1 + selected.index(mean_name(name)), 1 + selected.index(name)] = 1
    return matrix


@dataclass(frozen=True, eq=False)
class SubjectMeans:
    """The fitted subjects' means `values` (n, q) of the columns `names`, over their fitted rows."""

    subjects: tuple[object, ...]
    names: tuple[str, ...]
    values: np.ndarray

    def recall(self, subjects: pd.Index, names: Sequence[str], means: np.ndarray) -> np.ndarray:
        """`means` (subjects, names), with the stored value wherever there is one."""
        if not self.names:
            return means
        rows = subject_places(pd.Index(self.subjects), subjects)[:, None]
        columns = pd.Index(self.names).get_indexer(names)
        return np.where((rows >= 0) & (columns >= 0), self.values[rows, columns], means)


# A covariate with less than this share of its variance on one side has none there.
_NONE = 1e-8


def mean_name(name: str) -> str:
    return f"mean({name})"


def subject_means(panel: Panel, x: np.ndarray) -> np.ndarray:
    """Each subject's mean (n, q) of the values in `x` (N, q) that are not missing."""
    first = np.searchsorted(panel.subject_index, np.arange(panel.n_subjects))
    seen = np.add.reduceat(~np.isnan(x), first, dtype=float)
    return np.add.reduceat(np.nan_to_num(x), first) / np.where(seen > 0, seen, np.nan)


def time_varying(panel: Panel) -> list[str]:
    """The covariates that vary both within subjects and between them."""
    between = subject_means(panel, panel.x)[panel.subject_index].var(axis=0)
    share = between / np.maximum(panel.x.var(axis=0), 1e-300)
    return [name for name, s in zip(panel.covariates, share, strict=True) if _NONE < s < 1 - _NONE]


def with_means(panel: Panel, names: Sequence[str]) -> Panel:
    """The panel with the subjects' means of those of `names` that it has, as further covariates."""
    names = [name for name in names if name in panel.covariates]
    if clash := [mean_name(name) for name in names if mean_name(name) in panel.covariates]:
        raise InputError(
            f"{option('between', 'True')} would add {listed(clash)}, which the table already has. "
            "Rename that column."
        )
    if not names:
        return panel
    means = subject_means(panel, panel.x[:, [panel.covariates.index(name) for name in names]])
    covariates = (*panel.covariates, *map(mean_name, names))
    return replace(panel, x=np.c_[panel.x, means[panel.subject_index]], covariates=covariates)


@dataclass(frozen=True, eq=False)
class EstimateWithMeans(Estimate):
    """`averaged` names the covariates whose subject means were candidates. Files of formats 1 and 2
    lack the fitted subjects' own `subject_means`."""

    averaged: tuple[str, ...] = ()
    subject_means: SubjectMeans | None = None

    @property
    def mean_sources(self) -> dict[str, str]:
        """The covariate behind each subject mean that was a candidate."""
        return {mean_name(name): name for name in self.averaged}

    @property
    def needed(self) -> list[str]:
        """The panel's covariates from which the selected ones come."""
        source = self.mean_sources
        return list(dict.fromkeys(source.get(name, name) for name in self.covariates))


#: The names under which a saved result holds this addition, and their places in its record.
SAVED = {
    "averaged": "estimate.averaged",
    "mean_subjects": "estimate.subject_means.subjects",
    "mean_names": "estimate.subject_means.names",
    "subject_means": "estimate.subject_means.values",
}
