"""A record as one file: a zip archive of JSON and NumPy arrays, with no pickle.

Every release must read the files of earlier ones. So the stored names are spelled out, and
never taken from the classes, and a change in their meaning needs a new `_VERSION`.
"""

import json
import os
import zipfile
import zlib
from collections import defaultdict
from functools import reduce
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from fmflcm import __version__
from fmflcm._messages import (
    InputError,
)
from fmflcm.extensions.adaptive import adaptive_fields
from fmflcm.extensions.averages import between
from fmflcm.extensions.averages.between import SubjectMeans
from fmflcm.extensions.error_models import ERROR_MODELS
from fmflcm.extensions.estimate import ExtendedEstimate
from fmflcm.extensions.forecasts import trends
from fmflcm.extensions.forecasts.trends import Trends
from fmflcm.extensions.members import Members
from fmflcm.extensions.membership import membership_fields
from fmflcm.extensions.membership.membership_fields import Prior
from fmflcm.extensions.record import Record
from fmflcm.extensions.space import spatial_findings
from fmflcm.extensions.switching import switching_members
from fmflcm.io.atomic import staged
from fmflcm.io.new_data import from_format_3
from fmflcm.panel import Panel

_FORMAT, _VERSION, _HEADER = "fmflcm-result", 4, "result.json"

#: Each stored name, and where its value lies in a record. An array is a .npy file in the archive,
#: and anything else is an entry of the header. A field that is added here needs a default.
_STORED = {
    # Since format 1.
    "subject_name": "panel.subject_name",
    "time_name": "panel.time_name",
    "response_name": "panel.response_name",
    "weights_name": "panel.weights_name",
    "dated": "panel.dated",
    "log_response": "panel.log_response",
    "levels": "panel.levels",
    "notes": "panel.notes",
    "n_left_out": "panel.n_left_out",
    "subjects_left_out": "panel._lost",
    "subject_index": "panel.subject_index",
    "time": "panel.time",
    "response": "panel.y",
    "weights": "panel.weights",
    "knots": "estimate.knots",
    "selected": "estimate.selected",
    "curves": "estimate.values",
    "proportions": "estimate.proportions",
    "errors": "estimate.errors",
    "error_parameters": "estimate.parameters",
    "covariates": "covariates",
    "means": "means",
    "posterior": "posterior",
    "importance": "importance",
    "lam": "lam",
    "objective": "objective",
    "options": "options",
    "warnings": "warnings",
    # Since format 2.
    "blocks": "panel.blocks",
    "method": "method",
    "facts": "facts",
    # Since format 3.
    "power": "panel.power",
    "family": "panel.family",
    "reading": "panel._reading",
    "fitted_by": "version",
    # Each addition names its own entries.
    **adaptive_fields.SAVED,
    **between.SAVED,
    **membership_fields.SAVED,
    **switching_members.SAVED,
    **spatial_findings.SAVED,
    **trends.SAVED,
}
#: The class of each part of a record. A part comes before the one that holds it.
_PARTS = {
    "panel": Panel,
    "estimate.prior": Prior,
    "estimate.subject_means": SubjectMeans,
    "estimate": ExtendedEstimate,
    "trends": Trends,
}
_KEEP_LISTS = ("facts", "reading")
_NEW_OPTIONS = {"between": False, "membership": (), "switching": False, "spatial": ()}
# What zipfile, JSON and NumPy raise for damaged bytes, and what a missing entry leads to.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, RuntimeError),
    *(LookupError, AttributeError, TypeError, ValueError),
)


def save(record: Record, path: str | os.PathLike[str]) -> None:
    """Write `record` to `path`, which changes only once the whole file is written."""
    path = Path(path).expanduser()
    entries = _entries(record)
    arrays = {name: value for name, value in entries.items() if isinstance(value, np.ndarray)}
    plain = {name: value for name, value in entries.items() if name not in arrays}
    header = json.dumps(plain, indent=1, allow_nan=False, default=np.generic.item)
    with staged(path.parent) as scratch, zipfile.ZipFile(scratch / path.name, "w") as archive:
        archive.writestr(_entry(_HEADER), header)
        for name, array in arrays.items():
            with archive.open(_entry(f"{name}.npy"), "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)


def load(path: str | os.PathLike[str]) -> Record:
    """Read what `save` wrote, in this or an earlier release."""
    path = Path(path).expanduser()
    try:
        with path.open("rb") as file:
            # The header is the first entry, so even a truncated file starts with its name.
            ours = _HEADER.encode() in file.read(64)
    except OSError as error:
        raise InputError(
            f"Cannot open '{path}': {error.strerror}. Give the path of a saved result, such as "
            "result.fmflcm in a fit's folder."
        ) from None
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(_HEADER))
            if ours := isinstance(header, dict) and header.get("format") == _FORMAT:
                _check_version(header, path)
                record = _record(header | _read_arrays(archive))
                _check_shapes(record)
                return record
    except InputError:
        raise
    except (*_DAMAGE, OSError) as error:
        if ours:
            raise InputError(
                f"'{path}' is damaged or incomplete. Copy it again, or repeat the fit."
            ) from error
    raise InputError(
        f"'{path}' is not a saved result. Give a file that Result.save wrote, such as "
        "result.fmflcm in a fit's folder."
    )


def _check_version(header: dict[str, Any], path: Path) -> None:
    if header["version"] > _VERSION:
        raise InputError(
            f"'{path}' has format version {header['version']}, and fmflcm {__version__} reads up "
            f"to version {_VERSION}. Upgrade fmflcm."
        )


def _entry(name: str) -> zipfile.ZipInfo:
    """An entry with a fixed date, so that equal results give equal files."""
    entry = zipfile.ZipInfo(name)
    entry.compress_type, entry.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
    return entry


def _read_arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    arrays = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as file:
                arrays[name[:-4]] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays


def _entries(record: Record) -> dict[str, Any]:
    """Everything to store, by its stored name."""
    entries: dict[str, Any] = {"format": _FORMAT, "version": _VERSION, "written_by": __version__}
    for name, path in _STORED.items():
        *owners, field = path.split(".")
        part = reduce(lambda whole, owner: whole and getattr(whole, owner), owners, record)
        if part is not None:
            entries[name] = getattr(part, field)
    entries |= {"subjects": record.panel.subjects.tolist(), "tables": list(record.tables)}
    for name, table in {"tuning": record.tuning, **record.tables}.items():
        is_text = {column: table[column].dtype.kind == "O" for column in table}
        entries[f"{name}_columns"] = list(table)
        entries[f"{name}_text"] = {c: table[c].tolist() for c in table if is_text[c]}
        entries |= {f"{name}/{c}": table[c].to_numpy() for c in table if not is_text[c]}
    return entries


def _record(entries: dict[str, Any]) -> Record:
    """The record from what `_entries` gave. What an older file lacks keeps its default."""

    def table(name: str) -> pd.DataFrame:
        text, columns = entries[f"{name}_text"], entries[f"{name}_columns"]
        return pd.DataFrame({c: text[c] if c in text else entries[f"{name}/{c}"] for c in columns})

    # Format 2 kept the prior's names one level down.
    entries |= {f"prior_{name}": value for name, value in (entries.get("prior") or {}).items()}
    entries.setdefault("fitted_by", entries["written_by"])
    entries["options"] = _NEW_OPTIONS | entries["options"]
    if entries.get("method") == "adaptive":
        entries["options"].setdefault("rivals", False)
    if entries["version"] == 3 and (reading := entries.get("reading")):
        reading |= from_format_3(reading, entries["time"], entries["dated"])
    fields: dict[str, dict[str, Any]] = defaultdict(dict)
    for name, path in _STORED.items():
        if name in entries:
            owner, _, field = path.rpartition(".")
            value = entries[name]
            fields[owner][field] = value if name in _KEEP_LISTS else _with_tuples(value)
    fields["panel"] |= {
        "subjects": pd.Index(entries["subjects"], name=entries["subject_name"]),
        "x": np.empty((len(entries["time"]), 0)),
        "covariates": (),
    }
    for path, kind in _PARTS.items():
        if path in fields:
            owner, _, field = path.rpartition(".")
            fields[owner][field] = kind(**fields[path])
    tables = {name: table(name) for name in entries.get("tables", ())}
    return Record(**fields[""], tuning=table("tuning"), tables=tables)


def _check_shapes(record: Record) -> None:
    """Raise a ValueError if the header and the arrays do not describe one fit."""
    estimate, panel, prior = record.estimate, record.panel, record.estimate.prior
    n, n_rows, k = panel.n_subjects, panel.n_observations, len(estimate.proportions)
    curves = (k, 1 + len(estimate.selected), len(estimate.knots))
    shapes: list[tuple[Any, tuple[int, ...]]] = [
        (estimate.values, curves),
        (estimate.covariance, (*curves, curves[-1])),
        (estimate.parameters[:, 0], (k,)),
        (record.importance, (len(estimate.selected),)),
        *((array, (n_rows,)) for array in (panel.subject_index, panel.y)),
        *((array, (n,)) for array in (panel.weights, panel.blocks)),
        *((array, (n_rows, k)) for array in (record.means, record.row_posterior)),
        *((array, (n, k)) for array in (record.posterior, record.neighbour_evidence)),
    ]
    if prior:
        widths = [len(prior.levels[s]) - 1 if s in prior.levels else 1 for s in prior.sources]
        shapes.append((prior.coef, (k, 1 + sum(widths))))
    if means := estimate.subject_means:
        shapes.append((means.values, (len(means.subjects), len(means.names))))
    factors = [name for term in estimate.terms.values() for name in term]
    is_whole = (
        all(array is None or array.shape == shape for array, shape in shapes)
        and estimate.errors in ERROR_MODELS
        and {*estimate.covariates, *estimate.averaged} <= {*record.covariates}
        and {*estimate.terms, *estimate.slopes, *factors} <= {*estimate.selected}
        and {*factors} <= {*estimate.centres}
        and panel.subject_index.max() == n - 1
    )
    if not is_whole:
        raise ValueError("the entries do not fit together")


def _with_tuples(value: Any) -> Any:
    """JSON turns tuples into lists, and this turns them back."""
    if isinstance(value, dict):
        return {name: _with_tuples(item) for name, item in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


class StorageMembers(Members):
    """`Result.save` and `Result.load`."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to one file, a zip archive of JSON and NumPy arrays with no pickle.

        The file holds the subjects' codes, times and responses. Of their covariates it holds only
        the means that the model uses.
        """
        save(self._record, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a result that `save` wrote, in this or any earlier release."""
        return cls(load(path))
