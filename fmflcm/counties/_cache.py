"""A disk cache for slow steps, keyed by their inputs and by the code that runs them."""

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from fmflcm._files import staged
from fmflcm.counties._fetch import cache_folder

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("numpy", "pandas", "rdata", "openpyxl", "xlrd")


def cached(
    name: str, build: Callable[[], pd.DataFrame], *, inputs: object, code: Sequence[str]
) -> pd.DataFrame:
    """`build()`, or its stored result if the inputs, the code and the libraries are unchanged.

    `inputs` must show all of itself in its repr, and `code` lists files of the package.
    """
    digest = hashlib.sha256(repr((inputs, [version(lib) for lib in _LIBRARIES])).encode())
    for file in code:
        digest.update((_PACKAGE / file).read_bytes())
    folder = cache_folder() / "built" / name
    path = folder / f"{digest.hexdigest()}.parquet"
    with suppress(OSError, ValueError):
        return pd.read_parquet(path, page_checksum_verification=True)
    table = build()
    # A cache that cannot be written costs only time.
    with suppress(OSError), staged(folder) as scratch:
        table.to_parquet(scratch / path.name, write_page_checksum=True)
        for superseded in folder.glob("*.parquet"):
            superseded.unlink(missing_ok=True)
    return table


def fingerprint(table: pd.DataFrame) -> tuple[list[str], str]:
    """A table's names and a hash of its contents."""
    rows = pd.util.hash_pandas_object(table).to_numpy()
    return list(table.columns), hashlib.sha256(rows.tobytes()).hexdigest()
