"""The files that `fit` and `predict` read, under the flags that say how."""

import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import fmflcm
from fmflcm import FMFLCMWarning, InputError
from fmflcm._cli.arguments import given
from fmflcm._messages import find_name
from fmflcm.io.new_data import as_long, file_options
from fmflcm.io.reader import read_file

_COLUMNS = ("subject", "time", "response", "covariates", "categorical", "weights", "blocks")
_VALUES = ("log_response", "power", "dated", "day_first")
_LAYOUT = ("wide", "series", "where", "time_order")
_ROWS = ("missing", "impute", "average_repeats", "drop_incomplete")


def read_panel(arguments: Namespace, model: Any) -> tuple[Any, "fmflcm.Panel"]:
    """The model with its file of neighbours read, and the panel."""
    has_file = isinstance(model.neighbours, str)
    if "row_numbers" in arguments and not has_file:
        raise InputError("--row-numbers is for a file in --neighbours. Add one, or remove it.")
    reading, for_neighbours = given(arguments, "missing", "encoding"), {}
    if has_file and "encoding" in arguments and _takes_encoding(model.neighbours):
        for_neighbours["encoding"] = arguments.encoding
        if not _takes_encoding(arguments.file):
            del reading["encoding"]
    with warnings.catch_warnings(record=True) as caught:
        frame = _read(arguments, reading | {"codes": [arguments.subject], "time": arguments.time})
        if "row_numbers" in arguments:
            codes = frame[find_name(arguments.subject, list(frame), "subject")]
            for_neighbours["row_numbers"] = codes if arguments.row_numbers else False
        if has_file:
            pairs = fmflcm.read_neighbours(model.neighbours, **for_neighbours)
            model = replace(model, neighbours=pairs)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    options = given(arguments, *_COLUMNS, *_VALUES, *_LAYOUT, *_ROWS)
    if "drop_incomplete" in arguments and model.membership:
        options["drop_incomplete"] = model.membership
    panel = fmflcm.Panel.from_frame(frame, **options)
    # The report should also say what was doubtful in the files.
    notes = [str(warning.message) for warning in caught if warning.category is FMFLCMWarning]
    return model, replace(panel, notes=(*notes, *panel.notes))


def predict_file(arguments: Namespace, result: "fmflcm.Result") -> "fmflcm.Prediction":
    """The prediction for a file, which is read as the fit's was unless a flag says otherwise."""
    fitted = result._record.panel
    reading = file_options(fitted, getattr(arguments, "missing", ())) | given(arguments, "encoding")
    frame = _read(arguments, reading)
    for line in as_long(frame, fitted, **given(arguments, *_LAYOUT)).account:
        print(line)
    return result.predict(frame, **given(arguments, *_LAYOUT, *_ROWS))


def _takes_encoding(path: str | Path) -> bool:
    return Path(path).suffix.lower() not in (".xlsx", ".parquet")


def _read(arguments: Namespace, reading: dict[str, Any]) -> pd.DataFrame:
    flags = given(arguments, "sheet", "header", "separator", "decimal", "day_first", "text")
    return read_file(arguments.file, **reading | flags)
