"""A chart as plain data, which Matplotlib can draw for a notebook and `svg` for the report."""

import re
import textwrap
from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True, eq=False)
class Mark:
    """`pieces` holds arrays (m, 2) of points. `size` is a line's width or a dot's, in points.

    A mark with a `label` is in the legend. A guide is a level or a diagonal that helps the eye.
    """

    kind: Literal["line", "dots", "ring", "area", "guide"]
    pieces: list[np.ndarray]
    colour: str
    label: str = ""
    size: float = 1.8
    opacity: float = 1.0
    dashes: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Chart:
    """One pair of axes. Dates are days since 1970. The y axis takes in the marks and `y_reach`."""

    marks: list[Mark]
    x_label: str
    y_label: str
    title: str = ""
    x_kind: Literal["number", "whole", "date"] = "number"
    y_reach: tuple[float, ...] = ()
    y_ticks: dict[float, str] | None = None


def legend(charts: list[Chart]) -> list[Mark]:
    """A mark for each label, with the clusters first."""
    keys = {mark.label: mark for chart in charts for mark in chart.marks if mark.label}
    return sorted(keys.values(), key=lambda mark: not mark.label.startswith("Cluster"))


def wrapped(text: str, width: int) -> list[str]:
    """Lines of at most `width`, broken at a space or else after an underscore."""
    lines = textwrap.wrap(text, width, break_long_words=False)
    piece = rf".{{1,{width}}}$|.{{1,{width - 1}}}_|.{{{width}}}"
    return [part for line in lines for part in re.findall(piece, line)]
