"""Tables as CSV files in which a spreadsheet finds no formula."""

import os
import re
import warnings
from pathlib import Path

import pandas as pd

from fmflcm._messages import FMFLCMWarning

_FORMULA = re.compile(r"\s*[=+\-@]")
_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write UTF-8 with no index. Text that starts like a formula gets an apostrophe in front."""
    table = table.copy()
    for name, column in table.items():
        if column.dtype.kind == "O":
            table[name] = column.map(_as_text)
        elif column.dtype.kind == "f" and name == "time" and (column % 1 == 0).all():
            table[name] = column.map("{:.0f}".format)
    table.to_csv(path, index=False, lineterminator="\n")


def write_labels(labels: pd.Series, posterior: pd.DataFrame, path: Path) -> None:
    """Write `subject`, `cluster`, and `posterior_1` onwards."""
    write_csv(pd.concat([labels, posterior.add_prefix("posterior_")], axis=1).reset_index(), path)


def set_aside(folder: str | os.PathLike[str], names: list[str]) -> None:
    """Rename those of an earlier run's files that are there, so that none passes for new."""
    paths = [path for name in names if (path := Path(folder).expanduser() / name).is_file()]
    for path in paths:
        path.replace(f"{path}.old")
    for path in paths:
        message = f"{path} is left from an earlier run, and has been renamed {path.name}.old."
        warnings.warn(message, FMFLCMWarning, stacklevel=4)


def _as_text(cell: object) -> object:
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell
