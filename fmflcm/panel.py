"""The panel: checked, sorted arrays that the estimator can trust.

A fit begins with a `Panel`. It holds the data in long form and in the user's units, with a row for
each subject and time, so that subjects may have different times. The values are checked when it is
built, so later code need not look for gaps or unsorted rows. `design.py` then lays it out for the
arithmetic. Start reading at the attributes of `Panel`, and then at `from_arrays`.
"""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fmflcm._additions import addition, with_members
from fmflcm._messages import FMFLCMWarning, InputError, as_list, counted, listed

#: What the results call the intercept.
INTERCEPT = "(Intercept)"
#: The families of powers to which a response may have been raised, as the results name them.
FAMILIES = {"box-cox": "Box-Cox", "yeo-johnson": "Yeo-Johnson", "unshifted": "unshifted Box-Cox"}

if TYPE_CHECKING:  # Only type checkers and editors follow this import.
    from fmflcm.io.frames import FromFrame
else:
    FromFrame = object


# 1. The panel


@with_members({"io.frames.FromFrame": ["from_frame"]})
@dataclass(frozen=True, eq=False, repr=False)
class Panel(FromFrame):
    """Repeated observations of subjects, sorted by subject and then by time.

    Build one with `Panel.from_arrays`, or from a table with `Panel.from_frame`. Below, there are n
    subjects, N observations and p covariates.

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
    def from_arrays(
        cls,
        x: Any,
        y: Any,
        times: Any,
        *,
        covariates: Iterable[str] | None = None,
        subjects: Iterable[Any] | None = None,
        response: str = "y",
    ) -> "Panel":
        """Make a panel of n subjects who share S times, from arrays like those of `plain.Data`.

        Rows with no response are left out and counted. Constant and duplicated covariates are left
        out with a warning. The arrays are copied.

        Parameters
        ----------
        x : array, shape (n, S, p)
            The covariates, without an intercept.
        y : array, shape (n, S)
            The response, which is NaN where a subject was not seen.
        times : array, shape (S,)
            The times, in rising order.
        covariates : list of str, optional
            The covariates' names. By default they are ``X1``, ``X2`` and so on.
        subjects : list, optional
            The subjects' codes, which keep this order. By default they are 1, 2 and so on.
        response : str
            The response's name.

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> Panel.from_arrays(rng.normal(size=(5, 3, 2)), rng.normal(size=(5, 3)), [0, 6, 12])
        <Panel: 5 subjects, 15 observations, 2 covariates>
        """
        x, y = _numbers(x, "x", 3, "(n, S, p)"), _numbers(y, "y", 2, "(n, S)")
        times = _numbers(times, "times", 1, "(S,)")
        if x.shape[:2] != y.shape or y.shape[1] != len(times):
            raise InputError(
                f"x, y and times must have the shapes (n, S, p), (n, S) and (S,), but have "
                f"{x.shape}, {y.shape} and {times.shape}. Put the subjects first, then the times."
            )
        if np.isnan(times).any() or (np.diff(times) <= 0).any():
            raise InputError("The times must rise. Sort them, and the second axis of x and y too.")
        codes = pd.Index(_names(subjects, list(range(1, len(y) + 1)), "subjects"), name="subject")
        numbered = [f"X{j + 1}" for j in range(x.shape[2])]
        names = list(map(str, _names(covariates, numbered, "covariates")))
        if len(roles := {"subject", "time", INTERCEPT, response}) < 4 or roles & {*names}:
            raise InputError(
                "The response and the covariates need different names, other than 'subject', "
                f"'time' and '{INTERCEPT}'. Rename them."
            )

        # A mask over (n, S) lists the rows by subject and then by time, as a panel holds them.
        seen = ~np.isnan(y)
        present, x = seen.any(axis=1), x[seen]
        if not present.any():
            raise InputError("y has no value that is not missing. Supply the responses.")
        if (gaps := np.isnan(x).any(axis=0)).any():
            raise InputError(
                f"Values are missing in {listed(compress(names, gaps))}. Fill them with "
                "fmflcm.impute, or set y to NaN in those rows to leave them out."
            )
        # The effect of a constant cannot be told from the intercept, or a copy's from its
        # original's.
        notes: list[str] = []
        if (constant := np.ptp(x, axis=0) == 0).any():
            left_out = listed(compress(names, constant), len(names))
            notes.append(f"Covariates left out because they are constant: {left_out}.")
            x, names = x[:, ~constant], list(compress(names, ~constant))
        x, names = without_duplicates(x, names, notes)
        if not present.all():
            notes.append(
                f"Subjects left out because they have no response: {listed(codes[~present])}."
            )
        for note in notes:
            warnings.warn(note, FMFLCMWarning, stacklevel=2)

        subject_index, slot = np.nonzero(seen[present])
        return cls(
            subjects=codes[present],
            subject_index=subject_index,
            time=times[slot],
            dated=False,
            y=y[seen],
            x=np.ascontiguousarray(x),
            covariates=tuple(names),
            weights=np.ones(present.sum()),
            subject_name="subject",
            time_name="time",
            response_name=response,
            weights_name=None,
            log_response=False,
            levels={},
            n_left_out=int((~seen).sum()),
            notes=tuple(notes),
            _lost=tuple(codes[~present].tolist()),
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
            # The subjects who remain are numbered from 0 again.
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


def some_rows(panel: Panel, keep: np.ndarray) -> Panel:
    """The panel of the rows under the mask `keep` (N,), without the subjects who have none."""
    present = np.bincount(panel.subject_index, keep) > 0
    keep, panel = keep[present[panel.subject_index]], panel.subset(present)
    return replace(
        panel,
        subject_index=panel.subject_index[keep],
        time=panel.time[keep],
        y=None if panel.y is None else panel.y[keep],
        x=panel.x[keep],
        _others=None if panel._others is None else panel._others[keep],
        _places=None if panel._places is None else panel._places[keep],
    )


def independent_units(panel: Panel) -> np.ndarray:
    """The number (n,) of each subject's block. If there are none, each subject is one.

    Subjects in one block, such as a clinic, may be dependent, so resampling keeps them together.
    """
    return np.arange(panel.n_subjects) if panel.blocks is None else panel.blocks


# 2. Times, which are held as numbers even if they are dates


def encode_times(times: Any, panel: Panel) -> np.ndarray:
    """Times that a user names, as the numbers that `panel` holds. Dates and text need a reader."""
    values = np.atleast_1d(times)
    is_numeric = values.ndim == 1 and values.dtype.kind in "iuf"
    if is_numeric and not panel.dated and np.isfinite(values).all():
        return values.astype(float)
    reader = addition("io.times", "Reading these times")
    return reader.encode_times(times, panel.dated, panel._reading.get("time"))


def decode_times(times: Any, dated: bool) -> np.ndarray:
    """The inverse of `encode_times`, to the millisecond.

    A date is held as days since 1970-01-01, and a day has 86,400,000 milliseconds.
    """
    times = np.asarray(times, dtype=float)
    return np.rint(times * 86_400_000).astype("int64").astype("datetime64[ms]") if dated else times


def time_label(time: float, dated: bool) -> str:
    """One time, as a message shows it."""
    if not dated:
        return f"{time:.10g}"
    return str(pd.Timestamp(decode_times([time], dated)[0])).removesuffix(" 00:00:00")


# 3. Checking what a panel is made from


def as_frame(table: Any) -> pd.DataFrame:
    """A pandas frame, from itself or from a polars or Arrow table."""
    # The table is known by its methods, so that neither library need be installed.
    is_lazy = hasattr(type(table), "collect_schema") and hasattr(table, "collect")
    frame = table.collect() if is_lazy else table
    frame = frame.to_pandas() if hasattr(type(frame), "to_pandas") else frame
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"Expected a pandas or polars DataFrame, not a {type(table).__name__}. "
            "To read a file, use fmflcm.read_table."
        )
    return frame


def _numbers(values: Any, name: str, n_axes: int, shape: str) -> np.ndarray:
    """An argument of `from_arrays` as floats, with NaN for whatever is masked."""
    try:
        array = np.ma.asarray(values)
    except ValueError:  # Its rows have unequal lengths.
        array = np.ma.asarray(None)
    if array.dtype.kind not in "biuf" or array.ndim != n_axes:
        raise InputError(
            f"{name} must be an array of numbers with the shape {shape}, but it has the type "
            f"{array.dtype} and the shape {array.shape}. For dates, text or subjects with their "
            "own times, make a long table and use Panel.from_frame."
        )
    if np.isinf(array).any():
        raise InputError(f"{name} holds infinite values. Correct them.")
    return np.ma.filled(array.astype(float), np.nan)


def _names(given: Iterable[Any] | None, default: list[Any], argument: str) -> list[Any]:
    """The names that a user gave for the covariates or the subjects, or else the `default`."""
    names = default if given is None else as_list(given)
    if not len(default) == len(names) == len(set(map(str, names))):
        raise InputError(f"{argument} must have {len(default):,} names, all of them different.")
    return names


def without_duplicates(
    x: np.ndarray, names: list[str], notes: list[str]
) -> tuple[np.ndarray, list[str]]:
    """`x` (N, p) and its `names` without the columns that repeat another, of which `notes` tell."""
    if not (copies := _copies(x)):
        return x, names
    pairs = [f"'{names[j]}' (same as '{names[first]}')" for j, first in copies.items()]
    notes.append(f"Covariates left out because they are duplicates: {', '.join(pairs)}.")
    return np.delete(x, list(copies), axis=1), [n for j, n in enumerate(names) if j not in copies]


def _copies(x: np.ndarray) -> dict[int, int]:
    """Each column that repeats an earlier one, and that earlier one."""
    # Equal columns have equal weighted sums, so few pairs need comparing in full. Unlike BLAS,
    # einsum rounds every column alike.
    sums = np.einsum("i,ij->j", np.random.default_rng(0).random(len(x)), x)
    seen: dict[float, list[int]] = {}
    copies = {}
    for j, key in enumerate(sums.tolist()):
        earlier = seen.setdefault(key, [])
        first = next((k for k in earlier if np.array_equal(x[:, k], x[:, j])), None)
        if first is None:
            earlier.append(j)
        else:
            copies[j] = first
    return copies
