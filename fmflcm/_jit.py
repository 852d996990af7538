"""Compiling with Numba, into a cache wherever one can be written.

The innermost loops of the descent and the imputation would be slow in Python. Numba turns each into
machine code on its first call. That takes seconds, so the code is kept on disk for the next time.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


class _Cache(FunctionCache):
    """Numba's own cache raises if a crash or a full disk has damaged it. This one is rebuilt."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled code for the argument types `sig`, or None to have it compiled anew."""
        try:
            # Numba would first import all of its compiler, which takes longer than a small fit.
            # Code from the cache needs only the runtime that allocates its arrays.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # Damaged pickles raise errors of every kind.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Keep the compiled code if the disk allows. A fit does not depend on it."""
        with suppress(Exception):
            super().save_overload(sig, data)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `njit(cache=True, **options)`, which does without the cache if it must."""

    def decorate(function: Callable[..., Any]) -> Any:
        # Without inlining, a kernel that was just compiled calls another copy of its helpers than
        # one from the cache does. With fast maths their last digits differ, and so would a first
        # fit from a later one, or a worker's from its parent's.
        dispatcher = njit(forceinline=True, **options)(function)
        with suppress(RuntimeError):  # Neither the install nor the home folder can hold a cache.
            dispatcher._cache = _Cache(function)
        return dispatcher

    return decorate
