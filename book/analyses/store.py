"""Long runs that save as they go, into the folder that `make results` names in RESULTS."""

import os
import warnings
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from fmflcm import FMFLCMWarning


def folder() -> Path:
    return Path(os.environ["RESULTS"])


def write(name: str, table: pd.DataFrame) -> None:
    # Private modules load late, as the benchmark imports this file under other releases.
    from fmflcm.io.atomic import staged

    with staged(folder()) as scratch:
        table.to_csv(scratch / name, index=False, float_format="%.8g")


def _rows(function: Callable[..., Any], key: dict[str, Any]) -> pd.DataFrame:
    # The warnings are the expected ones about correlated residuals, which the chapters discuss.
    with warnings.catch_warnings(action="ignore", category=FMFLCMWarning):
        rows = pd.DataFrame(function(**key))
    return rows.assign(**key)[[*key, *rows]]


def fill(name: str, function: Callable[..., Any], **grid: Any) -> None:
    """Add to the file `name` the rows of `function` for each point of `grid` that it lacks."""
    from fmflcm._resources import each

    path = folder() / name
    parts = (
        [
            pd.read_csv(
                path, dtype={"fips": str}, keep_default_na=False, na_values=[""]
            )
        ]
        if path.exists()
        else []
    )
    done = {
        tuple(row)
        for part in parts
        for row in part[list(grid)].to_numpy(object)
    }
    points = [point for point in product(*grid.values()) if point not in done]
    tasks = [
        (function, dict(zip(grid, point, strict=True))) for point in points
    ]
    for rows in each(_rows, tasks, -1, name, ordered=False):
        parts = [
            pd.concat([*parts, rows]).sort_values(list(grid), kind="stable")
        ]
        write(name, parts[0])
