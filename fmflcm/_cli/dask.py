"""Joblib on a Dask cluster. Importing this needs the dask extra."""

from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from typing import Any

from distributed import Client, KilledWorker
from joblib import parallel_config
from joblib._dask import DaskDistributedBackend

from fmflcm._messages import FitError, InputError

_WAIT_SECONDS = 10


class _Backend(DaskDistributedBackend):
    """Joblib's own backend waits for ever on a task that Dask has given up. This one raises."""

    def submit(self, func: Callable[[], Any], callback: Any = None) -> Future:
        future = super().submit(func, callback)
        future.add_done_callback(lambda done: done.exception() and callback(done.exception()))
        return future

    def retrieve_result_callback(self, out: Any) -> Any:
        if isinstance(out, BaseException):
            raise out
        return super().retrieve_result_callback(out)


@contextmanager
def connected(address: str) -> Iterator[None]:
    """Send the block's joblib work to the scheduler at `address`."""
    try:
        client = Client(address, timeout=_WAIT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, and give "
            "the address that it prints."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_WAIT_SECONDS)
        except TimeoutError:
            raise InputError(
                f"The scheduler at {address} has no workers. Start some with `dask worker`."
            ) from None
        try:
            with parallel_config(backend=_Backend(client=client), n_jobs=-1):
                yield
        except (KilledWorker, CancelledError) as error:
            raise FitError(
                "A Dask worker or the scheduler was lost. See their logs, and check that the "
                "workers have enough memory and this version of fmflcm."
            ) from error
