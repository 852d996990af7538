"""From a frame's columns to the matrix of covariates."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fmflcm._messages import InputError, counted, listed, option
from fmflcm._resources import free_memory
from fmflcm.io.codes import look_alikes
from fmflcm.io.labels import labels_of, off_the_scale, stored_values, without_declared
from fmflcm.io.numbers import as_text, is_missing, parse_numbers, split_numbers
from fmflcm.io.suspect_values import code_note
from fmflcm.panel import INTERCEPT, without_duplicates

Levels = dict[str, tuple[str, ...]]
Column: TypeAlias = np.ndarray | pd.Categorical

_MAX_LEVELS = 100
_NO_COVARIATES = 'For no covariates at all, give covariates=[] or --covariates "".'


def indicator_names(name: str, levels: Sequence[str]) -> list[str]:
    """The columns that stand for a text covariate. Its first level is the reference."""
    return [f"{name}[{level}]" for level in levels[1:]]


def parents(levels: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """The text covariate that each indicator comes from."""
    return {child: name for name in levels for child in indicator_names(name, levels[name])}


def refuse_intercept(names: Sequence[str]) -> None:
    if INTERCEPT in names:
        raise InputError(
            "Results call the intercept '(Intercept)', so rename the column of that name."
        )


def not_numbers(name: object, words: list[str], otherwise: str = "") -> InputError:
    """The error for words in a column of numbers."""
    words = list(dict.fromkeys(words))
    if _have_decimal_commas(words):
        remedy = "If the comma is the decimal mark, use read_table's " + option("decimal", "','")
    else:
        remedy = f"Correct that, or declare it a missing value with {option('missing')}{otherwise}"
    shown = listed(map(_shown, words), 3, quote=False)
    return InputError(f"Column '{name}' should hold numbers but has {shown}. {remedy}.")


def _have_decimal_commas(words: list[str]) -> bool:
    return bool(np.isfinite(parse_numbers(as_text(pd.Series(words)), ",")).all())


def _shown(word: str) -> str:
    stored = getattr(word, "stored", "")
    return f"'{word}'" if isinstance(stored, str) else f"'{word}' ({stored:.10g})"


def label_note(column: pd.Series) -> list[str]:
    """A warning, or none, that a labelled column is used as numbers."""
    if not (labels := labels_of(column)):
        return []
    shown = listed(map(_shown, labels), quote=False)
    return [f"The numbers stored in '{column.name}' were used, and not its labels: {shown}."]


def cell_values(column: pd.Series, missing: Sequence[object], categorical: bool) -> pd.Series:
    """A column as floats if it holds numbers, and otherwise as text, with NaN where missing."""
    column = without_declared(column, missing).reset_index(drop=True)
    is_factor = categorical or isinstance(column.dtype, pd.CategoricalDtype)
    if not is_factor or column.dtype.kind in "iuf":
        numbers, words = split_numbers(stored_values(column), missing)
        if not words and not off_the_scale(column):
            return pd.Series(numbers)
    text = as_text(column)
    # Declared categories may include "NA", as a code for Namibia.
    absent = text.isin(["", *map(str, missing)]) if is_factor else is_missing(text, missing)
    return text.astype(object).mask(absent)


def word_note(
    column: pd.Series, read: Column, rows: np.ndarray, missing: Sequence[object]
) -> list[str]:
    """A warning, or none, that categories such as "NA" or "-" were taken for missing values."""
    if not isinstance(read, pd.Categorical):
        return []
    text = as_text(without_declared(column, missing).iloc[rows[read.codes[rows] < 0]])
    declared = {"", *(str(code).lower() for code in missing)}
    words = [word for word in text.unique() if word.lower() not in declared]
    note = (
        f"The text {listed(words)} in '{column.name}' was taken for a missing value. To keep it "
        f"as a level, name the column in {option('categorical')}."
    )
    return [note] if words else []


def read_covariate(
    name: str,
    column: pd.Series,
    rows: np.ndarray,
    *,
    missing: Sequence[object],
    categorical: bool,
    levels: Mapping[str, Sequence[str]] | None,
    n_subjects: int,
    argument: str = "covariates",
) -> Column:
    """A whole column, which `argument` named, as floats or categories, judged by the `rows`."""
    leave_out = f"leave it out of {option(argument)}"
    hint = f" {_NO_COVARIATES}" * (argument == "covariates" and levels is None)
    # New rows must follow the fit, whose options can no longer change.
    or_categories = f". If these are categories, name it in {option('categorical')}" * (
        levels is None
    )
    column = without_declared(column, missing)
    if levels is not None and name in levels:
        return _with_levels(as_text(column), rows, levels[name], missing)
    if column.dtype.kind in "biuf" and not categorical:
        return split_numbers(column, missing)[0]
    if column.dtype.kind in "mMc" and not categorical:
        raise InputError(
            f"Covariate '{name}' is of type {column.dtype}. Make it a number, or {leave_out}.{hint}"
        )
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    if levels is not None or not (categorical or is_factor):
        labels = labels_of(column)
        # A few labels mark the ends of a scale. Many are categories, of which some lack one.
        if labels and (levels is not None or 2 * len(labels) <= column.nunique()):
            if codes := off_the_scale(column.iloc[rows]):
                raise not_numbers(name, list(codes), or_categories)
            column = stored_values(column)
        elif labels:
            raise not_numbers(name, list(labels), or_categories)
        numbers, words = split_numbers(column.iloc[rows], missing)
        if not words:
            whole = np.full(len(column), np.nan)
            whole[rows] = numbers
            return whole
        if levels is not None or _meant_as_numbers(numbers, words):
            raise not_numbers(name, words, or_categories)

    text = as_text(column)
    found = set(text.iloc[rows][cell_values(column, missing, categorical).notna().to_numpy()[rows]])
    if not categorical and len(found) > min(_MAX_LEVELS, max(10, n_subjects // 2)):
        raise InputError(
            f"Covariate '{name}' is text with {len(found):,} different values among "
            f"{counted(n_subjects, 'subject')}, so it looks like an identifier, and would become "
            f"{len(found) - 1:,} indicator columns. Either {leave_out}, or name it in "
            f"{option('categorical')} if that is what you want.{hint}"
        )
    order = as_text(pd.Series(column.cat.categories)).unique() if is_factor else sorted(found)
    return _categories(text, [level for level in order if level in found])


def _meant_as_numbers(numbers: np.ndarray, words: list[str]) -> bool:
    numbers = numbers[~np.isnan(numbers)]
    if len(numbers) >= len(words) or len(np.unique(numbers)) > len(set(words)):
        return True
    return _have_decimal_commas(words)


def _categories(text: pd.Series, levels: Sequence[str]) -> pd.Categorical:
    index = pd.Index(list(levels), dtype=object)
    return pd.Categorical.from_codes(index.get_indexer(text.astype(object)), index)


def _with_levels(
    text: pd.Series, rows: np.ndarray, levels: Sequence[str], missing: Sequence[object]
) -> pd.Categorical:
    used = text.iloc[rows]
    unseen = used[~used.isin(levels).to_numpy(bool) & ~is_missing(used, missing)].unique()
    if len(unseen):
        raise InputError(
            f"Covariate '{text.name}' has {listed(unseen)}, which the fit never saw. It knows "
            f"{listed(levels)}. Recode these rows, or fit again with them."
        )
    return _categories(text, levels)


def design_matrix(
    columns: dict[str, Column],
    rows: np.ndarray,
    *,
    screen: bool,
    fill: Callable[[dict[str, Column], list[str]], dict[str, Column]] | None,
    where: Callable[[np.ndarray], str],
    advice: Sequence[str],
    notes: list[str],
) -> tuple[np.ndarray, list[str], Levels, dict[str, int]]:
    """The matrix for `rows`, its column names, the text covariates' levels, and the gaps filled.

    `screen` leaves out useless columns, `fill` imputes the named columns of those it is given,
    and `where` names the rows under a mask. `advice` goes with the error for missing values.
    Warnings are appended to `notes`.
    """
    empty, constant, gaps, codes = [], [], {}, {}
    for name, column in columns.items():
        values = column[rows]
        if isinstance(values, pd.Categorical):
            values = np.where(values.codes < 0, np.nan, values.codes)
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        if np.isinf(low) or np.isinf(high):
            raise InputError(
                f"Covariate '{name}' is infinite in {where(np.isinf(values))}. "
                "Correct the values, or make them missing."
            )
        if np.isnan(low):
            empty.append(name)
        elif screen and low == high:
            constant.append(name)
        elif count := int(np.isnan(values).sum()):
            gaps[name] = count
        if isinstance(column, np.ndarray) and code_note({name: values}):
            codes[name] = values
    if empty and not screen:
        raise InputError(f"The fit needs {listed(empty)}, but every value is missing. Supply them.")
    notes += code_note(codes)
    for names, reason in ((empty, "every value is missing"), (constant, "they are constant")):
        if names:
            notes.append(f"Covariates left out because {reason}: {listed(names, len(names))}.")
    columns = {name: columns[name] for name in columns if name not in {*empty, *constant}}

    if gaps:
        found = listed((f"'{n}' ({counted(c, 'row')})" for n, c in gaps.items()), quote=False)
        if fill is None:
            remedies = [
                *advice,
                f"Fill the gaps from the nearest rows with {option('impute', 'True')}, or leave "
                f"the rows out with {option('drop_incomplete', 'True')}.",
            ]
            if screen:
                remedies.append(f"Or else leave the columns out of {option('covariates')}.")
                remedies += [_NO_COVARIATES] * (len(gaps) == len(columns))
            raise InputError(f"Values are missing in {found}. {' '.join(remedies)}")
        columns = fill({name: column[rows] for name, column in columns.items()}, list(gaps))
        rows = np.arange(len(rows))

    x, names, levels = _expand(columns, rows)
    for name in levels if screen else ():
        notes += look_alikes(name, levels[name], "levels")
    if screen:
        x, names = without_duplicates(x, names, notes)
    return np.ascontiguousarray(x), names, levels, gaps


def _expand(columns: dict[str, Any], rows: np.ndarray) -> tuple[np.ndarray, list[str], Levels]:
    levels = {n: tuple(c.categories) for n, c in columns.items() if isinstance(c, pd.Categorical)}
    names = [k for n in columns for k in (indicator_names(n, levels[n]) if n in levels else [n])]
    if len(set(names)) < len(names):
        clash = pd.Index(names)[pd.Index(names).duplicated()]
        raise InputError(
            f"{listed(clash)} names both a column and an indicator. Rename the column."
        )
    refuse_intercept(names)
    need, free = 8 * len(rows) * len(names), free_memory()
    if need > free:
        cause = f", with indicators for {listed(levels)}," if levels else ""
        raise InputError(
            f"{len(rows):,} rows of {len(names):,} covariates{cause} need {need / 2**30:.1f} GiB, "
            f"and {free / 2**30:.1f} GiB is free. Choose fewer with {option('covariates')}."
        )
    x = np.empty((len(rows), len(names)))
    j = 0
    for name, column in columns.items():
        if name in levels:
            width = len(levels[name]) - 1
            x[:, j : j + width] = column.codes[rows, None] == np.arange(1, width + 1)
            j += width
        else:
            x[:, j] = column[rows]
            j += 1
    return x, names, levels
