"""Finding the source files: in the user's folder, in the cache, or by download."""

import hashlib
import os
import warnings
from pathlib import Path

from fmflcm._exceptions import InputError
from fmflcm.counties._manifest import SOURCES, Source

_RETRIES = 2
_TIMEOUT_SECONDS = 15


def available() -> bool:
    """Whether every source file can be had, with the right checksum.

    If `FMFLCM_DATA` is set, only that folder counts. Otherwise the files that the cache lacks are
    downloaded now, unless `FMFLCM_OFFLINE=1`.
    """
    try:
        for source in SOURCES.values():
            fetch(source)
    except InputError:
        return False
    return True


def cache_folder() -> Path:
    """The package's folder in the user's cache."""
    with warnings.catch_warnings():
        # In a notebook without widgets, tqdm warns as pooch imports it, then uses its plain bar.
        warnings.filterwarnings("ignore", "IProgress not found")
        import pooch

    return Path(pooch.os_cache("fmflcm"))


def checksum(path: Path) -> str:
    """A file's SHA-256."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error


def fetch(source: Source) -> Path:
    """The path of a verified copy of a source."""
    if folder := os.environ.get("FMFLCM_DATA"):
        path = Path(folder).expanduser() / source.file
        remedy = f"Save {source.url} under that name, or unset FMFLCM_DATA to download it."
        if not path.is_file():
            raise InputError(f"FMFLCM_DATA is '{folder}', which has no {source.file}. {remedy}")
        if checksum(path) != source.sha256:
            raise InputError(f"{path} has the wrong checksum: it is changed or cut short. {remedy}")
        return path
    path = cache_folder() / "sources" / source.file
    if path.is_file() and checksum(path) == source.sha256:
        return path
    if os.environ.get("FMFLCM_OFFLINE", "").lower() not in ("", "0", "false", "no"):
        raise InputError(
            f"The cache has no intact {source.file}, and FMFLCM_OFFLINE forbids downloads. "
            "Unset it, or set FMFLCM_DATA to a folder that holds the county files."
        )
    _download(source, path.parent)
    return path


def _download(source: Source, folder: Path) -> None:
    """Pooch writes to a temporary file, and moves it into place once its checksum is right."""
    import pooch

    store = pooch.Pooch(
        folder,
        base_url="",
        registry={source.file: source.sha256},
        urls={source.file: source.url},
        retry_if_failed=_RETRIES,
    )
    downloader = pooch.HTTPDownloader(progressbar=True, timeout=_TIMEOUT_SECONDS)
    try:
        store.fetch(source.file, downloader=downloader)
    except (OSError, ValueError) as error:
        cause = error if isinstance(error, OSError) else "its checksum is not the expected one"
        raise InputError(
            f"Could not download {source.file} from {source.url}: {cause}. Try again, or set "
            "FMFLCM_DATA to a folder that holds the county files."
        ) from error
