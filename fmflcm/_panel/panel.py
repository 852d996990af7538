"""The panel: checked, sorted arrays that the estimator can trust."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fmflcm._exceptions import FMFLCMWarning, InputError
from fmflcm._names import counted, listed
from fmflcm._panel.choosing import check_options, choose_covariates, choose_rows, read_covariates
from fmflcm._panel.power import FAMILIES
from fmflcm._panel.roles import read_blocks, read_response, read_weights
from fmflcm._panel.rows import answered
from fmflcm._panel.table import Table, as_choices, visit_times
from fmflcm._reading.times import decode_times, time_label


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Repeated observations of subjects, sorted by subject and then by time.

    Build one with `Panel.from_frame`. Below, there are n subjects, N observations and p covariates.

    Attributes
    ----------
    subjects : pandas.Index, shape (n,)
        The subjects' codes as typed, in natural order: "a2" comes before "a10".
    subject_index : ndarray of int, shape (N,)
        Each observation's position in `subjects`.
    time : ndarray, shape (N,)
        Numbers as given, or dates as days since 1970-01-01.
    dated : bool
        Whether the times were dates.
    y : ndarray of shape (N,), or None
        The response, after the log or the power if there is one.
    x : ndarray, shape (N, p)
        The covariates, without an intercept.
    covariates : tuple of str
        The names of the columns of `x`. Indicators are named ``column[level]``.
    weights : ndarray, shape (n,)
        The subjects' weights.
    subject_name : str
        The frame's name for the column of subjects.
    time_name : str
        Its name for the times.
    response_name : str or None
        Its name for the response, if there is one.
    weights_name : str or None
        Its name for the weights, if there are any.
    log_response : bool
        Whether `y` is the natural log of the response.
    levels : dict
        The levels of each text covariate. The first is the reference.
    n_left_out : int
        The number of rows left out for having no response.
    notes : tuple of str
        The warnings raised while the panel was built.
    blocks : ndarray of int of shape (n,), or None
        Each subject's block, numbered from 0, if the subjects come in dependent groups.
    power : float or None
        The power to which the response was transformed, if it was.
    family : {"box-cox", "yeo-johnson", "unshifted"} or None
        The family of that power.
    """

    subjects: pd.Index
    subject_index: np.ndarray
    time: np.ndarray
    dated: bool
    y: np.ndarray | None
    x: np.ndarray
    covariates: tuple[str, ...]
    weights: np.ndarray
    subject_name: str
    time_name: str
    response_name: str | None
    weights_name: str | None
    log_response: bool
    levels: dict[str, tuple[str, ...]]
    n_left_out: int
    notes: tuple[str, ...]
    _lost: tuple[object, ...] = field(default=())
    blocks: np.ndarray | None = None
    # The frame's unused columns, row for row, from which a membership model may draw.
    _others: pd.DataFrame | None = None
    power: float | None = None
    family: str | None = None
    # How the table was read, as JSON, so that `as_fitted` can read new rows in the same way.
    _reading: dict[str, Any] = field(default_factory=dict)
    # A saved result keeps none of the rest: each observation's position in the long table, the
    # number of cells of each covariate that came from other subjects, and the table's subjects in
    # the order of their first rows.
    _places: np.ndarray | None = None
    _filled: dict[str, int] = field(default_factory=dict)
    _file_order: pd.Index | None = None

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        *,
        subject: str,
        time: str,
        response: str | None,
        covariates: Iterable[str] | None = None,
        weights: str | None = None,
        blocks: str | None = None,
        log_response: bool = False,
        power: float | None = None,
        impute: bool = False,
        categorical: Iterable[str] = (),
        missing: Iterable[object] = (),
        dated: bool | None = None,
        day_first: bool | None = None,
        wide: bool = False,
        series: str | None = None,
        where: Mapping[str, object] | None = None,
        time_order: Sequence[str] | Mapping[str, float] | None = None,
        average_repeats: bool = False,
        drop_incomplete: bool | Iterable[str] = False,
        levels: Mapping[str, Sequence[str]] | None = None,
        family: str | None = None,
    ) -> "Panel":
        """Check a table, usually with one row for each subject and time, and make it a panel.

        Rows with no response are left out and counted. Text covariates become indicators.
        Constant, duplicated and all-missing covariates are left out with a warning. Names match
        whatever their letter case and stray spaces.

        Parameters
        ----------
        frame : pandas or polars DataFrame
            The table, with its rows in any order. It is not changed.
        subject, time : str
            The columns of subject codes, and of times as numbers, dates, or codes such as 201812,
            2010Q1, 2007-08 or "Week 4".
        response : str or None
            The column to explain, or None for new subjects whose response is unknown.
        covariates : list of str, optional
            The columns that may explain it. By default, all other columns, and with ``[]``, none.
        weights : str, optional
            A column that is positive, and constant within each subject.
        blocks : str, optional
            A column that names groups of subjects who are not independent, such as states or
            clinics. The averages, folds, the bootstrap and the calibrated test then go by block.
        log_response : bool
            Take the natural log of the response.
        power : float, optional
            Transform the response to this power instead: by Box-Cox, in which 0 is the log, if
            every response is positive, and otherwise by Yeo-Johnson.
        impute : bool
            Fill missing covariates: those that do not change within subjects from the subject's own
            rows, and others from the rows nearest in covariates and time.
        categorical : list of str
            Covariates to turn into indicators even if they look like numbers or identifiers.
        missing : list
            Codes for a missing value, such as -999, in any column that is used.
        dated : bool, optional
            Whether times such as 201812, 43831 or 2007-08 stand for dates. Without it, a warning
            says how they were read.
        day_first : bool, optional
            Whether the time "01/02/2010" is the first of February.
        wide : bool
            The table has a column for each time, such as ``2010``, or for each variable and time,
            such as ``bmi_w1``. Then `time` names the new column of times. If there is only one
            variable, `response` names it. `describe` says what became of the columns.
        series : str, optional
            In a wide table with a row for each subject and variable, the column that names the
            variable.
        where : dict, optional
            Keep only the rows with this value, or one of these values, in each of these columns.
        time_order : list of str, or dict, optional
            The names of the visits in order, which become the times 1, 2, 3 and so on, or the time
            of each name.
        average_repeats : bool
            Merge the rows that share a subject and a time, by the mean of their numbers.
        drop_incomplete : bool or list of str
            Leave out the rows that lack a covariate. A list of further columns, such as those of a
            membership model, also leaves out the subjects who have no value at all in one of them.
        levels : dict, optional
            For prediction, the `levels` of the fitted panel. Text is then coded as it was there,
            no covariate is left out, and `covariates` may be that panel's own.
        family : {"box-cox", "yeo-johnson", "unshifted"}, optional
            For prediction, the `family` of the fitted panel.

        Returns
        -------
        Panel

        Raises
        ------
        InputError
            If the table cannot be used. The message names the cause and a remedy.

        Examples
        --------
        >>> frame = pd.DataFrame(
        ...     {"id": ["b", "a", "a"], "year": [2010, 2011, 2010], "y": [1, 2, 3], "x": [4, 5, 7]}
        ... )
        >>> Panel.from_frame(frame, subject="id", time="year", response="y")
        <Panel: 2 subjects, 3 observations, 1 covariate>
        """
        check_options(power, family, log_response, impute, drop_incomplete)
        roles = {"subject": subject, "time": time, "response": response}
        table = Table(
            frame, roles | {"weights": weights, "blocks": blocks}, missing, dated, day_first
        )
        table.select(as_choices(where))
        visits = visit_times(time_order)
        if wide or series is not None:
            table.lengthen(series, list(visits))
        table.find_roles(categorical)
        if visits:
            table.order_visits(visits)
        sources, wanted = choose_covariates(table, covariates, levels)
        rows = choose_rows(table, list(sources.values()), average_repeats, drop_incomplete)

        y = None
        if response is not None:
            y, family = read_response(table, rows, log_response, power, family, levels is None)
        subject_weights = read_weights(table, rows)
        subject_blocks = read_blocks(table, rows)
        x, x_names, x_levels, filled = read_covariates(table, rows, sources, levels, impute)
        if wanted is not None and wanted != x_names:
            x, x_names = x.take([x_names.index(name) for name in wanted], axis=1), wanted

        notes = tuple(dict.fromkeys(table.notes))
        for note in notes:
            warnings.warn(note, FMFLCMWarning, stacklevel=2)
        used = [name for role, name in table.roles.items() if role in roles]
        others = table.frame.drop(columns=used + table.reading["covariates"]).iloc[rows.order]
        others.attrs = {"missing": table.missing, "categorical": table.categorical}
        return cls(
            subjects=rows.subjects,
            subject_index=rows.subject_index,
            time=rows.time,
            dated=rows.dated,
            y=y,
            x=x,
            covariates=tuple(x_names),
            weights=subject_weights,
            subject_name=table.roles["subject"],
            time_name=table.roles["time"],
            response_name=table.roles.get("response"),
            weights_name=table.roles.get("weights"),
            log_response=log_response,
            levels=x_levels,
            n_left_out=int((~answered(table)).sum()),
            notes=notes,
            _lost=tuple(rows.lost),
            blocks=subject_blocks,
            _others=others.reset_index(drop=True),
            power=None if power is None else float(power),
            family=family,
            _reading=table.reading | {"account": table.account},
            _places=rows.order,
            _filled=filled,
            _file_order=rows.file_order,
        )

    @property
    def response_label(self) -> str:
        """The response's name with its transformation, such as "log of cost"."""
        if self.family is not None:
            return f"{FAMILIES[self.family]} power {self.power:g} of {self.response_name}"
        return f"{'log of ' * self.log_response}{self.response_name}"

    @property
    def _mostly_imputed(self) -> list[str]:
        """The columns of `x` that have over half of their values from other subjects' rows."""
        return self._reading.get("mostly_imputed", [])

    @property
    def n_subjects(self) -> int:
        """The number of subjects, n."""
        return len(self.subjects)

    @property
    def n_observations(self) -> int:
        """The number of rows in use, N."""
        return len(self.time)

    @property
    def n_covariates(self) -> int:
        """The number of columns of `x`, p."""
        return len(self.covariates)

    def subset(self, subjects: Any) -> "Panel":
        """The panel of some subjects, who keep their order.

        Parameters
        ----------
        subjects : array of int or bool
            Distinct positions in `subjects`, or a mask over it.

        Returns
        -------
        Panel
        """
        try:
            positions = np.sort(np.arange(self.n_subjects)[np.asarray(subjects)])
        except IndexError:
            positions = np.empty(0, dtype=int)
        if not positions.size or (np.diff(positions) == 0).any():
            raise InputError(
                f"Choose one or more of the {self.n_subjects:,} subjects, each once, by their "
                "positions or with a mask over them."
            )
        rows = np.isin(self.subject_index, positions)
        return replace(
            self,
            subjects=self.subjects[positions],
            subject_index=np.searchsorted(positions, self.subject_index[rows]),
            time=self.time[rows],
            y=None if self.y is None else self.y[rows],
            x=self.x[rows],
            weights=self.weights[positions],
            blocks=None if self.blocks is None else self.blocks[positions],
            _others=None if self._others is None else self._others[rows],
            _places=None if self._places is None else self._places[rows],
        )

    def to_frame(self) -> pd.DataFrame:
        """The long table as the model sees it: with indicators, and the response transformed."""
        first = {
            self.subject_name: self.subjects[self.subject_index],
            self.time_name: decode_times(self.time, self.dated),
        }
        if self.response_name is not None:
            first[self.response_name] = self.y
        if self.weights_name is not None:
            first[self.weights_name] = self.weights[self.subject_index]
        x = pd.DataFrame(self.x, columns=list(self.covariates))
        return pd.concat([pd.DataFrame(first), x], axis=1)

    def describe(self) -> str:
        """What was read and what was left out, in a few lines of text."""
        times = np.unique(self.time)
        first, last = (time_label(time, self.dated) for time in times[[0, -1]])
        sizes = np.bincount(self.subject_index)
        each = f"{sizes.min()} to {sizes.max()}" if np.ptp(sizes) else f"{sizes[0]}"
        lines = [
            *self._reading.get("account", ()),
            f"Subjects: {self.n_subjects:,} ({self.subject_name})",
            f"Times: {len(times):,}, from {first} to {last} ({self.time_name})",
            f"Observations: {self.n_observations:,} ({each} per subject)",
        ]
        if self.response_name is not None:
            lines.append(f"Response: {self.response_label}")
        if self.weights_name is not None:
            lines.append(f"Weights: {self.weights_name}")
        if self.blocks is not None:
            lines.append(f"Blocks: {len(np.unique(self.blocks)):,}")
        names = f" ({listed(self.covariates, 12, quote=False)})" if self.covariates else ""
        lines.append(f"Covariates: {self.n_covariates:,}{names}")
        lines += [f"Reference level of {name}: {level[0]}" for name, level in self.levels.items()]
        lines.append(f"Rows left out for having no response: {self.n_left_out:,}")
        if self._lost:
            lost = listed(self._lost, quote=False)
            lines.append(f"Subjects left out wholly: {len(self._lost):,} ({lost})")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return (
            f"<Panel: {counted(self.n_subjects, 'subject')}, "
            f"{counted(self.n_observations, 'observation')}, "
            f"{counted(self.n_covariates, 'covariate')}>"
        )
