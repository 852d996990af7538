"""What each subcommand does, through the public API."""

import textwrap
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

import fmflcm
from fmflcm import FMFLCMWarning, InputError, counties
from fmflcm._cli.arguments import given
from fmflcm._cli.inputs import predict_file, read_panel
from fmflcm._cli.long_checks import check_and_write, refuse_impossible
from fmflcm._messages import install_advice
from fmflcm.io.atomic import scratch_folder

_FIT_FILES = (
    *("labels.csv", "coefficients.csv", "summary.json", "tuning.csv", "effects.csv"),
    *(
        "residuals.csv",
        "averages.csv",
        "averages_by_time.csv",
        "starts.csv",
        "result.fmflcm",
        "report.html",
    ),
)
_FILES_OF_FLAGS = {
    "backtest": ["backtest.csv"],
    "compare": ["comparison.csv"],
    "membership": ["membership.csv"],
    "switching": ["labels_by_time.csv"],
    "stability": [f"stability_{part}.csv" for part in ("starts", "subsamples", "selection")],
}
_FOR_ONE_METHOD = {
    **{name: (f"--{name}", "paper") for name in ("penalty", "errors", "lam", "rho", "smoothness")},
    "constant": ("--constant", "adaptive"),
    "rivals": ("--no-rivals", "adaptive"),
    "shared_by_name": ("--shared", "adaptive"),
}
_PREDICTION_FILES = ("predicted_labels.csv", "predictions.csv")


def fit(arguments: Namespace) -> None:
    _check_fit_out(arguments)
    model, panel = read_panel(arguments, _model(arguments))
    _analyse(model, panel, arguments)


def stroke(arguments: Namespace) -> None:
    _check_fit_out(arguments)
    is_paper = getattr(arguments, "method", "paper") == "paper"
    if "spatial" in arguments and "neighbours" not in arguments:
        arguments.neighbours = "counties"
    model = _model(arguments, **({"n_clusters": 2, "n_starts": 50} if is_paper else {}))
    source = given(arguments, "workbooks") | {"imputation": "knn" if is_paper else "interpolate"}
    frame = counties.analysis_frame(**source)
    roles: dict[str, Any] = {"subject": "fips", "time": "year", "response": "log_stroke_rate"}
    about, names = frame.attrs, list(frame.columns.drop(list(roles.values())))
    without_rate = len(counties.load_panel(**source)) - len(frame)
    if "blocks" in arguments or "membership" in arguments:
        table = counties.county_table()
        frame = frame.join(table[table.columns.difference(frame.columns)], on="fips")
    panel = fmflcm.Panel.from_frame(frame, covariates=names, **roles, **given(arguments, "blocks"))
    del frame
    panel = replace(panel, n_left_out=without_rate, notes=(*about["notes"], *panel.notes))
    panel = replace(panel, _reading=panel._reading | {"imputed": True})
    metadata = {"imputation": source["imputation"], "missing_sources": about["missing_sources"]}
    _analyse(model, panel, arguments, metadata)


def predict(arguments: Namespace) -> None:
    saved = arguments.result / "result.fmflcm" if arguments.result.is_dir() else arguments.result
    result = fmflcm.Result.load(saved)
    names = [*_PREDICTION_FILES, *["predicted_labels_by_time.csv"] * bool(result.switching)]
    _check_out(arguments.out, names, [arguments.file, saved])
    prediction = predict_file(arguments, result)
    prediction.write(arguments.out)
    print(f"Subjects: {len(prediction.labels):,}\nRows: {len(prediction.fitted):,}")
    for cluster, size in prediction.labels.value_counts().sort_index().items():
        print(f"In cluster {cluster}: {size:,}")
    if unknown := prediction.labels.isna().sum():
        print(f"With no response '{result.columns['response']}', and so no cluster: {unknown:,}")
    print(f"\nWrote {', '.join(names[:-1])} and {names[-1]} to {arguments.out}.")


def data(arguments: Namespace) -> None:
    if "check" in arguments:
        if "workbooks" in arguments:
            raise InputError("--check lists the downloaded sources only. Remove --workbooks.")
        _check_sources()
        return
    _check_out(arguments.out)
    counties.write_data(arguments.out, **given(arguments, "workbooks"))
    print(f"Wrote the county panel and the tables that describe it to {arguments.out}.")


def study(arguments: Namespace) -> None:
    from fmflcm.simulation import run_study

    _check_out(arguments.out)
    part = ("design", "errors", "n", "p", "alpha", "methods", "replicates")
    with on_scheduler(arguments):
        rows = run_study(arguments.out, **given(arguments, *part, "n_jobs"))
    cells = rows.groupby(["n", "p", "alpha", "method"])
    means = cells[["n_clusters", "ari", "c", "ic", "mse", "seconds"]].mean()
    _show(means.assign(fits=cells.size(), failed=cells["failed"].sum()))
    print(f"\nThese are means over replicates. Each fit has a row in {arguments.out}.")


def _check_sources() -> None:
    table = counties.check_sources()
    print(table[["status", "essential"]].reset_index().to_string(index=False))
    faulty = table[table["status"] != "intact"]
    for name, row in faulty.iterrows():
        print(f"\n{name} is {row['status']}. It belongs at {row['path']}.")
        print(f"Copy: {row['url']}\nPublisher: {row['page']}")
    print(f"\n{len(table) - len(faulty)} of {len(table)} sources are intact.")
    if (faulty["essential"] | (faulty["status"] == "damaged")).any():
        raise InputError("A source is damaged, or an essential one is absent. See the list above.")


def _analyse(
    model: Any, panel: "fmflcm.Panel", arguments: Namespace, metadata: dict[str, Any] | None = None
) -> None:
    refuse_impossible(model, panel, arguments)
    panel = _check_blocks(panel, arguments)
    print(panel.describe(), end="\n\n", flush=True)
    with on_scheduler(arguments):
        result = model.fit(panel, **given(arguments, "seed", "n_jobs"))
        checks = check_and_write(model, panel, result, arguments, metadata)
    print(result.summary(warnings=False), end="\n\n")
    if backtest := checks.get("backtest"):
        print(textwrap.fill(backtest.summary(), 88), end="\n\n")
    if stability := checks.get("stability"):
        print(textwrap.fill(stability.summary(), 88), end="\n\n")
    if comparison := checks.get("compare"):
        _show(comparison.table)
        print(f"The model of least BIC is: {comparison.best}.", end="\n\n")
    print(f"Wrote the results to {arguments.out}. Start with {arguments.out / 'report.html'}.")


def _check_blocks(panel: "fmflcm.Panel", arguments: Namespace) -> "fmflcm.Panel":
    """The panel, with a note if nothing would use its blocks."""
    if panel.blocks is None:
        return panel
    if given(arguments, "bootstrap", "compare", "calibrate", "stability"):
        return panel
    note = (
        "--blocks changes only the population averages, --bootstrap, --compare, --calibrate and "
        "--stability. The fit itself takes the subjects as independent."
    )
    warnings.warn(note, FMFLCMWarning, stacklevel=1)
    return replace(panel, notes=(*panel.notes, note))


@contextmanager
def on_scheduler(arguments: Namespace) -> Iterator[None]:
    """Send the block's parallel work to the Dask scheduler, if one was named."""
    if "scheduler" not in arguments:
        yield
        return
    if getattr(arguments, "n_jobs", -1) != -1:
        note = "--jobs has no effect with --scheduler, which uses all of the cluster's workers."
        warnings.warn(note, FMFLCMWarning, stacklevel=1)
        arguments.n_jobs = -1  # With 1, joblib would keep the work from the cluster.
    try:
        from fmflcm._cli.dask import connected
    except ImportError:
        raise InputError(f"--scheduler needs Dask. {install_advice('dask')}") from None
    with connected(arguments.scheduler):
        yield


def _model(arguments: Namespace, **defaults: Any) -> Any:
    """The estimator. Flags that do not go together are refused now, and not after the fit."""
    method = getattr(arguments, "method", "paper")
    if "folds" in arguments and "compare" not in arguments:
        raise InputError("--folds is for --compare. Add that, or remove --folds.")
    for name, (flag, needed) in _FOR_ONE_METHOD.items():
        if name in arguments and method != needed:
            raise InputError(f"{flag} is for --method {needed}. Use that, or remove {flag}.")
    if "shared" in arguments and "shared_by_name" in arguments:
        raise InputError("--null already shares every effect. Remove it, or remove --shared.")
    estimator = fmflcm.FMFLCM if method == "paper" else fmflcm.AdaptiveFMFLCM
    options = defaults | given(arguments, *(field.name for field in fields(estimator)))
    if "shared_by_name" in arguments:
        options["shared"] = arguments.shared_by_name
    if options.get("neighbours") == "counties":
        options["neighbours"] = counties.neighbours()
    return estimator(**options)


def _check_fit_out(arguments: Namespace) -> None:
    more = [name for flag, names in _FILES_OF_FLAGS.items() if flag in arguments for name in names]
    if getattr(arguments, "method", "paper") == "adaptive":
        more.append("rivals.csv")
    inputs = [Path(path).expanduser() for path in given(arguments, "file", "neighbours").values()]
    _check_out(arguments.out, [*_FIT_FILES, *more], inputs)


def _check_out(folder: Path, names: Sequence[str] = (), inputs: Sequence[Path] = ()) -> None:
    """Fail now, and not after the work, if `names` cannot be written into `folder`."""
    try:
        nearest = next(p for p in (folder, *folder.parents) if p.exists() or p.is_symlink())
        with scratch_folder(nearest):
            pass
    except OSError as error:
        raise InputError(
            f"Cannot write to '{folder}': {error.strerror}. Choose another --out."
        ) from None
    for path in (folder / name for name in names):
        if path.is_dir():
            raise InputError(f"'{path}' is a folder. Move it, or choose another --out.")
        if path.exists() and any(file.exists() and path.samefile(file) for file in inputs):
            raise InputError(f"The output would replace the input '{path}'. Choose another --out.")


def _show(table: pd.DataFrame) -> None:
    print(table.round(3).reset_index().to_string(index=False))
