"""The long checks that may follow a fit, run so that stopping one loses nothing finished."""

import shutil
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import fmflcm
from fmflcm._cli.arguments import given
from fmflcm.bootstrap import check_bootstrap
from fmflcm.extensions.forecasts.backtest import revealing, split_in_time
from fmflcm.extensions.validation.comparison import check_folds, nested_models
from fmflcm.io.atomic import unused_path
from fmflcm.uniform_visits import rows_to_fit

_FOLDS = 5


def refuse_impossible(model: Any, panel: "fmflcm.Panel", arguments: Namespace) -> None:
    """Raise now the errors that the checks would raise only after the fit."""
    if "bootstrap" in arguments:
        check_bootstrap(model._typed_options(), panel)
    if "calibrate" in arguments:
        model._typed_options().check("calibrate")
    if "backtest" in arguments:
        fitted = rows_to_fit(panel)[0]
        early, _ = split_in_time(fitted, arguments.backtest)
        revealing(fitted, early)
    if "compare" in arguments:
        nested_models(model)
        check_folds(getattr(arguments, "folds", _FOLDS), panel)


def _checks(model: Any, panel: Any, result: Any, arguments: Namespace) -> dict[str, Callable]:
    """The checks asked for, by flag. Each takes a seed and a number of workers."""
    checks: dict[str, Callable] = {
        "backtest": lambda **how: result.backtest(arguments.backtest, **how),
        "bootstrap": lambda **how: result.bootstrap(arguments.bootstrap, **how),
        "calibrate": lambda **how: result.calibrate(arguments.calibrate, **how),
        "compare": partial(fmflcm.compare, model, panel, **given(arguments, "folds")),
        "stability": partial(fmflcm.stability, result),
    }
    return {flag: check for flag, check in checks.items() if flag in arguments}


def check_and_write(
    model: Any,
    panel: "fmflcm.Panel",
    result: "fmflcm.Result",
    arguments: Namespace,
    metadata: dict[str, Any] | None,
) -> dict[str, Any]:
    """Run the checks, write everything to --out, and return what each check gave.

    What is finished is written before each check starts, so that it survives even `kill -9`. If
    --out holds files of an earlier run, or of one that runs beside this, that copy goes to a
    folder inside it, and those files stay whole.
    """
    checks = _checks(model, panel, result, arguments)
    done: dict[str, Any] = {}
    out = interim = arguments.out
    note, ours = None, dict[str, int]()

    def is_taken() -> bool:
        return interim == out and _files_in(out) != ours

    def write() -> None:
        nonlocal note, interim, ours
        if is_taken():
            interim = unused_path(out, "unfinished")
        pending = [f"--{flag}" for flag in checks if flag not in done]
        folder = interim if pending else out
        result.write(
            folder,
            bands=done.get("bootstrap"),
            comparison=done.get("compare"),
            stability=done.get("stability"),
            metadata=metadata,
        )
        ours = _files_in(out)
        lacking = f", so far without {' and '.join(pending)}" if pending else ""
        note = f"The finished fit is in '{folder}'{lacking}."
        if folder != out:
            note += f" The earlier files in '{out}' are unchanged."

    try:
        for flag, check in checks.items():
            _despite_one_interrupt(write)
            print(note, end="\n\n", flush=True)
            done[flag] = check(**given(arguments, "seed", "n_jobs"))
        _despite_one_interrupt(write)
    except BaseException as stop:
        if note and is_taken():
            with suppress(OSError):
                write()
        if note:
            stop.add_note(note)
        raise
    if checks and interim != out:
        shutil.rmtree(interim, ignore_errors=True)  # A file of it may be open in Excel.
    return done


def _files_in(folder: Path) -> dict[str, int]:
    """The time at which each file was written."""
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("*") if path.is_file()}


def _despite_one_interrupt(write: Callable[[], None]) -> None:
    """Writing takes seconds and the work may have taken hours, so only a second Ctrl-C stops it."""
    try:
        write()
    except KeyboardInterrupt:
        write()
        raise
