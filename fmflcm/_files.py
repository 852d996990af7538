"""Writing files so that a failed or interrupted run damages nothing."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def staged(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `folder` only if the block succeeds."""
    target = Path(folder).expanduser()
    target.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target, prefix=".partial-") as name:
        scratch = Path(name)
        yield scratch
        for path in scratch.iterdir():
            if (taken := target / path.name).is_dir():
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(taken))
        try:
            _move_all(scratch, target)
        except KeyboardInterrupt:
            # Stopping now would leave the files of two runs side by side.
            _move_all(scratch, target)
            raise


def _move_all(source: Path, target: Path) -> None:
    for path in sorted(source.iterdir()):
        path.replace(target / path.name)
