"""Recognising the fitted panel, although a saved result does not hold its covariates."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fmflcm._messages import FMFLCMWarning, InputError, listed
from fmflcm.extensions.membership.subject_covariates import SubjectCovariates
from fmflcm.extensions.record import Record
from fmflcm.extensions.subsets import subject_places
from fmflcm.panel import Panel

# Two readers of one CSV file may differ in the last digit, so a hash would be too strict.
_TOLERANCE = 1e-11


def fingerprint(panel: Panel, membership: Sequence[str]) -> pd.DataFrame:
    """Two numbers for each covariate, and for each column that explains the membership.

    `size` is the root mean square. `checksum` is a mean with a different weight for every row, so
    that it changes if values are altered or change places.
    """
    columns = dict(zip(panel.covariates, panel.x.T, strict=True))
    if membership:
        explaining = SubjectCovariates.of(panel, membership)
        columns = dict(zip(explaining.names, explaining.values.T, strict=True)) | columns
    # Multiples of the golden ratio fill the unit interval evenly, and never repeat.
    weights = np.arange(1, panel.n_observations + 1) * (1 + 5**0.5) / 2 % 1
    rows = [
        (
            name,
            np.sqrt(values @ values / len(values)),
            values @ weights[: len(values)] / len(values),
        )
        for name, values in columns.items()
    ]
    table = pd.DataFrame(rows, columns=["column", "size", "checksum"])
    return table.astype({"size": float, "checksum": float})


def fitted_panel(record: Record, panel: Panel) -> Panel:
    """`panel`, with the fit's blocks if it has none. Any other than the fitted one is refused."""
    if fault := _difference_in_rows(record.panel, panel) or _difference_in_columns(record, panel):
        raise InputError(
            f"This is not the panel that was fitted: {fault}. Build it from the same table with "
            "the same options, and pass it as panel=."
        )
    blocks = record.panel.blocks
    if panel.blocks is None:
        return replace(panel, blocks=blocks)
    # The blocks played no part in the estimate, so a check may use others.
    if blocks is not None and (pd.factorize(blocks)[0] != pd.factorize(panel.blocks)[0]).any():
        message = "The blocks of this panel are not those that were fitted. The panel's are used."
        warnings.warn(message, FMFLCMWarning, stacklevel=4)
    return panel


def _difference_in_rows(fitted: Panel, panel: Panel) -> str | None:
    places = subject_places(fitted.subjects, panel.subjects)
    if not np.array_equal(places, np.arange(fitted.n_subjects)):
        return "its subjects differ"
    if not np.array_equal(fitted.subject_index, panel.subject_index):
        return "its subjects have other numbers of rows"
    for name, field in {"times": "time", "responses": "y", "weights": "weights"}.items():
        given = getattr(panel, field)
        if given is None or not np.allclose(given, getattr(fitted, field), _TOLERANCE, 0):
            return f"its {name} differ"
    return None


def _difference_in_columns(record: Record, panel: Panel) -> str | None:
    expected, membership = record.supplied, record.typed_options.membership
    if lacking := [name for name in expected if name not in panel.covariates]:
        return f"it lacks {listed(lacking)}"
    if extra := [name for name in panel.covariates if name not in expected]:
        return f"the fit had no covariate {listed(extra)}"
    if "fingerprint" not in record.tables:
        # Files of formats 1 and 2 have none, but their means tell of the selected covariates.
        applied = record.estimate.apply(panel, record.neighbour_evidence)
        if not np.allclose(applied.means, record.means, 0, 1e-8 * np.abs(record.means).max()):
            return "the values of its selected covariates differ"
        is_same = np.allclose(applied.posterior, record.posterior, 1e-4, 1e-12)
        return None if is_same or not membership else f"the values of {listed(membership)} differ"
    stored = record.tables["fingerprint"].set_index("column")
    found = fingerprint(panel, membership).set_index("column")
    if renamed := sorted({*stored.index} ^ {*found.index, *record.covariates}):
        return f"the levels of the membership's columns differ, as in {listed(renamed)}"
    stored, found = stored.align(found, join="inner")
    changed = (stored - found).abs().max(axis=1) > _TOLERANCE * stored["size"]
    return f"the values of {listed(stored.index[changed])} differ" if changed.any() else None
