"""Writing files so that a failed or interrupted run damages nothing."""

import errno
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def staged(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `folder` only if the block succeeds.

    They all move or none does. If one cannot, as on Windows while Excel has the old file open,
    they are kept in a new folder, which the error names.
    """
    target = Path(folder).expanduser()
    target.mkdir(parents=True, exist_ok=True)
    with scratch_folder(target) as scratch:
        new, old = scratch / "new", scratch / "old"
        new.mkdir()
        old.mkdir()
        yield new
        names = sorted(path.name for path in new.iterdir())
        for taken in (target / name for name in names):
            if taken.is_dir():
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(taken))
        try:
            _move_all(names, new, old, target)
        except KeyboardInterrupt:
            # Stopping now would leave the files of two runs side by side.
            _move_all(names, new, old, target)
            raise


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """Yield a new hidden folder in `parent`, and remove it afterwards.

    On Windows, `tempfile` retries almost for ever where it may not write, and files that are moved
    out of its folders stay readable by their owner alone.
    """
    path = parent / f".partial-{secrets.token_hex(4)}"
    path.mkdir()
    try:
        yield path
    finally:
        shutil.rmtree(path, ignore_errors=True)


def unused_path(folder: Path, stem: str) -> Path:
    """A path in `folder` that no other run chooses, such as ``new-20250131-174500-9f3a61c2``."""
    return folder / f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(4)}"


def _move_all(names: list[str], new: Path, old: Path, target: Path) -> None:
    for done, name in enumerate(names):
        if not (new / name).exists():
            continue
        try:
            # No move comes after the last one, so that one is never undone.
            if name != names[-1] and (target / name).exists():
                shutil.copy2(target / name, old / name)
            (new / name).replace(target / name)
        except OSError as error:
            for moved in names[:done]:
                (target / moved).replace(new / moved)
                if (old / moved).exists():
                    (old / moved).replace(target / moved)
            spare = unused_path(target, "new")
            new.rename(spare)
            raise type(error)(
                f"Cannot replace '{target / name}' ({error.strerror or error}). It may be open in "
                f"another program, such as Excel. The earlier files are unchanged, and the new "
                f"ones are in '{spare}'"
            ) from error
