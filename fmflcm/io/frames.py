"""From a user's table to a `Panel`."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import cast

import pandas as pd

from fmflcm._messages import FMFLCMWarning
from fmflcm.io.roles import read_blocks, read_response, read_weights
from fmflcm.io.rows import answered
from fmflcm.io.rows_and_columns import (
    check_options,
    choose_covariates,
    choose_rows,
    read_covariates,
)
from fmflcm.io.table import Table, as_choices, visit_times
from fmflcm.panel import Panel


class FromFrame:
    """The constructor that `Panel` gains from this folder."""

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
    ) -> Panel:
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
        return cast(type[Panel], cls)(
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
