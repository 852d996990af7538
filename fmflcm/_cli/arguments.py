"""The command line's flags. Nothing heavy is imported, so that --help is instant.

A flag that is not given is left out of the result, so the API's own default applies.
"""

import csv
import re
from argparse import (
    SUPPRESS,
    Action,
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    Namespace,
)
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from fmflcm import __version__
from fmflcm._messages import MOST_FITS, MOST_REPLICATES


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(allow_abbrev=False, argument_default=SUPPRESS, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"Error: {message}. See `{self.prog} --help`.\n")


def parse(argv: Sequence[str]) -> Namespace:
    words: list[str] = []
    for word in argv:
        # argparse would take the value in "--missing -999,-888" for a flag.
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-\.?\d", word):
            word = f"{words.pop()}={word}"
        words.append(word)
    return build_parser().parse_args(words or ["--help"])


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of the named options that the user gave."""
    return {name: getattr(arguments, name) for name in names if name in arguments}


def build_parser() -> ArgumentParser:
    parser = _Parser(
        prog="fmflcm", description="Cluster subjects by their time-varying associations."
    )
    parser.add_argument("--version", action="version", version=f"fmflcm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, *groups: Callable[[ArgumentParser], None]) -> Any:
        subparser = commands.add_parser(name, help=purpose, description=f"{purpose}.")
        is_data = name == "data"
        out = subparser.add_mutually_exclusive_group(required=True) if is_data else subparser
        out.add_argument(
            "--out", type=_path, required=not is_data, metavar="DIR", help="folder to write"
        )
        if is_data:
            out.add_argument("--check", action="store_true", help="list which sources are intact")
        for add in groups:
            add(subparser)
        return subparser

    command(
        "fit",
        "Fit a panel in a file",
        _columns,
        _layout,
        _gaps,
        _model,
        _membership,
        _row_numbers,
        _checks,
        _reading,
        _workers,
    )
    command("predict", "Apply a saved result to new subjects", _saved, _layout, _gaps, _reading)
    stroke = command(
        "stroke", "Fit the US county panel", _workbooks, _model, _membership, _checks, _workers
    )
    stroke.set_defaults(n_jobs=-1)
    command("data", "Write the US county panel", _workbooks)
    command("study", "Run or resume the simulation study", _study, _workers).set_defaults(n_jobs=-1)
    return parser


def _path(text: str) -> Path:
    if not text:
        raise ArgumentTypeError("the path is empty")
    return Path(text).expanduser()


def _names(text: str) -> list[str]:
    cells = next(csv.reader([text.replace("\n", " ")], skipinitialspace=True))
    return [cell.strip() for cell in cells if cell.strip()]


def _visits(text: str) -> list[str] | dict[str, str]:
    names = _names(text)
    parts = (name.rpartition("=") for name in names)
    timed = {visit.strip(): time for visit, equals, time in parts if equals}
    if timed and len(timed) < len(names):
        raise ArgumentTypeError("name each visit once, and give a time for all of them or for none")
    return timed or names


class _Choose(Action):
    """Gathers each COLUMN=VALUE into the values to keep, by column."""

    def __call__(self, parser: ArgumentParser, given: Namespace, text: Any, *_: Any) -> None:  # type: ignore[override]
        column, equals, value = text.partition("=")
        if not equals:
            parser.error(f"--where takes a column and a value, as in sex=F, not '{text}'")
        vars(given).setdefault(self.dest, {}).setdefault(column.strip(), []).append(value)


def _numbers(kind: type) -> Callable[[str], list[Any]]:
    def read(text: str) -> list[Any]:
        try:
            return [kind(part) for part in text.split(",")]
        except ValueError:
            what = "whole numbers" if kind is int else "numbers"
            raise ArgumentTypeError(f"give {what} with commas between, not '{text}'") from None

    return read


def _at_least(least: int, most: float = float("inf")) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise ArgumentTypeError(f"give a whole number of at least {least}, not '{text}'")
        if int(text) > most:
            raise ArgumentTypeError(f"{int(text):,} is too many. Give at most {most:,}")
        return int(text)

    return read


def _clusters(text: str) -> list[int]:
    counts: set[int] = set()
    for part in text.split(","):
        span = re.fullmatch(r"\s*(\d{1,4})\s*(?:[-–]\s*(\d{1,4})\s*)?", part)
        if not span or not 1 <= int(span[1]) <= int(span[2] or span[1]):
            raise ArgumentTypeError(f"give numbers from 1 as in 3, 1-4 or 2,3, not '{text}'")
        counts.update(range(int(span[1]), int(span[2] or span[1]) + 1))
    return sorted(counts)


_NAMES: dict[str, Any] = {"type": _names, "action": "extend", "metavar": "A,B"}
_ERRORS: dict[str, Any] = {"type": str.lower, "choices": ["independent", "correlated"]}
_FILE = "a CSV, Excel, Parquet, Stata, SPSS, SAS or R file"


def _columns(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=_path, metavar="FILE", help=_FILE)
    add = parser.add_argument_group("columns").add_argument
    add("--subject", required=True, metavar="S", help="the subjects' codes")
    add("--time", required=True, metavar="T", help="the times, as numbers or dates")
    add("--dated", action=BooleanOptionalAction, help="whether times such as 201812 are dates")
    add("--response", required=True, metavar="Y", help="the column to explain")
    covariates = 'the columns that may explain it, or "" for none (default: all others)'
    add("--covariates", **_NAMES, help=covariates)
    add("--categorical", **_NAMES, help="covariates to turn into indicators")
    add("--weights", metavar="W", help="a positive weight for each subject")
    add("--log-response", action="store_true", help="take the natural log of the response")
    add("--power", type=float, metavar="X", help="or take its Box-Cox or Yeo-Johnson power")


def _saved(parser: ArgumentParser) -> None:
    parser.add_argument("result", type=_path, metavar="RESULT", help="result.fmflcm, or its folder")
    parser.add_argument("file", type=_path, metavar="FILE", help=_FILE)


def _gaps(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("missing values").add_argument
    add("--missing", **_NAMES, help="more codes for a missing value, such as -999")
    add("--impute", action="store_true", help="fill missing covariates from the nearest rows")
    add("--drop-incomplete", action="store_true", help="leave out the rows that lack a covariate")


def _layout(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the table's layout").add_argument
    add("--wide", action="store_true", help="a column for each time, such as 2010 or bmi_w1")
    add("--series", metavar="COLUMN", help="wide: the column that names each row's variable")
    add("--where", action=_Choose, metavar="COLUMN=VALUE", help="keep only such rows; may repeat")
    visits = "named visits in order, or with their times as in A=0,B=6"
    add("--time-order", type=_visits, metavar="A,B,C", help=visits)
    add("--average-repeats", action="store_true", help="merge rows of one subject and time")


def _model(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    clusters = "3, or 1-4 or 2,3 for BIC to choose from (default: 1-4; the paper's stroke: 2)"
    add("--clusters", dest="n_clusters", type=_clusters, metavar="K", help=clusters)
    method = "the paper's estimator (default), or one that finds which effects vary and differ"
    add("--method", type=str.lower, choices=["paper", "adaptive"], help=method)
    add(
        "--penalty",
        type=str.lower,
        choices=["fgs-net", "fs-net", "fs"],
        help="paper: the penalty (default: fgs-net)",
    )
    add("--errors", **_ERRORS, help="paper: within a subject (default: independent)")
    add("--null", dest="shared", action="store_true", help="clusters share their coefficients")
    add("--keep", **_NAMES, help="covariates that are never selected out")
    add("--constant", **_NAMES, help="adaptive: covariates whose effect may not change in time")
    shared = "adaptive: covariates whose effect may not differ between clusters"
    add("--shared", dest="shared_by_name", **_NAMES, help=shared)
    rivals = "adaptive: do not try simpler explanations, such as own slopes, against clusters"
    add("--no-rivals", dest="rivals", action="store_false", help=rivals)
    add("--between", action="store_true", help="add each subject's mean of each covariate")
    add("--no-intercept", dest="intercept", action="store_false", help="fit no intercept curve")
    add("--lam", type=_numbers(float), metavar="X", help="paper: fix lambda; 0 means no penalty")
    add("--rho", type=_numbers(float), metavar="X,Y", help="paper: shares of SCAD to try")
    add("--smoothness", type=_numbers(float), metavar="X,Y", help="paper: r values to try")
    starts = "random starts for each K (default: 5, or 50 for stroke; adaptive: 2)"
    add("--starts", dest="n_starts", type=_at_least(1, MOST_FITS), metavar="N", help=starts)
    add("--min-share", type=float, metavar="X", help="the least cluster share (default: 0.05)")
    add("--max-iter", type=_at_least(1), metavar="N", help="the most EM steps (default: 300)")
    add("--seed", type=_at_least(0), metavar="N", help="seeds all that is random (default: 0)")


def _membership(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("membership and space").add_argument
    add("--membership", **_NAMES, help="columns that explain who is in which cluster")
    add("--switching", action="store_true", help="let each subject move once to another cluster")
    pairs = "a table of pairs, a matrix, a GAL, GWT or Census adjacency file, or counties"
    add("--neighbours", metavar="FILE", help=pairs)
    add("--spatial", **_NAMES, help="what neighbours share: errors, membership, or both")


def _row_numbers(parser: ArgumentParser) -> None:
    rows = "whether --neighbours counts the subjects in the order of FILE, and does not name them"
    parser.add_argument("--row-numbers", action=BooleanOptionalAction, help=rows)


def _checks(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("uncertainty").add_argument
    bands = "add 95%% bands from B replicates"
    add("--bootstrap", type=_at_least(2, MOST_REPLICATES), metavar="B", help=bands)
    add("--compare", action="store_true", help="compare the one-cluster, null and full models")
    add("--stability", action="store_true", help="refit from other starts and in subsamples")
    test = "adaptive: test for differing associations against B null panels"
    add("--calibrate", type=_at_least(1, MOST_FITS), metavar="B", help=test)
    last = "refit without the last N times and forecast them (default: a fifth of the rows)"
    add("--backtest", type=_at_least(1), nargs="?", const=None, metavar="N", help=last)
    add("--blocks", metavar="COLUMN", help="groups of dependent subjects (for stroke: state)")
    add("--folds", type=_at_least(0), metavar="N", help="for --compare; 0 for none (default: 5)")


def _reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("ambiguous files").add_argument
    add("--sheet", metavar="NAME", help="the Excel sheet, R data frame, or file in a zip")
    add("--header", type=_at_least(1), metavar="N", help="the line of the column names, from 1")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--separator", metavar="CHAR", help="the character between cells, or tab")
    add("--decimal", metavar="MARK", help="the decimal mark, '.' or ','")
    add("--day-first", action=BooleanOptionalAction, help="whether 01/02/2010 is 1 February")
    add("--text", **_NAMES, help="columns not to read as numbers or dates")


def _workers(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("parallel work").add_argument
    jobs = "worker processes, or -1 for all cores (default: 1 for fit, otherwise all)"
    add("--jobs", dest="n_jobs", type=int, metavar="N", help=jobs)
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")


def _workbooks(parser: ArgumentParser) -> None:
    parser.add_argument("--workbooks", type=_path, metavar="DIR", help="AHRQ's yearly workbooks")


def _study(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the part to run").add_argument
    add("--design", type=str.lower, choices=["authors", "printed"], help="default: authors")
    add("--errors", **_ERRORS, help="the fitted error model (default: independent)")
    add("--n", type=_numbers(int), metavar="N,M", help="subjects (default: 180,300)")
    add("--p", type=_numbers(int), metavar="N,M", help="covariates (default: 10, n/6, n/2, 4n/3)")
    add("--alpha", type=_numbers(float), metavar="X,Y", help="collinearity (default: 0.4,0.8)")
    methods = "default: RP,VS-RP,LI-MIX,FS,FS-Net,FGS-Net; also Bayes, Oracle and Single-start"
    add("--methods", **_NAMES, help=methods)
    replicates = "for each scenario (default: 100)"
    add("--replicates", type=_at_least(1, MOST_FITS), metavar="N", help=replicates)
