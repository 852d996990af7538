"""How well a fit without the last times forecast them, beside the last observed value."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fmflcm._messages import counted
from fmflcm.extensions.record import Record
from fmflcm.panel import time_label
from fmflcm.tables import row_index

# Below this coverage the summary says that the 95% intervals were too narrow. It is lenient,
# because one shared shock moves all the rows of a time together.
_POOR_COVERAGE = 0.85


@dataclass(frozen=True, eq=False)
class Backtest:
    """Forecasts of a panel's last times from a fit without them, on the scale of the fit.

    Attributes
    ----------
    table : pandas.DataFrame
        For the ``"model"`` and the ``"last value"``: the ``rmse``, the ``coverage`` and mean
        ``width`` of the 95% intervals, and ``n_rows``. The last value's interval is that of a
        random walk, with the variance of the earlier changes.
    by_step : pandas.DataFrame
        The same for each ``method`` and ``step``, the number of a subject's visits ahead.
    rows : pandas.DataFrame
        Every row of the subjects who were forecast: ``subject``, ``time``, ``response`` and
        ``held_out``, and where that is true ``step``, ``forecast``, ``lower``, ``upper`` and
        ``last_value``.
    first_time : str
        The first time that was held out.
    """

    table: pd.DataFrame
    by_step: pd.DataFrame
    rows: pd.DataFrame
    first_time: str

    @classmethod
    def of(cls, record: Record) -> "Backtest | None":
        """The backtest that a record keeps, if it has one."""
        if (stored := record.tables.get("backtest")) is None:
            return None
        panel = record.panel
        rows = row_index(panel).to_frame(index=False).assign(response=panel.y)
        held_out = rows.index.isin(stored["row"])
        step = pd.Series(held_out).groupby(panel.subject_index).cumsum()
        rows = rows.assign(held_out=held_out, step=step).join(stored.set_index("row"))
        last_value, half_width = _random_walk(record, held_out)
        rows["last_value"] = last_value

        model = rows[held_out]
        # A later row that could not be scored was not seen either.
        in_use = held_out | (panel.time < panel.time[held_out].min())
        naive = rows.assign(
            forecast=last_value, lower=last_value - half_width, upper=last_value + half_width
        )
        both = pd.concat({"model": model, "last value": naive[held_out]}, names=["method"])
        return cls(
            _scores(both, ["method"]),
            _scores(both, ["method", "step"]).reset_index(),
            rows[in_use & rows["subject"].isin(model["subject"])].reset_index(drop=True),
            time_label(panel.time[held_out].min(), panel.dated),
        )

    def summary(self) -> str:
        """The scores and what they mean, in a few sentences."""
        model, naive = self.table.loc["model"], self.table.loc["last value"]
        sentences = [
            f"A fit without the times from {self.first_time} on forecast "
            f"{counted(int(model['n_rows']), 'row')} there with an RMSE of {model['rmse']:.3g}, "
            f"against {naive['rmse']:.3g} for the last observed value.",
            f"Its 95% intervals held {model['coverage']:.0%} of the responses.",
        ]
        if pd.notna(naive["coverage"]):
            sentences.append(f"Those of the last value held {naive['coverage']:.0%}.")
        if model["rmse"] > naive["rmse"]:
            sentences.append("On this panel the last observed value was the better forecast.")
        if model["coverage"] < _POOR_COVERAGE:
            sentences.append("The model's intervals were too narrow, so do not rely on them.")
        return " ".join(sentences)


def _random_walk(record: Record, held_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the held-out rows, the subject's last earlier response and 1.96 √(σ² · time since then).

    σ² is the sum of the squared earlier changes, over the time that they took.
    """
    panel = record.panel
    earlier = pd.DataFrame({"y": panel.y, "time": panel.time})
    earlier[panel.time >= panel.time[held_out].min()] = np.nan
    by_subject = earlier.groupby(panel.subject_index)
    changes, last = by_subject.diff().dropna(), by_subject.ffill()[held_out].reindex(earlier.index)
    rate = (changes["y"] ** 2).mean() / changes["time"].mean()
    half_width = ndtri(0.975) * np.sqrt(rate * (panel.time - last["time"]))
    return last["y"].to_numpy(), half_width.to_numpy()


def _scores(rows: pd.DataFrame, groups: list[str]) -> pd.DataFrame:
    # The last value has no interval if nobody had two earlier rows.
    has_interval = rows["lower"].notna()
    scored = rows.assign(
        square=(rows["response"] - rows["forecast"]) ** 2,
        inside=rows["response"]
        .between(rows["lower"], rows["upper"])
        .astype(float)
        .where(has_interval),
        width=rows["upper"] - rows["lower"],
    ).groupby(groups, sort=False)
    columns = {
        "rmse": np.sqrt(scored["square"].mean()),
        "coverage": scored["inside"].mean(),
        "width": scored["width"].mean(),
        "n_rows": scored.size(),
    }
    return pd.DataFrame(columns)
