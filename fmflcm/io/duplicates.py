"""Rows that share a subject and a time: what tells them apart, and their averages."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from fmflcm._messages import InputError, counted, listed, option
from fmflcm.io.numbers import as_text
from fmflcm.io.rows import Rows
from fmflcm.io.table import Table


def refuse_repeats(table: Table, rows: Rows) -> None:
    """Name the repeated rows, and any keys such as a unit or a sex that tell them apart."""
    repeated = pd.Series(rows.visit).duplicated(keep=False).to_numpy()
    if not repeated.any():
        return
    visit, keys = rows.visit[repeated], {}
    largest = np.unique(visit, return_counts=True)[1].max()
    for name, column in table.frame[repeated].items():
        if name not in table.roles.values() and (
            column.dtype.kind != "f" or not (column % 1).any()
        ):
            text = as_text(column)
            differs = text.groupby(visit).nunique() > 1
            # A key takes much the same few values at every visit, and a measurement does not.
            if differs.mean() > 0.9 and text.nunique() <= 2 * largest < len(column):
                keys[name] = text.unique()
    remedy = f"Remove the extra rows, or check {option('subject')} and {option('time')}."
    if keys:
        shown = (f"'{name}' ({listed(values, 4)})" for name, values in keys.items())
        key = min(keys, key=lambda name: len(keys[name][0]))
        remedy = (
            f"They differ in {' and '.join(shown)}. Choose one value with {option('where')}, as in "
            f"'{key}={keys[key][0]}'."
        )
        if "variables" in table.reading and not table.reading["series"]:
            remedy += f" To make a variable of each value, name the column in {option('series')}."
    raise InputError(
        f"A subject may have only one row for each time, but there are duplicates in "
        f"{rows.name(np.flatnonzero(repeated)[np.argsort(visit, kind='stable')])}. {remedy} If "
        f"they are repeated measurements, merge them with {option('average_repeats', 'True')}."
    )


def merge_repeats(table: Table, rows: Rows, covariates: Collection[str]) -> None:
    """Keep the first row of each visit, with the means of the visit's numbers.

    Categories, weights and blocks have no mean. If they disagree, that is an error, or in a column
    that is not used, a missing value.
    """
    table.reading["average_repeats"] = True
    visit = pd.factorize(rows.visit)[0]
    sizes, first = np.bincount(visit), np.unique(visit, return_index=True)[1]
    if sizes.max() == 1:
        return
    roles, merged = table.roles, table.frame.iloc[first].copy()
    exact = {*table.categorical, roles.get("weights"), roles.get("blocks")}
    for name in merged.columns.drop([roles["subject"], roles["time"]]).drop_duplicates(keep=False):
        values = table.values(name)
        differs = values.groupby(visit).nunique().to_numpy() > 1
        if differs.any() and name not in exact and values.dtype.kind == "f":
            merged[name] = values.groupby(visit).mean().to_numpy()
        elif differs.any() and name in (*covariates, *roles.values()):
            raise InputError(
                f"'{name}' has no average, and differs between the repeats in "
                f"{rows.name(np.flatnonzero(differs[visit]))}. Correct it, choose one value with "
                f"{option('where')}, or leave it out."
            )
        else:
            # The place of each visit's first value, or of its first row if it has none.
            source = values.notna().groupby(visit).idxmax().to_numpy()
            merged[name] = table.frame[name].iloc[source].mask(differs).array
    table.frame = merged
    table.notes.append(
        f"{counted(sizes[sizes > 1].sum(), 'row')} shared a subject and a time, and were averaged "
        f"into {(sizes > 1).sum():,}."
    )
