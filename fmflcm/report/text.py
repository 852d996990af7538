"""Numbers and tables as text."""

import numpy as np
import pandas as pd

from fmflcm.panel import Panel, time_label
from fmflcm.summary import cell

#: The level of every test of which the summary and the report speak.
LEVEL = 0.05


def with_interval(estimate: float, lower: float, upper: float) -> tuple[str, str]:
    """An estimate and its interval as text, to the second digit of the interval's width."""
    width = upper - lower
    if np.isnan(width):
        return cell(estimate), "-"
    decimals = 1 - int(np.floor(np.log10(width))) if 0 < width < np.inf else np.inf
    form = f"z,.{max(decimals, 0)}f" if -6 < decimals < 7 else ".3g"
    return f"{estimate:{form}}", f"{lower:{form}} to {upper:{form}}"


def interval_columns(rows: pd.DataFrame, heading: str) -> pd.DataFrame:
    """The ``estimate``, ``lower`` and ``upper`` of `rows` as two columns of text."""
    cells = [with_interval(*row) for row in rows[["estimate", "lower", "upper"]].to_numpy()]
    return pd.DataFrame(cells, rows.index, [heading, "95% interval"])


def time_text(time: float, panel: Panel) -> str:
    """A time, rounded to about a thousandth of the period."""
    decimals = max(3 - int(np.log10(np.ptp(panel.time))), 0)
    return time_label(round(time, decimals), panel.dated)


def joined(words: list[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
