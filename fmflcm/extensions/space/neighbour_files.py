"""Neighbours, in whatever form they come, as a table of pairs."""

import os
import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fmflcm._messages import (
    FMFLCMWarning,
    InputError,
    LayoutError,
    as_list,
    counted,
    folded,
    listed,
    option,
)
from fmflcm.io.layout import find_table
from fmflcm.io.numbers import as_text, split_numbers
from fmflcm.io.reader import read_cells

# The two columns as we name them, and as libpysal, the Census Bureau and the NBER do.
_FIRST = ("subject", "focal", "county geoid", "fipscounty")
_SECOND = ("neighbour", "neighbor", "neighbor geoid", "fipsneighbor")
_FILES = (
    "a table with the columns 'subject' and 'neighbour', a square matrix, a GAL or GWT file, or "
    "the Census Bureau's adjacency file"
)


def read_neighbours(
    source: Any, *, row_numbers: Iterable[object] | bool | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """Read neighbours into a table of pairs, which an estimator's ``neighbours`` takes.

    An estimator takes `source` itself too, so this is needed only for its two options.

    Parameters
    ----------
    source : path, table, square matrix, GeoDataFrame, or libpysal graph or weights
        A file may hold a table of pairs or a matrix, or be a GAL or GWT file or the Census
        Bureau's county adjacency file.
    row_numbers : list of codes, or False, optional
        If the source names subjects by their row numbers, from 0 or from 1, give the subjects'
        codes in the order of those rows. A long table's column of subjects will do. False says
        that numbers which look like row numbers are the subjects' codes.
    encoding : str, optional
        The encoding of a text file.

    Returns
    -------
    pandas.DataFrame
        The columns ``subject``, ``neighbour`` and ``weight``. The fit leaves out pairs of weight
        0, and those of a subject with itself, by which an island is listed.

    Examples
    --------
    >>> read_neighbours({0: [1], 1: [0]}, row_numbers=["Ohio", "Indiana"])["neighbour"].tolist()
    ['Indiana', 'Ohio', 'Ohio', 'Indiana']
    """
    if row_numbers is True:
        raise InputError("row_numbers takes the subjects' codes, in the order of the rows.")
    if encoding is not None and not isinstance(source, str | os.PathLike):
        raise InputError(f"{option('encoding')} is only for a file. Remove it.")
    if row_numbers is None or row_numbers is False:
        pairs = find_pairs(source, None, encoding)
    else:
        if hasattr(type(source), "sindex"):
            source = source.geometry.reset_index(drop=True)
        pairs = from_row_numbers(find_pairs(source, None, encoding), row_numbers)
    if row_numbers is not None:
        pairs.attrs["naming"] = "codes"
    return pairs


def find_pairs(source: Any, subject_name: str | None, encoding: str | None = None) -> pd.DataFrame:
    """The columns subject, neighbour and weight, with the subjects named as they were given.

    ``attrs["naming"]`` says what those names are: "codes"; the "positions" in a bare matrix; a
    frame's unnamed "index"; or "unknown", in a format that holds either codes or row numbers.
    ``attrs["key"]`` may name the column that they came from, and ``attrs["file"]`` their file.
    """
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source), encoding)
    if hasattr(type(source), "sindex"):
        return _touching(source, subject_name)
    if isinstance(source, pd.DataFrame):
        return _from_table(source)
    if isinstance(source, list | tuple | np.ndarray) and all(np.shape(p) == (2,) for p in source):
        return _pairs([(*pair, 1) for pair in source], "codes")
    matrix = source.toarray() if hasattr(source, "toarray") else source
    if isinstance(matrix, np.ndarray) and matrix.shape == (len(matrix), len(matrix)):
        return _from_matrix(pd.DataFrame(matrix), "positions")
    # libpysal's graphs and weights both map each code to its neighbours, and to their weights.
    if isinstance(lists := getattr(source, "neighbors", source), dict):
        rows = []
        for code, others in lists.items():
            if lists is not source:
                others = dict(zip(others, source.weights[code], strict=True))
            elif not isinstance(others, Mapping):
                others = dict.fromkeys(as_list(others), 1)
            rows += [(code, *other) for other in others.items()]
        return _pairs(rows, "unknown", everyone=lists)
    raise InputError(
        f"{option('neighbours')} takes {_FILES}, a GeoDataFrame, or libpysal's graph or weights, "
        f"and not this {type(source).__name__}."
    )


def from_row_numbers(pairs: pd.DataFrame, subjects: Any) -> pd.DataFrame:
    """The pairs with codes for row numbers. `subjects` has the codes in the order of the rows."""
    codes = pd.Series(as_list(subjects), dtype=object).dropna().unique()
    numbers = np.column_stack([split_numbers(pairs[name])[0] for name in ("subject", "neighbour")])
    first, last = numbers.min(initial=np.inf), numbers.max(initial=0)
    if first not in (0, 1) or last - first + 1 != len(codes) or (numbers % 1).any():
        found = "are not all numbers" if np.isnan(first) else f"run from {first:g} to {last:g}"
        raise InputError(
            f"The rows of {len(codes):,} subjects are numbered from 0 or 1 to {len(codes) - 1} or "
            f"{len(codes)}, but {described(pairs)} {found}. Check that both have the same "
            "subjects. To list an island, pair it with itself."
        )
    places = (numbers - first).astype(int)
    return pairs.assign(subject=codes[places[:, 0]], neighbour=codes[places[:, 1]])


def described(pairs: pd.DataFrame) -> str:
    """The neighbours, as a message names them."""
    return "the neighbours" + (f" in '{pairs.attrs['file']}'" if "file" in pairs.attrs else "")


def _pairs(rows: Iterable[Any], naming: str, everyone: Iterable[Any] = ()) -> pd.DataFrame:
    """From rows of two codes and a weight. `everyone` is paired with itself, to list islands."""
    rows = [*rows, *((code, code, 0) for code in everyone)]
    pairs = pd.DataFrame(rows, columns=["subject", "neighbour", "weight"], dtype=object)
    weights = _as_weights(pairs["weight"].infer_objects())
    if (bad := ~(weights >= 0) & (pairs["subject"] != pairs["neighbour"])).any():
        subject, neighbour, weight = pairs[bad].iloc[0]
        raise InputError(
            f"The weight of the pair '{subject}' and '{neighbour}' is '{weight}', and should be "
            "positive, or 0 for no pair. Correct it."
        )
    pairs["weight"] = weights
    pairs.attrs["naming"] = naming
    return pairs


def _as_weights(cells: pd.Series) -> np.ndarray:
    """Weights as floats, with either decimal mark."""
    if cells.dtype.kind == "O":
        cells = as_text(cells).str.replace(",", ".")
    return split_numbers(cells)[0]


def _from_table(table: pd.DataFrame) -> pd.DataFrame:
    """A table of pairs, or a matrix with the same codes on its rows and its columns."""
    spelt = {folded(name): name for name in table}
    first, second = (next((n for n in names if n in spelt), None) for names in (_FIRST, _SECOND))
    if first is None or second is None:
        if table.shape[1] == len(table) + 1:
            table = table.set_index(table.columns[0])
        if table.shape[1] == len(table) and len(table) > 2:
            return _from_matrix(table, "unknown")
        raise InputError(
            f"A table in {option('neighbours')} needs the columns 'subject' and 'neighbour', or "
            f"must be square, but this has {listed(table)}. Rename them."
        )
    subjects, neighbours = spelt[first], spelt[second]
    table = table[(as_text(table[subjects]) != "") & (as_text(table[neighbours]) != "")]
    weights = _weights(table.drop(columns=[subjects, neighbours]))
    rows = zip(table[subjects], table[neighbours], weights, strict=True)
    pairs = _pairs(rows, "unknown" if first == "focal" else "codes")
    pairs.attrs |= {
        key: table.attrs[key] for key in ("naming", "key", "file") if key in table.attrs
    }
    return pairs


def _weights(others: pd.DataFrame) -> np.ndarray:
    """The weight of each row of a table of pairs, from its further columns. It is 1 by default."""
    named = [name for name in others if re.fullmatch("w|wij|weights?", folded(name))]
    if named:
        weights = _as_weights(others[named[0]])
        if (unclear := ~(weights >= 0)).any():
            rows = counted(unclear.sum(), "row")
            message = f"'{named[0]}' is missing, negative or text in {rows}. Those count as pairs"
            warnings.warn(f"{message}. To leave one out, make it 0.", FMFLCMWarning, 2)
        return np.where(unclear, 1, weights)
    for name, column in others.items():
        if set(split_numbers(column)[0]) == {0, 1}:
            message = f"All the rows were taken for neighbours, though '{name}' is 0 in some"
            warnings.warn(f"{message}. To leave those out, name it 'weight'.", FMFLCMWarning, 2)
    return np.ones(len(others))


def _from_matrix(matrix: pd.DataFrame, naming: str) -> pd.DataFrame:
    """A matrix of weights, in which an empty cell is 0. Its rows or its columns give the codes."""
    # R puts an X before a number that names a column, and a spreadsheet drops leading zeros.
    rows, columns = (
        pd.Index(as_text(pd.Series(labels)).str.replace(r"^X?0*(\d+)$", r"\1", regex=True))
        for labels in (matrix.index, matrix.columns)
    )
    has_side = not matrix.index.equals(pd.RangeIndex(len(matrix))) or matrix.index.name
    if has_side and rows.is_unique and set(rows) == set(columns):
        matrix = matrix.iloc[:, columns.get_indexer(rows)]
    elif has_side and len(set(rows) & set(columns)) > len(rows) / 2:
        raise InputError(
            "The matrix has other codes on its columns than on its rows. Correct them."
        )
    codes = matrix.index if has_side else matrix.columns
    cells = matrix.to_numpy()
    cells = cells.astype(int) if cells.dtype == bool else cells
    is_pair = pd.notna(cells) & (cells != 0)
    if cells.dtype.kind == "O":
        is_pair &= (cells != "") & (cells != "0")
    i, j = np.nonzero(is_pair)
    return _pairs(zip(codes[i], codes[j], cells[i, j], strict=True), naming, everyone=codes)


def _touching(outlines: Any, subject_name: str | None) -> pd.DataFrame:
    """The pairs of a GeoDataFrame's outlines that share a point."""
    wanted = (folded(subject_name or "subject"), "subject")
    named = [name for name in getattr(outlines, "columns", ()) if folded(name) in wanted]
    codes = np.asarray(outlines[named[0]] if named else outlines.index)
    first, second = outlines.sindex.query(outlines.geometry, predicate="intersects")
    if (first == second).all():
        raise InputError(
            f"None of the shapes in {option('neighbours')} touch. For points, give a graph such as "
            "libpysal.graph.Graph.build_knn makes."
        )
    rows = zip(codes[first], codes[second], np.ones(len(first)), strict=True)
    is_named = named or outlines.index.name not in (None, "index")
    return _pairs(rows, "codes" if is_named else "index", everyone=codes)


def _from_file(path: Path, encoding: str | None) -> pd.DataFrame:
    notes: list[str] = []
    try:
        is_listing = path.suffix.lower() in (".gal", ".gwt")
        cells, _ = read_cells(path, None, encoding, " " if is_listing else None, notes)
        if isinstance(cells, pd.DataFrame):
            pairs = _from_table(cells)
        else:
            rows = [[str(c).strip().removesuffix(".0") for c in row] for row in cells.values()]
            pairs = _from_rows([row for row in rows if any(row)], is_listing, notes)
    except InputError as error:
        # The options for a file's layout are the panel's, so advice to use them would mislead.
        is_layout = isinstance(error, LayoutError)
        reason = f"{error.args[0]} It must be {_FILES}." if is_layout else error
        raise InputError(f"Cannot use '{path}' as {option('neighbours')}. {reason}") from None
    for note in notes:
        warnings.warn(f"In '{path}': {note}", FMFLCMWarning, stacklevel=4)
    pairs.attrs["file"] = str(path)
    return pairs


def _from_rows(rows: list[list[str]], is_listing: bool, notes: list[str]) -> pd.DataFrame:
    """The pairs in the rows of a text file or a sheet, whose layout the rows themselves show."""
    if is_listing or not rows:
        return _from_listing(rows)
    for line, row in enumerate(rows[:20]):
        if {*map(folded, row)} & {*_FIRST} and {*map(folded, row)} & {*_SECOND}:
            return _from_table(find_table(dict(enumerate(rows, 1)), line + 1, notes))
    width = max(map(len, rows))
    table = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)
    table = table.loc[:, (table != "").any()]
    if table.shape[1] == 4 and table.iloc[:, 3].str.fullmatch(r"\d{5}").all():
        # The Census Bureau's file of 2010 names a county only on the first of its lines.
        counties = table.iloc[:, 1].where(table.iloc[:, 1] != "").ffill()
        return _pairs(zip(counties, table.iloc[:, 3], np.ones(len(table)), strict=True), "codes")
    if len(table) - table.shape[1] in (0, 1) and len(table) > 2:
        return _from_square(table)
    if re.fullmatch(r"\d+|0 \d+ .+", " ".join(rows[0]).strip()):
        return _from_listing(rows)
    raise InputError(f"It must be {_FILES}, but it starts with {listed(rows[0], 4)}.")


def _from_square(table: pd.DataFrame) -> pd.DataFrame:
    """A matrix with codes above it, or above and beside it, or with none."""
    top, body = table.iloc[0], table.iloc[1:]
    if len(body) == len(top):
        return _from_matrix(body.set_axis(top, axis=1).reset_index(drop=True), "unknown")
    side = body.iloc[:, 0]
    # Weights repeat, and codes do not.
    if not (side.is_unique and top.iloc[1:].is_unique) or top.iloc[0] in ("0", "1"):
        return _from_matrix(pd.DataFrame(table.to_numpy()), "positions")
    # R's write.table puts no cell above the codes of the rows.
    names = top.iloc[:-1] if top.iloc[-1] == "" else top.iloc[1:]
    return _from_matrix(pd.DataFrame(body.iloc[:, 1:].to_numpy(), side, names), "unknown")


def _from_listing(rows: list[list[str]]) -> pd.DataFrame:
    """GAL has each code, its number of neighbours, and then them. GWT has a line for each pair.

    The header is the number of subjects, or "0", that number, the map and the column of codes.
    """
    try:
        header, *lines = (" ".join(row).split() for row in rows)
        if lines and all(len(line) == 3 for line in lines):
            lacks_header = len(header) == 3 and re.fullmatch(r"[\d.e+-]+", header[2])
            pairs = _pairs([header, *lines] if lacks_header else lines, "unknown")
        else:
            words = (word for line in lines for word in line)
            lists = {}
            for _ in range(int(header[:2][-1])):
                code = next(words)
                lists[code] = [next(words) for _ in range(int(next(words)))]
            if next(words, None) is not None:
                raise ValueError
            pairs = find_pairs(lists, None)
    except InputError:
        raise
    except (StopIteration, ValueError):
        raise InputError(
            "It is cut short or is not a GAL file or a GWT file. Export it again."
        ) from None
    pairs.attrs["key"] = header[-1] if len(header) > 3 else ""
    return pairs
