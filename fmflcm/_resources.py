"""The machine's resources: worker processes with a progress bar, and free memory.

Starts and bootstrap replicates do not depend on each other, so `each` shares them among workers.
`free_memory` lets a job that is too large be refused before the system kills it. Those two are the
places to start reading, and neither changes an estimate.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import psutil
from threadpoolctl import ThreadpoolController

from fmflcm._messages import InputError

T = TypeVar("T")
# More cores than one machine has. Each worker takes some 100 MB, so a slip would exhaust memory.
_MOST_WORKERS = 1024
# Seconds before a progress bar appears, so that a quick fit prints nothing.
_PROGRESS_DELAY = 2
_ROOT = Path("/")
# For control groups of versions 2 and 1: the folder, the limit, the use, and the part of the use
# that is a cache of files, which the system gives back.
_GROUPS = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


# 1. Progress


def quiet() -> bool:
    """Whether progress and other notices are turned off."""
    return os.environ.get("FMFLCM_QUIET", "0") not in ("", "0")


def with_progress(items: Iterable[T], label: str | None, total: int | None = None) -> Iterator[T]:
    """The items, with a progress bar under `label` if they take more than two seconds."""
    if label is None or quiet():
        return iter(items)
    from tqdm import tqdm

    return iter(tqdm(items, label, total, leave=False, delay=_PROGRESS_DELAY))


# 2. Workers


def each(
    function: Callable[..., T],
    tasks: Sequence[tuple],
    n_jobs: int | None,
    label: str | None,
    *,
    ordered: bool = True,
) -> Iterator[T]:
    """`function(*task)` for each task. Progress shows under `label` after two seconds.

    The results come in the tasks' order, or as they are finished if not `ordered`. With more than
    one worker, the function and its arguments are pickled and sent to other processes.
    """
    if n_jobs is not None and (n_jobs == 0 or n_jobs > _MOST_WORKERS):
        raise InputError(
            f"n_jobs (--jobs) cannot be {n_jobs:,}. Give a number of workers up to "
            f"{_MOST_WORKERS:,}, or -1 for all cores."
        )
    if len(tasks) < 2 or _one_worker(n_jobs):
        results = (on_one_thread(function, *task) for task in tasks)
    else:
        from joblib import Parallel, delayed

        return_as = "generator" if ordered else "generator_unordered"
        pool = Parallel(n_jobs, return_as=return_as, **_worker_options())
        results = pool(delayed(on_one_thread)(function, *task) for task in tasks)
    return with_progress(results, label, len(tasks))


def on_one_thread(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` with the linear algebra library (BLAS) held to one thread.

    Its threads would fight with the workers, and their number would change the last digits.
    """
    with _thread_pools("scipy.linalg" in sys.modules).limit(limits=1):
        return function(*arguments)


@cache
def _thread_pools(has_scipy: bool) -> ThreadpoolController:
    """The controller of the linear algebra libraries' threads, which is slow to make.

    It finds only the libraries that are loaded. SciPy brings its own, so a second one is made then.
    """
    return ThreadpoolController()


def _one_worker(n_jobs: int | None) -> bool:
    """Whether the work stays in this process. If `n_jobs` is None, joblib's settings decide."""
    if n_jobs in (None, 1) and "joblib" not in sys.modules:
        return True  # Nobody has configured joblib, so a small fit need not wait for it.
    from joblib import effective_n_jobs

    return effective_n_jobs(n_jobs) == 1


def _worker_options() -> dict[str, Any]:
    """Options for joblib's local workers. Those of a cluster are not ours to end."""
    from joblib.parallel import LokyBackend, get_active_backend

    backend, _ = get_active_backend()
    if not isinstance(backend, LokyBackend) or "initializer" in backend.backend_kwargs:
        return {}
    return {"initializer": _end_with, "initargs": (os.getpid(),)}


def _end_with(parent_id: int) -> None:
    """End this worker soon after its parent. A parent that is killed cannot stop its workers."""

    import psutil

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(parent_id)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


# 3. Memory


def free_memory() -> int:
    """The bytes left under the machine's, a container's or job's, and `ulimit`'s limits."""
    return max(0, min([psutil.virtual_memory().available, *_under_groups(), *_under_ulimit()]))


def _under_groups() -> Iterator[int]:
    """The bytes left in each Linux control group, which is how containers and jobs are limited."""
    try:
        groups = (_ROOT / "proc/self/cgroup").read_text("utf-8").splitlines()
    except OSError:
        return
    for _, controller, place in (line.split(":", 2) for line in groups):
        if controller not in _GROUPS:
            continue
        mount, limit, used, cache = _GROUPS[controller]
        # The limit may be set on any group above this one, and a container sees only its own.
        for group in (path := Path(place.lstrip("/")), *path.parents):
            folder = _ROOT / "sys/fs/cgroup" / mount / group
            with suppress(OSError, ValueError):  # No such group, or the limit is "max".
                room = int((folder / limit).read_bytes()) - int((folder / used).read_bytes())
                counts = {}
                with suppress(OSError):
                    counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield room + int(counts.get(cache, 0))


def _under_ulimit() -> Iterator[int]:
    """The bytes left under this process's own limits on its address space and its data."""
    if sys.platform != "linux":  # macOS does not enforce these limits, and Windows lacks them.
        return
    process = psutil.Process()
    used = process.memory_info()
    for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield limit - taken
