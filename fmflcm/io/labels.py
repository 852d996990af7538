"""Values with labels, as Stata, SPSS and R's haven store them.

Whether the label or the number is meant depends on the column's role, which the reader does not
know. So a cell holds its label, and the label remembers its number.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fmflcm.io.numbers import as_text, is_missing, split_numbers

_NO_ANSWER = re.compile(
    r"refus|declin|missing|unknown|\b(dk|na|n/a|niu|iap)\b|inapplic|skip|"
    r"(n.t|not) (know|sure|appl|ask|answer|ascert|avail|stated|in univ)|no (answer|resp|data)",
    re.IGNORECASE,
)


class Label(str):
    """A value's label. `stored` is the value."""

    stored: Any


def with_labels(values: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """The column with labels for values. It is a category if every value has one."""
    present = set(values.dropna().unique())
    texts = {value: str(labels[value] or "").strip() for value in labels if value in present}
    uses, made = Counter(texts.values()), {}
    for value, text in texts.items():
        if text:
            # Two values with one label must stay two.
            shown = as_text(pd.Series([value]))[0]
            made[value] = Label(text if uses[text] == 1 else f"{text} ({shown})")
            made[value].stored = value
    if not made:
        return values
    if len(made) < len(present):
        return pd.Series([made.get(v, v) for v in values], values.index, object, values.name)
    order = sorted(made)
    codes = pd.Index(order).get_indexer(values)
    levels = pd.Index([made[value] for value in order], dtype=object)
    return pd.Series(pd.Categorical.from_codes(codes, levels), values.index, name=values.name)


def labels_of(column: pd.Series) -> list[Label]:
    """The labels that occur in a column, in the order of their values."""
    if column.dtype != object and not isinstance(column.dtype, pd.CategoricalDtype):
        return []
    if Label not in set(map(type, cells := column.to_numpy(object))):
        return []
    found = {cell for cell in cells if isinstance(cell, Label)}
    return sorted(found, key=lambda label: label.stored)


def stored_values(column: pd.Series) -> pd.Series:
    """The column with values for labels."""
    if not labels_of(column):
        return column
    cells = [cell.stored if isinstance(cell, Label) else cell for cell in column.to_numpy(object)]
    return pd.Series(cells, column.index, name=column.name)


def relabelled(column: pd.Series, fitted: Mapping[Any, str]) -> pd.Series:
    """The column with the labels that were `fitted`, which are given by their stored values.

    Bare values get their labels. A label that two values share has the value added only in a file
    that holds both, so its spelling may differ from the fit's. Any other label stays as it is.
    """
    labels = {label.stored: str(label) for label in labels_of(column)}
    for value, label in fitted.items():
        suffix = f" ({as_text(pd.Series([value]))[0]})"
        if labels.get(value, label).removesuffix(suffix) == label.removesuffix(suffix):
            labels[value] = label
    values = stored_values(column)
    # Text that spells the labels out needs nothing.
    return with_labels(values, labels) if values.dropna().isin(labels).any() else column


def without_declared(column: pd.Series, missing: Sequence[object]) -> pd.Series:
    """A labelled column less the codes for a missing value, given as values or as labels."""
    if not missing or not (labels := labels_of(column)):
        return column
    values = stored_values(column)
    codes = [str(code).strip().lower() for code in missing]
    absent = as_text(column).str.lower().isin(codes).to_numpy(bool)
    if values.dtype.kind in "iuf":
        absent = absent | np.isnan(split_numbers(values, missing)[0])
    else:
        absent = absent | is_missing(as_text(values), missing)
    return with_labels(values.mask(absent), {label.stored: label for label in labels})


def off_the_scale(column: pd.Series) -> list[Label]:
    """The labels that seem to mark a missing value, by their words or by their numbers."""
    labels = labels_of(column)
    numbers = split_numbers(stored_values(column))[0]
    if not labels or isinstance(labels[0].stored, str):
        return labels
    scale = np.setdiff1d(numbers[np.isfinite(numbers)], [label.stored for label in labels])
    # The labelled ends of a scale, such as 1 and 7, lie a step or so beyond its other values.
    reach = len(labels) * np.diff(scale).max(initial=1)
    return [
        label
        for label in labels
        if _NO_ANSWER.search(label)
        or (scale.size and np.abs(scale - label.stored).min() > reach)
        or (scale.size > len(labels) and label.stored < 0 <= scale[0])
    ]
