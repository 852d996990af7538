"""The folder of files that a fit leaves."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fmflcm._messages import InputError, listed
from fmflcm.bootstrap import Bands
from fmflcm.diagnostics import count_starts
from fmflcm.extensions.extended_tables import ExtendedTables
from fmflcm.extensions.forecasts.backtest_scores import Backtest
from fmflcm.extensions.storage import StorageMembers
from fmflcm.extensions.validation.outcomes import Comparison, Stability
from fmflcm.extensions.validation.worst_fits import residual_table
from fmflcm.io.atomic import staged
from fmflcm.io.spreadsheet import set_aside, write_csv, write_labels
from fmflcm.report import average_notes, methods
from fmflcm.report.page import render


def write(
    result: "OutputMembers",
    folder: str | os.PathLike[str],
    bands: Bands | None,
    comparison: pd.DataFrame | None,
    stability: Stability | None,
    metadata: dict[str, Any],
) -> None:
    tables = {
        "effects.csv": result.effects,
        "coefficients.csv": result.coefficients() if bands is None else _with_bands(result, bands),
        "residuals.csv": _residuals(result),
        "tuning.csv": result.tuning,
        **_optional(result, comparison, stability),
    }
    names = ["labels.csv", "summary.json", "report.html", "result.fmflcm"]
    names += [name for name, table in tables.items() if table is not None]
    summary = _summary(result, bands, stability) | {"files": sorted(names)}
    if taken := summary.keys() & metadata.keys():
        raise InputError(f"summary.json already has {listed(sorted(taken))}. Rename the metadata.")
    text = json.dumps(_strict(summary | metadata), indent=2, ensure_ascii=False)
    stale = [name for name in _earlier_files(folder) if name in tables and name not in names]
    with staged(folder) as scratch:
        write_labels(result.labels, result.posterior, scratch / "labels.csv")
        for name, table in tables.items():
            if table is not None:
                write_csv(table, scratch / name)
        (scratch / "summary.json").write_text(text + "\n", encoding="utf-8")
        page = render(result, bands, comparison, stability)
        (scratch / "report.html").write_text(page, encoding="utf-8")
        result.save(scratch / "result.fmflcm")
    set_aside(folder, stale)


def _residuals(result: ExtendedTables) -> pd.DataFrame:
    """The rows behind the report's residual checks, its mean responses and its clusters' levels."""
    means = pd.DataFrame(result._record.means, columns=result._clusters).add_prefix("cluster_")
    return residual_table(result._record).join(means)


def _optional(
    result: ExtendedTables, comparison: pd.DataFrame | None, stability: Stability | None
) -> dict[str, pd.DataFrame | None]:
    if comparison is not None:
        # pandas would read a bare "null" as a missing value.
        comparison = comparison.rename({"null": "null model", "full": "full model"}).reset_index()
    backtest = Backtest.of(result._record)
    return {
        "rivals.csv": result.rivals,
        "backtest.csv": backtest and backtest.rows.query("held_out").drop(columns="held_out"),
        "averages.csv": result.averages,
        "averages_by_time.csv": result.averages_by_time,
        "starts.csv": result.starts,
        "membership.csv": result.membership,
        "labels_by_time.csv": result.labels_by_time,
        "comparison.csv": comparison,
        "stability_starts.csv": stability and stability.starts,
        "stability_subsamples.csv": stability and stability.subsamples,
        "stability_selection.csv": stability
        and stability.selection.rename_axis("covariate").reset_index(),
    }


def _earlier_files(folder: str | os.PathLike[str]) -> list[str]:
    """What the last fit wrote here. Release 0.1 kept no list, and had one optional file."""
    try:
        text = (Path(folder).expanduser() / "summary.json").read_text(encoding="utf-8")
        return [str(name) for name in json.loads(text).get("files", ["comparison.csv"])]
    except (OSError, ValueError, AttributeError, TypeError):
        return []


def _with_bands(result: ExtendedTables, bands: Bands) -> pd.DataFrame:
    table = bands.table
    ours = result.coefficients(table["time"].unique())["estimate"]
    close = {"rtol": 1e-4, "atol": 1e-6 * ours.std(), "equal_nan": True}
    if len(ours) != len(table) or not np.allclose(ours, table["estimate"], **close):
        raise InputError("These bands belong to another fit. Make them with this one's bootstrap.")
    first = ["covariate", "cluster", "time", "estimate", "lower", "upper"]
    return table[[*first, *table.columns.drop(first)]]


def _summary(
    result: ExtendedTables, bands: Bands | None, stability: Stability | None
) -> dict[str, Any]:
    record = result._record
    summary = {
        "method": result.method,
        "structure": result.structure,
        "lead": result.lead,
        "multimodality": result.multimodality,
        "n_clusters": result.n_clusters,
        "selected": result.selected,
        "proportions": result.proportions.tolist(),
        "variances": result.variances.tolist(),
        "rmse": result.rmse,
        "converged": result.converged,
        "importance": result.importance.to_dict(),
        "covariance": result.covariance.to_dict("list"),
        "log_likelihood": result.log_likelihood,
        "bic": result.bic,
        "entropy": result.entropy,
        "icl": result.icl,
        "mean_posteriors": result.mean_posteriors.reindex(result.variances.index).values.tolist(),
        "starts": count_starts(result.starts),
        "p_differs": result.p_differs,
        "calibration": record.facts.get("calibration"),
        "switching": result.switching,
        "spatial": result.spatial,
        "lam": result.lam.tolist(),
        "rho": result.rho,
        "smoothness": result.smoothness,
        "residual_correlation": result.residual_correlation(),
        "n_subjects": record.panel.n_subjects,
        "n_observations": record.panel.n_observations,
        "n_covariates": len(record.supplied),
        "n_left_out": record.panel.n_left_out,
        "columns": result.columns,
        "log_response": record.panel.log_response,
        "power": record.panel.power,
        "family": record.panel.family,
        "options": record.options,
        "warnings": [*result.warnings, *(bands.warnings if bands else ())],
        "notes": average_notes.notes(result),
        "methods": methods.describe(result, bands),
        "version": record.version,
    }
    if bands is not None:
        summary["bands"] = {
            "level": bands.level,
            "n_replicates": bands.n_replicates,
            "n_failed": bands.n_failed,
        }
    if backtest := Backtest.of(record):
        summary["backtest"] = backtest.table.to_dict("index")
    if stability is not None:
        summary["stability"] = {
            "n_starts": len(stability.starts),
            "reached_best": stability.starts["reached_best"].sum(),
            "n_subsamples": len(stability.subsamples),
            "median_ari": stability.subsamples["ari"].median(),
        }
    return summary


def _strict(value: Any) -> Any:
    """Plain values, with null for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value


class OutputMembers(ExtendedTables, StorageMembers):
    """`Result.write`."""

    def write(
        self,
        folder: str | os.PathLike[str],
        *,
        bands: Bands | None = None,
        comparison: Comparison | None = None,
        stability: Stability | None = None,
        metadata: dict[str, Any] | None = None,
    ) -> None:
        """Write the files of `fmflcm fit` into `folder`: all of them or, on failure, none.

        A file that an earlier fit wrote there, and this one does not, gets the ending ``.old``.

        Parameters
        ----------
        folder : path
        bands : Bands, optional
            From `bootstrap`. They go into ``coefficients.csv`` and the plots.
        comparison, stability : optional
            From `fmflcm.compare` and `fmflcm.stability`. Each adds its tables.
        metadata : dict, optional
            Further entries for ``summary.json``, such as where the data came from.
        """
        table = comparison.table if comparison else None
        write(self, folder, bands, table, stability, metadata or {})
