"""A chart as SVG for the report. Matplotlib would take longer than a small fit does."""

import re
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import pandas as pd

from fmflcm.drawing.marks import Chart, Mark, wrapped

_WIDTH, _PLOT_HEIGHT, _LINE, _LETTER = 360, 180, 15, 8
_MOST_TICKS, _YEAR = 6, 365.2425
# The letters that fit along the narrowest x axis.
_LETTERS_ACROSS = 34
_DATE_STEPS = [
    *[(hours / 24, f"{hours}h", "%d %b %H:%M") for hours in (1, 3, 6, 12)],
    *[(days, f"{days}D", "%d %b %Y") for days in (1, 2, 4, 7, 14)],
    *[(30.4 * months, f"{months}MS", "%b %Y") for months in (1, 2, 3, 6)],
]
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def picture(chart: Chart) -> str:
    points = np.concatenate([np.zeros((0, 2)), *(p for mark in chart.marks for p in mark.pieces)])
    x_ends, y_ends = _ends(points[:, 0]), _ends(np.r_[points[:, 1], chart.y_reach])
    y_ticks = chart.y_ticks or _ticks(*y_ends, "number")
    title, below = wrapped(chart.title, 34), wrapped(chart.x_label, 34)
    beside = wrapped(chart.y_label, 28)
    left = 16 + _LINE * len(beside) + _LETTER * max(map(len, y_ticks.values()), default=0)
    top, right = 10 + _LINE * len(title), _WIDTH - 18
    bottom, middle = top + _PLOT_HEIGHT, (left + right) / 2
    scale = np.array([(right - left) / np.ptp(x_ends), -_PLOT_HEIGHT / np.ptp(y_ends)])

    def place(points: Any) -> np.ndarray:
        return (np.asarray(points) - [x_ends[0], y_ends[0]]) * scale + [left, bottom]

    box = f"0 0 {_WIDTH} {bottom + 28 + _LINE * len(below)}"
    style = "font:12.5px system-ui,sans-serif;text-anchor:middle;background:white"
    root = Element("svg", xmlns="http://www.w3.org/2000/svg", viewBox=box, style=style)
    for mark in chart.marks:
        _add(root, mark, [place(p[np.isfinite(p).all(axis=1)]) for p in mark.pieces])
    frame = f"M{left} {top}V{bottom}H{right}"
    for value, label in _ticks(*x_ends, chart.x_kind).items():
        x = place([value, 0])[0]
        frame += f"M{x:.1f} {bottom}v4"
        _write(root, [label], x, bottom + 17)
    for value, label in y_ticks.items():
        y = place([0, value])[1]
        frame += f"M{left} {y:.1f}h-4"
        _write(root, [label], left - 7, y + 4, style="text-anchor:end")
    SubElement(root, "path", d=frame, fill="none", stroke="#444")
    _write(root, title, min(middle, 200), _LINE, style="font-weight:600")
    _write(root, below, middle, bottom + 35)
    _write(root, beside, -(top + bottom) / 2, _LINE, transform="rotate(-90)")
    return tostring(root, encoding="unicode")


def key(mark: Mark) -> str:
    """A sample of a mark, for a legend."""
    root = Element("svg", xmlns="http://www.w3.org/2000/svg", viewBox="0 0 28 18")
    shapes = {"line": [[1, 9], [27, 9]], "area": [[4, 3], [24, 3], [24, 15], [4, 15]]}
    _add(root, mark, [np.array(shapes.get(mark.kind, [[14, 9]]))])
    return tostring(root, encoding="unicode")


def _add(root: Element, mark: Mark, pieces: list[np.ndarray]) -> None:
    paint = f"fill:none;stroke:{mark.colour};stroke-opacity:{mark.opacity:.2f};stroke-width:"
    if mark.kind == "area":
        paint = f"fill:{mark.colour};fill-opacity:{mark.opacity}"
    elif mark.kind == "ring":
        paint += "1"
    elif mark.kind == "dots":
        paint += f"{1.2 * mark.size:g};stroke-linecap:round"
    else:
        dashes = " ".join(f"{length * mark.size:g}" for length in mark.dashes) or "none"
        paint += f"{1.1 * mark.size:g};stroke-linejoin:round;stroke-dasharray:{dashes}"
    group = SubElement(root, "g", style=paint)
    for piece in pieces:
        pairs = [(f"{x:.1f}", f"{y:.1f}") for x, y in piece.tolist()]
        if mark.kind == "ring":
            for x, y in pairs:
                SubElement(group, "circle", cx=x, cy=y, r=f"{0.55 * mark.size:g}")
        elif mark.kind == "dots":
            SubElement(group, "path", d="".join(f"M{x} {y}h0" for x, y in dict.fromkeys(pairs)))
        else:
            SubElement(group, "polyline", points=" ".join(map(",".join, pairs)))


def _write(root: Element, lines: list[str], x: float, y: float, **more: str) -> None:
    for number, line in enumerate(lines):
        text = SubElement(root, "text", more, x=f"{x:.1f}", y=f"{y + _LINE * number:.1f}")
        text.text = _NOT_IN_XML.sub(" ", line)


def _ends(values: np.ndarray) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0, 0)
    size = max(abs(low), abs(high))
    margin = 0.05 * (high - low if high - low > 1e-12 * size else size or 1)
    return low - margin, high + margin


def _ticks(low: float, high: float, kind: str) -> dict[float, str]:
    """Round values from `low` to `high`, with their labels."""
    if kind == "date":
        for days, frequency, form in _DATE_STEPS:
            label_length = len(pd.Timestamp(0).strftime(form))
            if (high - low) / days <= _LETTERS_ACROSS / label_length:
                first, last = (pd.Timestamp(round(end * 86400), unit="s") for end in (low, high))
                dates = pd.date_range(first.ceil("h" if days < 1 else "D"), last, freq=frequency)
                return {date.timestamp() / 86400: date.strftime(form) for date in dates}
        years = _ticks(1970 + low / _YEAR, 1970 + high / _YEAR, "whole")
        return {(year - 1970) * _YEAR: label for year, label in years.items()}
    least = max((high - low) / _MOST_TICKS, kind == "whole")
    steps = 10.0 ** np.floor(np.log10(least)) * np.array([1, 2, 5, 10])
    step = steps[steps >= least][0]
    values = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1) + 0.0
    return {value: f"{value:.12g}".replace("-", "−", int(value < 0)) for value in values}
