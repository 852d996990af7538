"""Matching a table of neighbours to a panel's subjects."""

from typing import Any

import numpy as np
import pandas as pd

from fmflcm._messages import InputError, counted, folded, listed, option
from fmflcm.extensions.space.neighbour_files import described, find_pairs, from_row_numbers
from fmflcm.io.codes import without_zeros
from fmflcm.io.numbers import as_text
from fmflcm.panel import Panel

# If a smaller share of the subjects has a neighbour, the codes are taken to be of another kind.
_LEAST_MATCHED = 0.1
_ROW_NUMBERS = "--row-numbers, or in Python with read_neighbours(source, row_numbers=codes)"
_IF_ROWS = f"If they are row numbers, say so with {_ROW_NUMBERS}."
_IF_CODES = "If they are codes, give --no-row-numbers, or row_numbers=False there."


def match_neighbours(source: Any, panel: Panel) -> tuple[np.ndarray, list[str]]:
    """The distinct pairs (m, 2) of positions in the panel, both ways round, and any warnings."""
    table, notes = _with_codes(find_pairs(source, panel.subject_name), panel)
    code_of, codes = pd.factorize(_text(table[["subject", "neighbour"]].to_numpy().ravel()))
    subjects = _text(panel.subjects)
    places = subjects.get_indexer(codes)
    if (bare := subjects.map(without_zeros)).is_unique:
        # A spreadsheet drops the leading zeros of a code such as 01001.
        places = np.where(places < 0, bare.get_indexer(codes.map(without_zeros)), places)
    pairs = places[code_of].reshape(-1, 2)
    is_pair = (pairs >= 0).all(axis=1) & (pairs[:, 0] != pairs[:, 1]) & (table["weight"] > 0)
    pairs = np.unique(pairs[is_pair], axis=0)
    both = np.unique(np.r_[pairs, pairs[:, ::-1]], axis=0)
    unknown = codes[(places < 0) & (codes != "")]
    islands = panel.subjects.delete(np.unique(both))
    if panel.n_subjects - len(islands) < max(_LEAST_MATCHED * panel.n_subjects, 2):
        raise InputError(
            f"Only {panel.n_subjects - len(islands):,} of the {panel.n_subjects:,} subjects have a "
            f"neighbour. The panel has codes such as {listed(subjects[:3])}, and "
            f"{described(table)} such as {listed(codes[:3])}. Give {option('neighbours')} the "
            f"same codes. {_IF_ROWS}"
        )
    if len(unknown):
        notes.append(
            f"The panel lacks {counted(len(unknown), 'subject')} of {described(table)}, whose "
            f"pairs were left out: {listed(unknown)}." + f" {_IF_ROWS}" * ("0" in unknown)
        )
    if len(islands):
        notes.append(
            f"{counted(len(islands), 'subject')} had no neighbour, and stood alone as islands: "
            f"{listed(islands)}."
        )
    if len(pairs) < len(both) < 2 * len(pairs):
        one_way = counted(len(both) - len(pairs), "pair")
        notes.append(f"{one_way} of neighbours ran one way only, and now run both ways.")
    if len(both) == panel.n_subjects * (panel.n_subjects - 1) and panel.n_subjects > 4:
        notes.append(
            "Every subject is a neighbour of every other. If the weights are distances, set those "
            "of distant pairs to 0."
        )
    weights = table["weight"][is_pair].groupby(code_of[::2][is_pair])
    if (weights.max() > weights.min() * (1 + 1e-9)).any():
        notes.append("The graph's weights were not used: a subject's neighbours all count alike.")
    return both, notes


def as_pairs(source: Any, subject_name: str) -> pd.DataFrame:
    """Two columns of codes, as they were given. An island may be paired with itself."""
    table = find_pairs(source, subject_name)
    return table[(table["weight"] > 0) | (table["subject"] == table["neighbour"])].iloc[:, :2]


def _with_codes(table: pd.DataFrame, panel: Panel) -> tuple[pd.DataFrame, list[str]]:
    """The pairs by the subjects' codes, with a warning if these could be row numbers instead."""
    naming, key = table.attrs["naming"], table.attrs.get("key", "")
    if naming == "codes" or folded(key) == folded(panel.subject_name):
        return table, []
    in_file = panel.subjects if panel._file_order is None else panel._file_order
    if naming == "positions":
        # Sorted or as in the file, the subjects are in one order, so the rows can mean no other.
        if not in_file[in_file.isin(panel.subjects)].equals(panel.subjects):
            raise InputError(
                f"The matrix of {described(table)} has no codes, and the panel's table is not "
                f"sorted by subject. Put the codes on the matrix, or say whose rows they are with "
                f"{_ROW_NUMBERS}."
            )
        note = "The matrix of neighbours has no codes, so its rows were taken to be the subjects"
        return from_row_numbers(table, in_file), [f"{note} in order, from '{in_file[0]}' on."]

    names = _text(table[["subject", "neighbour"]].to_numpy().ravel()).unique()
    if not len(names) or not names.str.fullmatch(r"(?:0|[1-9]\d{0,8})").all():
        return table, []
    numbers = np.sort(names.astype(int))
    is_run = numbers[0] <= 1 and numbers[-1] - numbers[0] == len(numbers) - 1
    given, subjects = list(map(str, numbers)), list(map(without_zeros, _text(in_file)))
    is_nested = set(given) <= set(subjects) or set(subjects) <= set(given)
    if is_run:
        # If the subjects are these very numbers in order, both readings give the same pairs.
        is_clear = given == subjects and naming != "index"
    else:
        # Row numbers keep their values when some rows of a map are dropped.
        is_clear = set(given) == set(subjects) or numbers[-1] > 2 * len(numbers)
    if is_clear:
        return table, []
    doubt = f"The numbers {numbers[0]} to {numbers[-1]} of {described(table)} look like row numbers"
    remedy = f"{_IF_ROWS} {_IF_CODES}"
    if naming == "index":
        remedy = f"Give the outlines a column of codes named '{panel.subject_name}'."
    # Numbers from 1 that are more or fewer than the subjects may be codes, of which some differ.
    if is_run and not is_nested and (numbers[0] == 0 or len(given) == len(subjects)):
        raise InputError(f"{doubt}, and are not the subjects' codes. {remedy}")
    return table, [f"{doubt}, but were taken for the subjects' codes. {remedy}"]


def _text(codes: Any) -> pd.Index:
    return pd.Index(as_text(pd.Series(codes, dtype=object)), dtype=object)
