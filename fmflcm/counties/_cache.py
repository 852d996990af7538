"""A disk cache for slow steps, keyed by their inputs and by the code that runs them."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from fmflcm.counties._fetch import cache_folder
from fmflcm.io.atomic import staged

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("numpy", "pandas", "rdata", "openpyxl", "xlrd")
# The code that can shape a cached table. A test checks that no cached step runs any other.
_CODE = ("counties/*.py", "io/*.py", "imputation.py", "panel.py", "_*.py")
# Older copies of each table, kept so that two environments do not evict each other's.
_SPARE_COPIES = 3


def cached(name: str, build: Callable[[], pd.DataFrame], inputs: object) -> pd.DataFrame:
    """`build()`, or its stored result if the inputs, the code and the libraries are unchanged.

    `inputs` must show all of itself in its repr.
    """
    digest = hashlib.sha256(repr((inputs, _versions())).encode())
    for file in code_files():
        digest.update(file.read_bytes())
    folder = cache_folder() / "built" / name
    path = folder / f"{digest.hexdigest()}.parquet"
    with suppress(OSError, ValueError):
        return pd.read_parquet(path, page_checksum_verification=True)
    table = build()
    # A cache that cannot be written costs only time.
    with suppress(OSError), staged(folder) as scratch:
        table.to_parquet(scratch / path.name, write_page_checksum=True)
        copies = sorted(folder.glob("*.parquet"), key=lambda copy: copy.stat().st_mtime)
        for superseded in copies[:-_SPARE_COPIES]:
            superseded.unlink(missing_ok=True)
    return table


def code_files() -> list[Path]:
    """The source files whose text is part of every key."""
    return sorted(file for pattern in _CODE for file in _PACKAGE.glob(pattern))


@cache
def _versions() -> list[str]:
    return [version(library) for library in _LIBRARIES]


def fingerprint(table: pd.DataFrame) -> tuple[list[str], str]:
    """A table's names and a hash of its contents."""
    rows = pd.util.hash_pandas_object(table).to_numpy()
    return list(table.columns), hashlib.sha256(rows.tobytes()).hexdigest()
