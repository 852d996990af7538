"""Applying an estimate to subjects, old or new."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fmflcm._messages import (
    FMFLCMWarning,
    InputError,
    folded,
    listed,
)
from fmflcm.extensions.averages.between import subject_means
from fmflcm.extensions.estimate import ExtendedEstimate
from fmflcm.extensions.forecasts.fitted_subjects import Known
from fmflcm.extensions.forecasts.forecast import forecast
from fmflcm.extensions.forecasts.trends import thinly_seen
from fmflcm.extensions.members import Members
from fmflcm.extensions.record import Record
from fmflcm.extensions.switching.switching_members import by_time
from fmflcm.io.atomic import staged
from fmflcm.io.covariates import indicator_names, parents
from fmflcm.io.new_data import as_fitted, check_times
from fmflcm.io.numbers import mark_notes
from fmflcm.io.rows import read_numbers
from fmflcm.io.spreadsheet import set_aside, write_csv, write_labels
from fmflcm.io.suspect_values import code_note
from fmflcm.panel import Panel
from fmflcm.tables import cluster_index, row_index, warn_if_outside
from fmflcm.uniform_visits import unanswered_at

_PIECE = 2**20
_BY_ROW = ["fitted", "forecast", "lower", "upper"]
_DAMPED = (
    " The forecasts damp those lines as the past suggests, and their intervals widen. See how that "
    "works on your panel with Result.backtest() (--backtest)."
)
_AS_KNOWN = (
    " An earlier release saved this result, so its forecasts take those lines as known, and their "
    "intervals may be far too narrow. Repeat the fit to mend that."
)


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a fit says of some subjects.

    Means are on the scale of the fit, after any log or power of the response. All but `rows` are
    sorted by subject and then by time, whatever the order of the input.

    Attributes
    ----------
    labels : pandas.Series
        Each subject's likeliest cluster. It is missing for a subject with no response, whose
        posterior is only its prior.
    posterior : pandas.DataFrame
        The probability of each cluster: the subject's prior, if there is no response.
    fitted : pandas.Series
        By subject and time, the mean in the subject's cluster or, with no response, the average
        of the clusters' means under its prior.
    by_cluster : pandas.DataFrame
        By subject and time, the mean in every cluster.
    log_likelihood : pandas.Series
        The log density of each subject's responses under the mixture.
    forecast : pandas.Series
        By subject and time, the expected response given the subject's own observed responses,
        averaged over the clusters by the posterior. In a row that has a response, this is what a
        second measurement at that time would be expected to show. Outside the fitted period, and
        where the fit saw few rows, the curves go on as their own past suggests, whereas `fitted`
        and `by_cluster` go on as straight lines.
    lower : pandas.Series
        The lower end of the forecast's 95% interval, which allows for the uncertainty of the curves
        and for shocks that all subjects share. It takes the covariates as known, even if imputed.
    upper : pandas.Series
        The upper end of that interval.
    labels_by_time : pandas.DataFrame or None
        As in `Result.labels_by_time`, if the fit let subjects move.
    rows : pandas.DataFrame
        ``subject``, ``time``, ``fitted``, ``forecast``, ``lower`` and ``upper`` in the order of the
        input's rows and with its index, so that ``frame.assign(f=prediction.rows["forecast"])``
        lines up. If the input had to be made long, or rows were left out, it follows that table.
    """

    labels: pd.Series
    posterior: pd.DataFrame
    fitted: pd.Series
    by_cluster: pd.DataFrame
    log_likelihood: pd.Series
    forecast: pd.Series = None
    lower: pd.Series = None
    upper: pd.Series = None
    labels_by_time: pd.DataFrame | None = None
    rows: pd.DataFrame = None
    # Each sorted row's position in the input.
    _places: np.ndarray | None = field(default=None, repr=False)

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write ``predicted_labels.csv`` and ``predictions.csv``, as `fmflcm predict` does.

        If subjects can move, ``predicted_labels_by_time.csv`` is written too.
        """
        ahead = [self.forecast, self.lower, self.upper]
        means = pd.concat([self.fitted, self.by_cluster.add_prefix("cluster_"), *ahead], axis=1)
        if self._places is not None:
            means["input_row"] = self._places + 1
        with staged(folder) as scratch:
            write_labels(self.labels, self.posterior, scratch / "predicted_labels.csv")
            write_csv(means.reset_index(), scratch / "predictions.csv")
            if self.labels_by_time is not None:
                write_csv(self.labels_by_time, scratch / "predicted_labels_by_time.csv")
        if self.labels_by_time is None:
            set_aside(folder, ["predicted_labels_by_time.csv"])


def predict(
    record: Record, data: Panel | pd.DataFrame, *, impute: bool = False, **reading: Any
) -> Prediction:
    """`reading` holds the options of `as_fitted`."""
    if isinstance(data, Panel):
        rows, input_index = data, None
        _check_scales(record.panel, rows)
    else:
        used = _columns_behind(record, _covariates_to_read(record, impute))
        frame, options = as_fitted(data, record.panel, dict.fromkeys(used), **reading)
        rows, input_index = _read(record, frame, impute, options), frame.index
    rows = unanswered_at(rows, record.uniform_visits)
    warn_if_outside(rows.time, record, _AS_KNOWN if record.trends is None else _DAMPED)
    known = Known.of(record, rows)
    for message in known.cautions() + _about_filled(record, rows):
        warnings.warn(message, FMFLCMWarning, stacklevel=3)

    means, posterior, by_row, likelihood, ahead = apply_in_pieces(known)
    answered = ~np.isnan(likelihood)
    if record.row_posterior is not None and rows.y is not None:
        # As in the fit, a fitted subject that can move is averaged over its rows with a response.
        as_in_fit = subject_means(rows, np.where(np.isnan(rows.y)[:, None], np.nan, by_row))
        posterior = np.where((answered & (known.places >= 0))[:, None], as_in_fit, posterior)
    likeliest = np.eye(means.shape[1])[by_row.argmax(axis=1)]
    fitted = (means * np.where(answered[rows.subject_index, None], likeliest, by_row)).sum(axis=1)
    table = pd.DataFrame(np.c_[fitted, ahead], row_index(rows), _BY_ROW)
    places = np.arange(len(table)) if rows._places is None else rows._places
    as_given = table.reset_index().set_axis(places).sort_index()
    if input_index is not None:
        as_given = as_given.reindex(range(len(input_index))).set_axis(input_index)

    subjects, clusters = rows.subjects.rename("subject"), cluster_index(means.shape[1])
    labels = posterior.argmax(axis=1) + 1
    return Prediction(
        pd.Series(labels, subjects, None if answered.all() else "Int64", "cluster").where(answered),
        pd.DataFrame(posterior, subjects, clusters),
        table["fitted"],
        pd.DataFrame(means, table.index, clusters),
        pd.Series(likelihood, subjects, name="log_likelihood"),
        forecast=table["forecast"],
        lower=table["lower"],
        upper=table["upper"],
        labels_by_time=None if record.row_posterior is None else by_time(rows, by_row),
        rows=as_given,
        _places=places,
    )


def apply_in_pieces(known: Known) -> tuple[np.ndarray, ...]:
    """The clusters' means (N, K), the posterior by subject (n, K) and by row (N, K), the
    log-likelihood (n,), and the forecast with its limits (N, 3)."""
    record, rows = known.record, known.rows
    estimate, evidence = known.estimate(), known.neighbour_evidence()
    # A forecast needs memory for the square of a subject's number of rows.
    n_pieces = 1 + rows.n_subjects * np.bincount(rows.subject_index).max() ** 2 // _PIECE
    pieces = np.array_split(np.arange(rows.n_subjects), min(n_pieces, rows.n_subjects))
    parts = [
        _apply(record, estimate, rows.subset(piece), None if evidence is None else evidence[piece])
        for piece in pieces
    ]
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _apply(
    record: Record, estimate: ExtendedEstimate, panel: Panel, evidence: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    applied = estimate.apply(panel, evidence)
    if record.trends is None:
        ahead = forecast(applied)
    else:
        expected, variance = record.trends.at(panel.time, estimate.restrict(panel).x)
        thin = thinly_seen(panel.time, record.panel, estimate.knots)
        ahead = np.empty((len(thin), 3))
        if not thin.all():
            ahead[~thin] = forecast(applied, variance, ~thin)
        if thin.any():
            # The residuals are taken anew, or a shared shock would be carried forward twice.
            drifted = estimate.apply(panel, evidence, shift=expected - applied.means)
            ahead[thin] = forecast(drifted, variance, thin)
    return applied.means, applied.posterior, applied.row_posterior, applied.log_likelihood, ahead


def _check_scales(fitted: Panel, rows: Panel) -> None:
    """A panel that the user built must have the fit's kind of time and of response."""
    check_times(fitted, rows)
    for name in ("log_response", "power", "family"):
        if rows.y is not None and getattr(rows, name) != getattr(fitted, name):
            raise InputError(f"Build the panel with {name}={getattr(fitted, name)!r}, as fitted.")


def _about_filled(record: Record, rows: Panel) -> list[str]:
    """A warning, or none, that covariates which the model uses were imputed."""
    used = _columns_behind(record, [*record.estimate.needed, *_sources(record)])
    if not (filled := [name for name in rows._filled if name in used]):
        return []
    return [
        f"The intervals take the filled values of {listed(filled)} as known, so they are too "
        "narrow for the subjects who had gaps. Give the true values where you can."
    ]


def _columns_behind(record: Record, covariates: list[str]) -> list[str]:
    """The table's columns from which `covariates` come, since several may be indicators of one."""
    parent = parents(record.panel.levels)
    return [parent.get(name, name) for name in covariates]


def _sources(record: Record) -> list[str]:
    """The columns that explain the membership."""
    return list(record.estimate.prior.sources) if record.estimate.prior else []


def _check_columns(record: Record, frame: pd.DataFrame, covariates: list[str]) -> None:
    """Name all the absent columns at once. The panel's error would blame options of the fit."""
    fitted = record.panel
    needed = [fitted.subject_name, fitted.time_name]
    needed += _columns_behind(record, [*covariates, *_sources(record)])
    present = {folded(name) for name in [*frame.columns, *frame.index.names]}
    if absent := [name for name in dict.fromkeys(needed) if folded(name) not in present]:
        raise InputError(
            f"The new data lacks {listed(absent, 20)}, which the fit used. Add or rename columns."
        )


def _covariates_to_read(record: Record, impute: bool) -> list[str]:
    levels, given = record.panel.levels, record.supplied
    if impute:
        # Imputation finds its neighbours on all the covariates, as it did in the fit.
        return given
    explaining = [
        column
        for name in _sources(record)
        for column in (indicator_names(name, levels[name]) if name in levels else [name])
        if column in given
    ]
    return list(dict.fromkeys(record.estimate.needed + explaining))


def _read(record: Record, frame: pd.DataFrame, impute: bool, options: dict[str, Any]) -> Panel:
    """All the frame's rows, read as the fitted panel was, with NaN where there is no response."""
    covariates, response = _covariates_to_read(record, impute), record.panel.response_name
    _check_columns(record, frame, covariates)
    read = partial(Panel.from_frame, frame, covariates=covariates, impute=impute, **options)
    rows = read(response=None)
    responses = [column for name, column in frame.items() if folded(name) == folded(response)]
    if all(np.isnan(read_numbers(column, options["missing"])).all() for column in responses):
        return rows
    # The rows with a response are read again on their own, so that gaps are filled as in the fit.
    with warnings.catch_warnings(action="ignore", category=FMFLCMWarning):
        answered = read(response=response)
    column, missing = responses[0], options["missing"]
    typed = {str(column.name): read_numbers(column, missing)[answered._places]}
    for note in code_note(typed) + mark_notes([column], missing):
        warnings.warn(note, FMFLCMWarning, stacklevel=4)
    places = pd.Index(rows._places).get_indexer(answered._places)
    x, y = rows.x.copy(), np.full(rows.n_observations, np.nan)
    x[places], y[places] = answered.x, answered.y
    return replace(rows, x=x, y=y)


class PredictionMembers(Members):
    """`Result.predict`, which applies a fit to new subjects or to later times."""

    def predict(
        self,
        data: Panel | pd.DataFrame,
        *,
        impute: bool = False,
        missing: Iterable[object] = (),
        **layout: Any,
    ) -> Prediction:
        """Clusters and means for new or fitted subjects, with or without their response.

        A forecast draws only on the responses in `data`, so pass a subject's earlier rows too. A
        subject whose code was in the fit keeps the ``mean(x)`` that it had there. That of a new
        subject is the mean over all its rows in `data`, with or without a response.

        Parameters
        ----------
        data : pandas.DataFrame or Panel
            A frame needs the subject, the time and the selected covariates, under their names in
            the fit. Its response may be absent, or missing in some rows, which are predicted too.
        impute, missing
            As in `Panel.from_frame`. The fit's codes for a missing value still hold.
        **layout
            ``wide``, ``series``, ``where``, ``time_order``, ``average_repeats`` and
            ``drop_incomplete``, as in `Panel.from_frame`. By default each is as in the fit, but a
            frame that has the column of times is taken to be long.
        """
        if layout and isinstance(data, Panel):
            raise InputError(f"A Panel has been read already. Give {min(layout)} to from_frame.")
        if impute:
            layout.setdefault("drop_incomplete", False)
        return predict(self._record, data, impute=impute, missing=missing, **layout)
