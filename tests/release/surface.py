"""All that a user's program can depend on, as a set of lines that a later release must keep.

`python surface.py FILE`, run under each release, wrote its stored list. Never remake those files.
"""

import argparse
import dataclasses
import inspect
import json
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from unittest import mock

import pandas as pd

import fmflcm
from fmflcm._cli import main
from fmflcm.simulation import simulate, simulate_membership


def arguments(name, function):
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        default = "" if argument.default is argument.empty else f"={argument.default!r}"
        yield f"{name}({argument.name}{default})"
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            yield f"{name}({argument.name}) at {place}"


def names():
    for module in map(import_module, ["fmflcm", "fmflcm.counties", "fmflcm.simulation"]):
        for name in module.__all__:
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            yield name
            if inspect.isclass(value) and issubclass(value, Exception):
                yield from (f"{name} is a {base.__name__}" for base in value.__mro__)
                continue
            if inspect.isfunction(value) or dataclasses.is_dataclass(value):
                yield from (line for line in arguments(name, value) if "(_" not in line)
            for member in dir(value) if inspect.isclass(value) else ():
                if not member.startswith("_"):
                    yield f"{name}.{member}"
                    if callable(method := getattr(value, member)):
                        yield from arguments(f"{name}.{member}", method)


def flags():
    class Built(Exception):
        pass

    def capture(parser, *_):
        raise Built(parser)

    try:
        with mock.patch.object(argparse.ArgumentParser, "parse_args", capture):
            main(["fit"])
    except Built as built:
        commands = built.args[0]._subparsers._group_actions[0].choices
    for command, parser in commands.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.metavar]:
                yield f"fmflcm {command} {flag}"
                yield from (f"fmflcm {command} {flag} {choice}" for choice in action.choices or ())
        yield from (f"fmflcm {command} has {k}={v}" for k, v in parser._defaults.items())


def keys(name, entries):
    for key, value in entries.items():
        yield f"{name}.{key}"
        if isinstance(value, dict) and key != "importance":
            yield from keys(f"{name}.{key}", value)


def files(out):
    for path in Path(out).iterdir():
        yield path.name
        if path.suffix == ".csv":
            yield from (f"{path.name} has {column}" for column in pd.read_csv(path))
    yield from keys("summary.json", json.loads(Path(out, "summary.json").read_text("utf-8")))


def outputs(folder):
    data, out = str(folder / "panel.csv"), str(folder / "out")
    simulate(40, 6, n_times=4, proportions=(1, 1)).frame.to_csv(data, index=False)
    roles = "--subject subject --time time --response y --errors correlated --clusters 2"
    checks = "--rho 0.95 --smoothness 0.003 --starts 2 --bootstrap 5 --compare --folds 2"
    study = "--n 60 --p 6 --alpha 0.4 --methods FGS-Net,Bayes --replicates 1 --jobs 1"
    assert main(["fit", data, *roles.split(), *checks.split(), "--out", out]) == 0
    assert main(["predict", out, data, "--out", out]) == 0
    assert main(["study", *study.split(), "--out", out]) == 0
    yield from files(out)

    result = fmflcm.Result.load(Path(out, "result.fmflcm"))
    panel = fmflcm.Panel.from_frame(pd.read_csv(data, dtype={"subject": str}), **result.columns)
    stability = fmflcm.stability(result, n_starts=2, n_subsamples=2, panel=panel)
    tables = {"starts": stability.starts, "subsamples": stability.subsamples}
    for name, table in (tables | {"coefficients": result.coefficients()}).items():
        yield from (f"{name} has {column}" for column in table)


def adaptive_outputs(folder):
    """The files of the options that release 0.2.0 added."""
    data, pairs = str(folder / "moving.csv"), str(folder / "pairs.csv")
    frame = simulate_membership("trajectories", 60, 6, moving=0.3, n_times=4).frame
    frame.to_csv(data, index=False)
    pd.DataFrame({"subject": range(1, 60), "neighbour": range(2, 61)}).to_csv(pairs, index=False)
    roles = "--subject subject --time time --response y --method adaptive --clusters 2 --starts 1"
    runs = {
        "switching": ["--switching", "--membership", "Z"],
        "spatial": ["--spatial", "errors,membership", "--neighbours", pairs],
        "checked": ["--between", "--calibrate", "1", "--stability"],
    }
    for name, options in runs.items():
        out = str(folder / name)
        assert main(["fit", data, *roles.split(), *options, "--out", out]) == 0
        assert main(["predict", out, data, "--out", out]) == 0
        yield from (f"{name}: {line}" for line in files(out))


def rival_outputs(folder):
    """The files of the options that release 0.3.0 added."""
    data, out = str(folder / "slopes.csv"), str(folder / "rivals")
    frame = simulate(40, 6, n_times=6).frame[["subject", "time", "y", "X1"]]
    frame["y"] += frame["subject"] * frame["X1"]
    frame.to_csv(data, index=False)
    roles = "--subject subject --time time --response y --method adaptive --clusters 1"
    assert main(["fit", data, *roles.split(), "--power", "1", "--backtest", "--out", out]) == 0
    assert main(["predict", out, data, "--out", out]) == 0
    yield from (f"rivals: {line}" for line in files(out))


def surface(folder):
    written = (outputs, adaptive_outputs, rival_outputs)
    return {*names(), *flags(), *(line for lines in written for line in lines(Path(folder)))}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        Path(sys.argv[1]).write_text("\n".join(sorted(surface(scratch))) + "\n", encoding="utf-8")
