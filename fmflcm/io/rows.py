"""A frame's rows as observations: whose they are, when, and which can be used."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fmflcm._messages import InputError, listed, option
from fmflcm.io.codes import look_alikes
from fmflcm.io.covariates import label_note, not_numbers
from fmflcm.io.labels import off_the_scale, stored_values, without_declared
from fmflcm.io.numbers import as_text, split_numbers
from fmflcm.io.suspect_values import code_note
from fmflcm.io.table import Table
from fmflcm.io.times import read_times
from fmflcm.panel import decode_times, time_label


def read_numbers(column: pd.Series, missing: Sequence[object]) -> np.ndarray:
    """A column that must hold numbers."""
    column = without_declared(column, missing)
    numbers, words = split_numbers(stored_values(column), missing)
    if words := words or list(off_the_scale(column)):
        raise not_numbers(column.name, words)
    return numbers


def answered(table: Table) -> np.ndarray:
    """A mask of the rows that have a response, or of all if none is wanted."""
    if (name := table.roles.get("response")) is None:
        return np.ones(len(table.frame), dtype=bool)
    absent = np.isnan(read_numbers(table.frame[name], table.missing))
    if absent.all():
        raise InputError(
            f"Every value of the response '{name}' is missing. Check {option('response')}."
        )
    return ~absent


def _natural(code: str) -> tuple[list[str | int], str]:
    parts = re.split(r"(\d+)", code)
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], code


def read_codes(column: pd.Series, notes: list[str], kind: str) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the sorted codes, -1 where it has none, and those codes."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(np.asarray(column), name=column.name)
    if column.dtype.kind in "iuf":
        index, codes = pd.factorize(column, sort=True)
        whole = column.dtype.kind == "f" and (np.asarray(codes) % 1 == 0).all()
        return index, pd.Index(codes.astype("int64") if whole else codes.tolist())
    text = as_text(column)
    codes = sorted(set(text.unique()) - {""}, key=_natural)
    notes += look_alikes(column.name, codes, kind)
    return pd.Index(codes).get_indexer(text.astype(object)), pd.Index(codes)


def _is_out_of_step(code: float, others: np.ndarray) -> bool:
    """Whether a number lies too far from the other subjects or times to be one of them."""
    is_judged = len(others) > 2 or code < 0  # Among two or three values, any would lie far off.
    others = np.unique(others[~np.isnan(others)])
    if not (is_judged and others.size):
        return is_judged
    distance = np.abs(others - code).min()
    if code < 0 <= others[0]:
        # The times -1, 0, 1 and 2 count from an event.
        return bool(distance > np.diff(others).max(initial=1))
    return distance > np.ptp(others)


def without_missing(table: Table, role: str) -> pd.Series:
    """A column of subjects, times or blocks, less the codes for a missing value.

    A declared number counts only if it is out of step: 9 may be "no answer", or the ninth wave.
    One that was in step is noted as ordinary, since a few new rows could not show that.
    """
    column, missing = table.frame[table.roles[role]], table.missing
    if column.dtype.kind in "mM":
        return column
    column = without_declared(column, missing)
    places, distinct = pd.factorize(stored_values(column), use_na_sentinel=False)
    cells = pd.Series(np.asarray(distinct))
    numbers = split_numbers(cells)[0]
    declared = as_text(cells).isin(missing).to_numpy(bool)
    absent = declared.copy()
    ordinary = table.reading.setdefault("ordinary", {}).setdefault(role, [])
    for i in np.flatnonzero(declared & ~np.isnan(numbers)):
        absent[i] = numbers[i] not in ordinary and _is_out_of_step(numbers[i], numbers[~declared])
        if not absent[i] and numbers[i] not in ordinary:
            ordinary.append(float(numbers[i]))
    if len(kept := numbers[~declared]) > 2:
        table.notes += code_note({str(column.name): kept}, measured=False)
    return column.mask(absent[places]) if absent.any() else column


class Rows:
    """The `usable` rows of a frame, sorted by subject and time.

    `order` holds their places in the frame, and `subject_index` and `time` follow that order. For
    every row of the frame, `owner` numbers its subject, or is -1, and `visit` numbers its pair of
    subject and time.
    """

    def __init__(self, table: Table, usable: np.ndarray) -> None:
        self._numbers = table.frame.index.to_numpy() + 1
        notes, dated = table.notes, table.dated
        subject, time = (without_missing(table, role) for role in ("subject", "time"))
        self.owner, self._codes = read_codes(subject, notes, "subjects")
        self._times, self.dated, spelling = read_times(
            time, dated, notes, table.reading["day_first"]
        )
        notes += label_note(time)
        if table.headings:
            spelling = spelling._replace(
                example=table.headings.example, unit=spelling.unit or table.headings.unit
            )
        table.reading.setdefault("time", spelling._asdict())
        if dated is not None and dated != self.dated:
            kind = "dates" if dated else "numbers"
            raise InputError(
                f"The times in '{time.name}' are not {kind}, but {option('dated')} says they are. "
                "Correct them, or do without that option."
            )
        for column, bad in ((subject, self.owner < 0), (time, ~np.isfinite(self._times))):
            if (bad & usable).any():
                places = listed(np.unique(self._numbers[bad & usable]), 5, quote=False)
                raise InputError(
                    f"'{column.name}' is missing or infinite in data row {places} (counting from "
                    "1). Every row needs a subject and a time: fill them in, or remove the rows."
                )
        order = np.lexsort((self._times, self.owner))
        has_keys = (self.owner[order] >= 0) & np.isfinite(self._times[order])
        steps = np.diff(np.where(has_keys, self._times[order], np.nan))
        same_subject = np.diff(self.owner[order]) == 0
        self.visit = np.empty(len(order), dtype=int)
        self.visit[order] = np.cumsum(np.r_[0, ~(same_subject & (steps == 0))])
        if self.dated:
            shown = decode_times(np.where(has_keys, self._times[order], 0), dated=True)
            if (blurred := same_subject & (steps > 0) & (shown[1:] == shown[:-1])).any():
                raise InputError(
                    f"Dates are kept to the millisecond, but {self.name(order[1:][blurred][:1])} "
                    "lies closer than that to the time before. Give the times as numbers."
                )
        self.order = order[usable[order]]
        present, self.subject_index = np.unique(self.owner[self.order], return_inverse=True)
        self.subjects = self._codes[present].rename(str(subject.name))
        self.lost = self._codes.delete(present)
        self.file_order = self._codes[pd.unique(self.owner[self.owner >= 0])]
        self.time = self._times[self.order]

    def where(self, mask: np.ndarray) -> str:
        """Name the rows under a mask of the sorted rows."""
        return self.name(self.order[mask])

    def name(self, places: np.ndarray) -> str:
        """Name the rows at some places in the frame."""
        names = [
            f"data row {self._numbers[i]} (subject {self._codes[self.owner[i]]}, "
            f"time {time_label(self._times[i], self.dated)})"
            for i in places[:4]
        ]
        return ", ".join(names) + (f" and {len(places) - 4:,} more" if len(places) > 4 else "")

    def first(self, values: np.ndarray) -> np.ndarray:
        """Each subject's first value, from one for each sorted row."""
        return values[np.searchsorted(self.subject_index, np.arange(len(self.subjects)))]
