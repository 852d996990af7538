"""Finding the source files: in the user's folder, in the cache, or by download."""

import hashlib
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from time import monotonic

from platformdirs import user_cache_path

from fmflcm._messages import FMFLCMWarning, InputError, counted
from fmflcm._resources import with_progress
from fmflcm.counties._manifest import MANIFEST, SOURCES, Source

# One analysis asks for its files many times, so a failed download is not repeated for this long.
_REST_SECONDS = 600
_failures: dict[tuple[Path, str], tuple[float, str]] = {}
_warned_of: set[Path] = set()


def available(complete: bool = False) -> bool:
    """Whether the essential source files can be had, so that there is a panel.

    If `FMFLCM_DATA` is set, only that folder counts, and none of its files may be damaged.
    Otherwise the files that the cache lacks are downloaded now, unless `FMFLCM_OFFLINE=1`.

    Parameters
    ----------
    complete : bool
        Ask for every file, as reproducing the book's numbers does.
    """
    try:
        lost = _lost(SOURCES.values())
    except InputError:
        return False
    return not (complete and lost)


def obtainable(sources: list[Source]) -> list[Source]:
    """Those of the sources that can be had. The others are named in a warning, once."""
    lost = _lost(sources)
    if new := [s for s in sources if s.file in lost and location(s) not in _warned_of]:
        _warned_of.update(map(location, new))
        groups: dict[tuple[str, str], list[str]] = {}
        for source in new:
            cause = lost[source.file].replace(source.file, "copy")
            groups.setdefault((cause, _page(source)), []).append(source.file)
        lines = [
            f"{', '.join(files)} ({cause}; the publisher's own page is {page} )."
            for (cause, page), files in groups.items()
        ]
        warnings.warn(
            f"Going on without {counted(len(new), 'county file')}, whose values are treated as "
            f"missing, so results may differ from the book's: {' '.join(lines)} To restore a "
            f"file, save it under its name in {location(new[0]).parent}. "
            "`fmflcm data --check` gives the address of each.",
            FMFLCMWarning,
            stacklevel=3,
        )
    return [source for source in sources if source.file not in lost]


def fetch(source: Source) -> Path:
    """The path of a verified copy of a source."""
    path = location(source)
    if cause := _obtain(source):
        choice = "unset it to download the file" if _users_folder() else "set it to such a folder"
        raise InputError(
            f"{source.file} is needed, but {cause}. {_origin(source)} Save it as {path}. "
            f"FMFLCM_DATA names a folder that holds the county files: you can also {choice}."
        )
    return path


def location(source: Source) -> Path:
    """Where a source's file is, or would be."""
    return (_users_folder() or cache_folder() / "sources") / source.file


def cache_folder() -> Path:
    """The package's folder in the user's cache."""
    return user_cache_path("fmflcm")


def checksum(path: Path) -> str:
    """A file's SHA-256."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error


def _users_folder() -> Path | None:
    folder = os.environ.get("FMFLCM_DATA")
    return Path(folder).expanduser() if folder else None


def _page(source: Source) -> str:
    return MANIFEST["publishers"].get(source.publisher, "not recorded")


def _origin(source: Source) -> str:
    return f"Our copy was at {source.url} and the publisher's own page is {_page(source)} ."


def _lost(sources: Iterable[Source]) -> dict[str, str]:
    """Why each optional file cannot be had. An essential one is an error, and is tried first."""
    lost = {}
    in_order = sorted(sources, key=lambda source: not source.essential)
    for source in with_progress(in_order, "Getting the county files"):
        if source.essential:
            fetch(source)
        elif cause := _obtain(source):
            lost[source.file] = cause
    return lost


def _obtain(source: Source) -> str:
    """Put an intact copy at the source's location, or say why that cannot be done."""
    path = location(source)
    if path.is_file() and checksum(path) == source.sha256:
        return ""
    if _users_folder():
        if path.is_file():
            choice = "" if source.essential else ", or remove it to go on without it"
            raise InputError(
                f"{path} has the wrong checksum: it is changed or cut short. {_origin(source)} "
                f"Replace it with an exact copy{choice}."
            )
        return f"the folder that FMFLCM_DATA names has no {source.file}"
    if os.environ.get("FMFLCM_OFFLINE", "").lower() not in ("", "0", "false", "no"):
        return "the cache has no intact copy, and FMFLCM_OFFLINE forbids downloads"
    until, cause = _failures.get((path, source.url), (0.0, ""))
    if source.essential or not cause or monotonic() > until:
        from fmflcm.counties._download import download  # Only a download need wait for requests.

        cause = download([source.url, *source.mirrors], path, source.sha256)
        _failures[path, source.url] = (monotonic() + _REST_SECONDS, cause)
    return cause
