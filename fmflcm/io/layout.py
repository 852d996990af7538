"""Finding the table among the titles, empty rows and notes of a file or a sheet."""

import re
from itertools import islice
from statistics import median_low
from typing import Any

import numpy as np
import pandas as pd

from fmflcm._messages import InputError, LayoutError, listed, option
from fmflcm.io.numbers import FLAG, as_text, is_missing

# Rows of cells by line number. Cells are text, or a sheet's numbers and dates.
Grid = dict[int, list[Any]]

_FIGURE = re.compile(rf"\(?[-+−$€£]?[\d.,][-+\d.,/:%eET\s]*(\)|{FLAG})?")
_DATED = re.compile(r"(1[89]|20)\d\d([-/.].*)?|\d\d?[-/.]\d\d?[-/.]\d{2,4}")
_PROSE = re.compile(r"[#*†]|.*:|\S+ \S+ \S|(source|note)s?\b", re.IGNORECASE)
JOINED_KEYS = re.compile(r"([\w,]+)\\(?:time|time_period)", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?totals?:?|sum", re.IGNORECASE)


def _is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _filled(row: list[Any]) -> list[Any]:
    return [cell for cell in row if not _is_blank(cell)]


def _first(row: list[Any]) -> str:
    return next((str(cell).strip() for cell in row if not _is_blank(cell)), "")


def _is_figure(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(_FIGURE.fullmatch(cell.strip()))


def _words(row: list[Any]) -> set[str]:
    return {cell for cell in _filled(row) if not _is_figure(cell)}


def is_rule(row: list[Any]) -> bool:
    """Whether a row is the "---" that sets notes apart."""
    return bool(re.fullmatch("-{3,}", _first(row))) and len(_filled(row)) == 1


def has_table(grid: Grid) -> bool:
    """Whether a sheet holds a table, and not only notes."""
    rows = (row for row in grid.values() if len(_filled(row)) > 2 and any(map(_is_figure, row)))
    return len(list(islice(rows, 2))) == 2


def _find_header(grid: Grid) -> int:
    """The row with the most words, of those down to the first full row of figures."""
    top = dict(islice(grid.items(), 200))
    sizes = {n: len(_filled(row)) for n, row in top.items() if any(map(_is_figure, row))}
    if sizes:
        usual = median_low(sizes.values())
        start = next(n for n, size in sizes.items() if size >= usual)
        # A title that its commas cut into more cells than the table has is no header.
        top = {n: r for n, r in top.items() if n <= start and len(_filled(r)) <= len(grid[start])}
    line = max(top, key=lambda n: len(_words(top[n])))
    # A wide table may have a single word, and then its years or dates.
    years = [cell for cell in _filled(grid[line]) if _DATED.fullmatch(str(cell).strip())]
    is_wide = len(set(years)) == len(years) == len(_filled(grid[line])) - 1 > 1
    if len(_words(grid[line])) + is_wide < 2:
        raise InputError(
            f"Found no row of column names. Add one, or give its line number with "
            f"{option('header')}, or check the {option('separator')}."
        )
    return line


def _more_names(body: Grid) -> list[int]:
    """The first lines under the header, if they have words over columns of figures."""
    rows = list(islice(body.items(), 200))
    lines = []
    for i, (line, row) in enumerate(rows[:3]):
        if any(map(_is_figure, row)):
            break
        below = [other for _, other in rows[i + 1 :] if any(map(_is_figure, other))]
        absent = is_missing(as_text(pd.Series(row, dtype=object)))
        columns = {j: _filled([r[j] for r in below if j < len(r)]) for j in np.flatnonzero(~absent)}
        over_figures = any(cells and all(map(_is_figure, cells)) for cells in columns.values())
        # A row of data shares its subject or its time with other rows.
        if not over_figures or any(row[j] in cells for j, cells in columns.items()):
            break
        lines.append(line)
    return lines


def _two_headers(first: int, second: int) -> InputError:
    return InputError(
        f"Lines {first} and {second} both look like column names. Give the line to use with "
        f"{option('header')}, or join them into one."
    )


def _drop_notes(body: Grid, width: int, notes: list[str]) -> None:
    """Remove the notes and the totals under a table."""
    if rule := next((n for n, row in body.items() if is_rule(row) and n > min(body)), None):
        for line in [n for n in body if n >= rule]:
            row = body.pop(line)
            if (
                len(row) == width
                and sum(map(_is_figure, row)) > 1
                and not _PROSE.match(_first(row))
            ):
                raise InputError(
                    f"Line {line} looks like data, but the '---' on line {rule} starts the notes. "
                    "Remove one or the other."
                )
    dropped = {}
    for line, row in reversed(list(body.items())):
        size, first = len(_filled(row)), _first(row)
        is_prose = (size <= 2 or len(row) != width) and _PROSE.match(first)
        if _is_figure(first) or not (size == 1 or is_prose):
            break
        dropped[line] = _first(body.pop(line))
    totals = [n for n, row in body.items() if _TOTAL.fullmatch(_first(row))]
    for line in totals:
        # A subject of that name would have several complete rows.
        if len(totals) == 1 or len(_filled(body[line])) < width:
            dropped[line] = _first(body.pop(line))
    if dropped:
        lines = [f"line {n} ('{dropped[n][:40]}')" for n in sorted(dropped)]
        notes.append(f"Left out as notes or totals: {listed(lines, 4, quote=False)}.")


def _split_keys(grid: Grid) -> Grid:
    """Eurostat joins a row's keys in its first cell, under a name such as "unit,geo\\time"."""
    if not (joined := JOINED_KEYS.fullmatch(str(grid[min(grid)][0]).strip())):
        return grid
    split = {line: [*str(row[0]).split(","), *row[1:]] for line, row in grid.items()}
    return split | {min(grid): [*joined[1].split(","), *grid[min(grid)][1:]]}


def find_table(grid: Grid, header: int | None, notes: list[str]) -> pd.DataFrame:
    """The table's cells as they are, under its column names."""
    grid = {line: row for line, row in grid.items() if _first(row)}
    if not grid:
        raise InputError("The file is empty. Export the table again.")
    grid, guessed = _split_keys(grid), header is None
    if header is None:
        header = _find_header(grid)
        # Merged cells leave some names on the line above.
        above = grid.get(header - 1, [])
        gaps = [
            _is_blank(low) for top, low in zip(above, grid[header], strict=False) if _words([top])
        ]
        if len(gaps) > 1 and any(gaps) and len(above) == len(grid[header]):
            raise _two_headers(header - 1, header)
    elif header not in grid:
        raise InputError(f"Line {header} is empty. {option('header')} counts lines from 1.")
    names = [str(cell).strip() for cell in grid[header]]
    body = {line: row for line, row in grid.items() if line > header}
    if body and is_rule(body[min(body)]):
        del body[min(body)]
    for line in _more_names(body):
        if guessed:
            raise _two_headers(header, line)
        notes.append(f"Line {line} ('{_first(body.pop(line))[:40]}') was left out as more names.")
    _drop_notes(body, len(names), notes)
    if not body:
        raise InputError(f"There is no data under the column names on line {header}.")

    # R's write.table puts no cell above its row numbers.
    numbered = all(row[0] == str(i) for i, row in enumerate(body.values(), 1))
    if numbered and any(len(row) == len(names) + 1 and row[-1] for row in body.values()):
        names.insert(0, "")
    named = max(j for j, name in enumerate(names) if name) + 1
    for line, row in body.items():
        if len(row) < named or _filled(row[len(names) :]):
            raise LayoutError(
                f"Line {line} has {len(row)} cells, but the header on line {header} has "
                f"{len(names)}.",
                "Complete the row, or put quotes around cells that hold the separator, or "
                f"give {option('separator')} or {option('header')}.",
            )
    cells = np.full((len(body), len(names)), "", dtype=object)
    for i, row in enumerate(body.values()):
        cells[i, : len(row)] = row[: len(names)]

    keep = [j for j, name in enumerate(names) if name or _filled(list(cells[:, j]))]
    if not names[keep[0]] and len(set(cells[:, keep[0]])) == len(cells):
        notes.append("The first column has no name, so it was taken for row names and left out.")
        del keep[0]
    return pd.DataFrame(
        cells[:, keep], columns=[names[j] or f"column {j + 1}" for j in keep], dtype=object
    )
