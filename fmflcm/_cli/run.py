"""The `fmflcm` command: run a subcommand, and put what goes wrong in one plain line."""

import _thread
import atexit
import codecs
import gc
import io
import os
import re
import signal
import sys
import threading
import time
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager

from fmflcm._cli.arguments import parse
from fmflcm._messages import FitError, FMFLCMWarning, InputError

_INTERRUPTED = 130
_STOPS = ("SIGINT", "SIGTERM", "SIGHUP")
_EXPECTED = (KeyboardInterrupt, InputError, FitError, OSError, MemoryError, BrokenExecutor)
_SPELLED = {"λ": "lambda", "ρ": "rho", "σ": "sigma", "×": "x", "−": "-", "–": "-", "≥": ">="}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    codecs.register_error("fmflcm", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="fmflcm")
    arguments = parse(sys.argv[1:] if argv is None else argv)
    # Figures only go to files, so no display is wanted.
    os.environ["MPLBACKEND"] = "agg"
    # OpenBLAS's idle threads would otherwise spin for a while, on every core.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    try:
        with _plain_warnings(), _stopping_cleanly(), _collecting_seldom():
            from fmflcm._cli import commands

            getattr(commands, arguments.command)(arguments)
    except _EXPECTED as error:
        # A note says where the finished part of the work is.
        _say(" ".join([_explain(error), *getattr(error, "__notes__", ())]))
        return _INTERRUPTED if isinstance(error, KeyboardInterrupt) else 1
    return 0


def _explain(error: BaseException) -> str:
    match error:
        case KeyboardInterrupt():
            return "Interrupted."
        case OSError():
            place = f" ('{error.filename}')" if error.filename else ""
            return f"Error: {error.strerror or error}{place}."
        case MemoryError():
            return (
                "Error: Memory ran out. If no description of the panel was printed, cut the file "
                "to the columns and subjects that you need. Otherwise use fewer covariates, "
                "clusters, replicates or --jobs."
            )
        case BrokenExecutor():
            return "Error: A worker was killed, most likely for lack of memory. Lower --jobs."
    return f"Error: {error}"


def _spell(error: UnicodeError) -> tuple[str, int]:
    """Stand-ins for the characters that the console's encoding lacks."""
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    plain = _SPELLED.get(letter) or unicodedata.normalize("NFKD", letter)
    return plain.encode("ascii", "ignore").decode() or ascii(letter)[1:-1], error.start + 1


def _say(message: str) -> None:
    """One line on stderr, with "impute=True (--impute)" and the like cut down to the flag."""
    message = re.sub(r"\w+=(?:\.\.\.|True|False|\"\w+\") \((--[\w -]+)\)", r"\1", message)
    print(" ".join(message.splitlines()), file=sys.stderr, flush=True)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    seen = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            _say(f"Warning: {message}")

    with warnings.catch_warnings(action="always", category=FMFLCMWarning):
        # joblib remarks on the tasks that an error or Ctrl-C left unfinished.
        warnings.filterwarnings("ignore", module="joblib")
        warnings.showwarning = show
        yield


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """The libraries make many objects that live to the end. Searching them for garbage, as they
    load and again at the exit, would take as long as a small fit."""
    before = gc.get_threshold()
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*before)


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Treat `kill` and a closed terminal as Ctrl-C, so that workers stop and work is saved."""
    last = float("-inf")

    def stop(*_: object) -> None:
        nonlocal last
        # `timeout` and some job schedulers send a signal twice, which would cut the saving short.
        if time.monotonic() - last > 1:
            last = time.monotonic()
            raise KeyboardInterrupt

    def stop_again(lost: "sys.UnraisableHookArgs") -> None:
        # Python drops an interrupt that falls in a callback, as many do while Numba compiles.
        if lost.exc_type is not KeyboardInterrupt:
            return usual_hook(lost)
        again = threading.Timer(1.1, _thread.interrupt_main, [signal.SIGTERM])
        again.daemon = True
        again.start()

    with ExitStack() as restore:
        usual_hook, sys.unraisablehook = sys.unraisablehook, stop_again
        restore.callback(setattr, sys, "unraisablehook", usual_hook)
        for number in signal.Signals:
            # A signal that `nohup` has set to be ignored stays so.
            if number.name in _STOPS and signal.getsignal(number) != signal.SIG_IGN:
                restore.callback(signal.signal, number, signal.signal(number, stop))
        yield
