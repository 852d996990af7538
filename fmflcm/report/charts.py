"""What each figure of a fit shows."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fmflcm._messages import InputError, counted, option
from fmflcm.bootstrap import Bands
from fmflcm.drawing.marks import Chart, Mark
from fmflcm.drawing.style import cluster_colour
from fmflcm.extensions.effects import whole_between
from fmflcm.extensions.extended_tables import ExtendedTables
from fmflcm.extensions.forecasts.backtest_scores import Backtest
from fmflcm.extensions.validation.worst_fits import residual_sds
from fmflcm.fitted import lag_correlation
from fmflcm.io.times import encode_times
from fmflcm.panel import INTERCEPT, Panel, decode_times
from fmflcm.report.average_notes import by_time_with_fit
from fmflcm.report.average_tables import MOST_VISITS, courses
from fmflcm.report.finding import periods

MOST_TRAJECTORIES = 100
_MOST_POINTS, _MOST_LAGS, _MOST_STAGES, _MOST_RINGS = 4000, 10, 12, 25
_MOST_FORECAST = 4
#: A correlation is drawn only if this many subjects have rows so far apart, or a whole cluster has.
LEAST_SUBJECTS = 10
#: An interval this many times as wide as the median one would squash the others.
TOO_WIDE = 5
_DASHES = ((), (4, 1.5), (6, 1.5, 1, 1.5), (2, 1))
_DARK, _GREY = "#222222", "#808080"


def averages_by_time(result: ExtendedTables, most: int) -> list[Chart]:
    """A chart for each of the first `most` averages by time, with the fit's curve beside it."""
    panel, charts = result._record.panel, []
    for name, comparison, rows in courses(result, by_time_with_fit(result._record))[:most]:
        widths = rows["upper"] - rows["lower"]
        is_wide = widths > TOO_WIDE * widths.dropna().median()
        bounded = rows.assign(lower=rows["lower"].mask(is_wide))
        bands = _stretches(bounded, ["lower", "upper"])
        if len(rows) <= MOST_VISITS:
            bars = [np.array([[t, low], [t, high]]) for band in bands for t, low, high in band]
            marks = [
                Mark("line", bars, _DARK, "95% interval", 4, 0.25),
                Mark("dots", _stretches(rows[~is_wide], ["estimate"]), _DARK, "Average", 5),
            ]
            if is_wide.any():
                points = _stretches(rows[is_wide], ["estimate"])
                marks.append(Mark("ring", points, _DARK, "Interval too wide to draw", 5))
        else:
            marks = [
                Mark("area", [_between(*b.T) for b in bands], _DARK, "95% interval", opacity=0.18),
                Mark("line", _stretches(rows, ["estimate"]), _DARK, "Average"),
            ]
        fit = Mark("line", _stretches(rows, ["fit"]), _GREY, "The fit's curve", dashes=_DASHES[1])
        marks = [_guide(rows["time"].to_numpy(), 0), fit, *marks]
        label = f"Difference in {panel.response_label} per unit"
        charts.append(_in_time(panel, marks, label, f"{name}, {comparison} subjects"))
    return charts


def leading_effects(
    result: ExtendedTables, most: int, bands: Bands | bool | None, titles: dict[str, str]
) -> list[Chart]:
    """The curves of x and mean(x) can swing apart and cancel, so mean(x) is drawn as their sum,
    the whole effect between subjects, next to the effect within them."""
    sources = result._estimate.mean_sources
    names = list(result.effects["covariate"][:most]) or [INTERCEPT]
    order = [sources.get(name, name) for name in names]
    names.sort(key=lambda name: (order.index(sources.get(name, name)), name in sources))
    headings: dict[str, str] = {}
    sums = []
    for mean, name in sources.items():
        if mean in result.selected:
            headings |= {name: f"{name}, within subjects", mean: f"{name}, between subjects"}
            sums += [mean] * (name in result.selected)
    if isinstance(bands, Bands):  # The bootstrap has no band for a sum.
        bands = replace(bands, table=bands.table[~bands.table["covariate"].isin(sums)])
    return coefficients(
        type(result)(whole_between(result._record)), names, bands, headings | titles
    )


def coefficients(
    result: ExtendedTables,
    names: str | Iterable[str],
    bands: Bands | bool | None,
    titles: dict[str, str],
) -> list[Chart]:
    """A chart for each of `names`. A shared effect has one curve, with its widest band."""
    panel = result._record.panel
    fine = decode_times(np.linspace(panel.time.min(), panel.time.max(), 101), panel.dated)
    curves = result.coefficients(fine, names)
    shared = set(result._estimate.selected) - set(result._record.differing)
    charts = []
    for name, curve in curves.groupby("covariate", sort=False):
        banded = curve[["cluster", "time"]] if bands is False else curve.dropna(axis=1, how="all")
        if isinstance(bands, Bands) and name in set(bands.table["covariate"]):
            banded = bands.table[bands.table["covariate"] == name]
        clusters = {k: _look(k) for k in range(1, result.n_clusters + 1)}
        if name in shared and len(clusters) > 1:
            widths = (banded["upper"] - banded["lower"]) if "lower" in banded else banded["cluster"]
            widest = widths.groupby(banded["cluster"]).mean().idxmax()
            clusters = {widest: Mark("line", [], _DARK, "All clusters")}
        marks = []
        for k, look in clusters.items():
            band = banded[banded["cluster"] == k]
            marks += _curve(curve[curve["cluster"] == k], band, look, panel)
        title, label = name, f"Difference in {panel.response_label} per unit"
        if name == INTERCEPT:
            title = "Intercept" + ": every covariate at zero" * bool(result.selected)
            label = f"Mean {panel.response_label}"
        else:
            marks.insert(0, _guide(panel.time, 0))
        charts.append(_in_time(panel, marks, label, titles.get(name, title)))
    return charts


def trajectories(result: ExtendedTables) -> list[Chart]:
    """A chart for each cluster. A subject who moves has its rows in two of them."""
    record, panel = result._record, result._record.panel
    columns = {"subject": panel.subject_index, "time": panel.time, "y": panel.y}
    rows = pd.DataFrame(columns | {"fitted": record.fitted})
    charts = []
    for k, members in rows.groupby(record.row_labels + 1):
        levels = members.groupby("subject")["y"].mean()
        shown = members[members["subject"].isin(_evenly_spaced(levels, MOST_TRAJECTORIES))]
        starts = np.flatnonzero(np.diff(shown["subject"])) + 1
        lines = np.split(shown[["time", "y"]].to_numpy(), starts)
        means = members.groupby(periods(members["time"].to_numpy(), len(levels))).mean()
        rings = means[["time", "y"]].to_numpy()[:: 1 + len(means) // _MOST_RINGS]
        opacity = float(np.clip(3 / np.sqrt(len(lines)), 0.3, 0.8))
        observed = Mark("line", lines, cluster_colour(k), size=0.7, opacity=opacity)
        marks = [
            observed,
            replace(observed, kind="dots", pieces=[p for p in lines if len(p) == 1], size=3),
            Mark("line", [means[["time", "fitted"]].to_numpy()], _DARK, "Fitted mean", 2),
            Mark("ring", [rings], _DARK, "Observed mean", 4),
        ]
        some = f"{len(lines)} of " * (len(lines) < len(levels))
        title = f"Cluster {k}: {some}{counted(len(levels), 'subject')}"
        charts.append(_in_time(panel, marks, panel.response_label, title))
    drawn = np.concatenate([p[:, 1] for c in charts for mark in c.marks for p in mark.pieces])
    return [replace(chart, y_reach=(drawn.min(), drawn.max())) for chart in charts]


def own_slopes(result: ExtendedTables) -> list[Chart]:
    """A histogram of the subjects' places on the line that joins the clusters, if there is one,
    and one of their slopes for each covariate that it does not cover."""
    record, table, charts = result._record, result.own_slopes, []
    if (places := record.tables.get("places")) is not None:
        centres = enumerate(record.facts["rivals"]["centres"], 1)
        marks = _histogram(places["place"], [(centre, _look(k)) for k, centre in centres])
        charts.append(Chart(marks, "Place on the line that joins the clusters", "Subjects"))
    effects = result.effects.set_index("covariate")
    for name, column in [] if table is None else table.dropna(axis=1, how="all").items():
        looks = {1: Mark("line", [], _DARK, "Mean slope")}
        if effects["differs"][name]:
            if places is not None:
                continue
            looks = {k: _look(k) for k in range(1, result.n_clusters + 1)}
        lines = [(effects[f"effect_{k}"][name], look) for k, look in looks.items()]
        marks = _histogram(column, lines)
        charts.append(Chart(marks, "A subject's own slope", "Subjects", str(name)))
    return charts


def _histogram(values: pd.Series, lines: list[tuple[float, Mark]]) -> list[Mark]:
    """With upright `lines`. Colouring it by cluster would make any heap look split."""
    values = values.dropna()
    n_bins = int(np.clip(np.sqrt(2 * len(values)), 5, 40))
    # A few extreme values would squash the rest.
    counts, edges = np.histogram(values, n_bins, tuple(values.quantile([0.005, 0.995])))
    outline = _between(edges.repeat(2)[1:-1], np.zeros(2 * n_bins), counts.repeat(2))
    upright = [replace(look, pieces=[np.array([[x, 0], [x, counts.max()]])]) for x, look in lines]
    return [Mark("area", [outline], _GREY, opacity=0.45), *upright]


def forecasts(result: ExtendedTables, backtest: Backtest) -> list[Chart]:
    """A chart for each of a few subjects, evenly spaced from well to badly forecast."""
    panel = result._record.panel
    rows = backtest.rows.assign(time=encode_times(backtest.rows["time"], panel.dated))
    squares = ((rows["response"] - rows["forecast"]) ** 2).groupby(rows["subject"], sort=False)
    charts, colour = [], cluster_colour(1)
    for subject in _evenly_spaced(squares.mean(), _MOST_FORECAST):
        record = rows[rows["subject"] == subject]
        seen, ahead = record[~record["held_out"]], record[record["held_out"]]
        line = [ahead[["time", "forecast"]].to_numpy()]
        spans = [np.array([[r.time, r.lower], [r.time, r.upper]]) for r in ahead.itertuples()]
        marks = [
            Mark("line", spans, colour, "95% interval", 3, 0.3),
            Mark("line", line, colour, "Forecast"),
            Mark("dots", line, colour, size=4),
            Mark("dots", [seen[["time", "response"]].to_numpy()], _DARK, "Seen", 4),
            Mark("ring", [ahead[["time", "response"]].to_numpy()], _DARK, "Held out", 5),
        ]
        charts.append(_in_time(panel, marks, panel.response_label, f"Subject {subject}"))
    return charts


def flows(result: ExtendedTables) -> list[Chart]:
    """A bar of the clusters' sizes at each of a few times, and ribbons from each to the next."""
    record, panel, k = result._record, result._record.panel, result.n_clusters
    if record.row_posterior is None:
        raise InputError(f"Only a fit with {option('switching', 'True')} has flows to plot.")
    times = np.unique(panel.time)
    if len(times) > _MOST_STAGES:
        times = np.linspace(times[0], times[-1], 8)
    # A subject counts under its latest label or, before it is first seen, under its first.
    first = np.searchsorted(panel.subject_index, np.arange(panel.n_subjects))
    seen = [np.bincount(panel.subject_index, panel.time <= time).astype(int) for time in times]
    labels = [record.row_labels[first + np.maximum(count - 1, 0)] for count in seen]
    half, share = np.diff(times).min() / 10, np.linspace(0, 1, 15)
    bend = share**2 * (3 - 2 * share)
    # Each cluster has a lane of its own, with the first on top.
    sizes = np.array([np.bincount(stage, minlength=k) for stage in labels])
    lanes = sizes.max(axis=0) + panel.n_subjects / (2 * k)
    floors = lanes.sum() - lanes.cumsum()
    ribbons, bars = [], []
    for i in range(len(times) - 1):
        counts = np.bincount(labels[i] * k + labels[i + 1], minlength=k * k).reshape(k, k)
        left = (floors + sizes[i])[:, None] - counts.cumsum(axis=1)
        right = floors + sizes[i + 1] - counts.cumsum(axis=0)
        x = times[i] + half + share * (times[i + 1] - times[i] - 2 * half)
        for a, b in np.argwhere(counts):
            low = left[a, b] + bend * (right[a, b] - left[a, b])
            shape, opacity = _between(x, low, low + counts[a, b]), 0.2 if a == b else 0.8
            ribbons.append(Mark("area", [shape], cluster_colour(a + 1), opacity=opacity))
    ticks: dict[float, str] = {}
    for a, floor in enumerate(floors):
        boxes = [
            _between(np.array([t - half, t + half]), np.full(2, floor), np.full(2, floor + size))
            for t, size in zip(times, sizes[:, a], strict=True)
        ]
        bars.append(Mark("area", boxes, cluster_colour(a + 1), f"Cluster {a + 1}"))
        ticks |= {floor + size: f"{size:,}" for size in (0, sizes[:, a].max())}
    return [replace(_in_time(panel, ribbons + bars, "Subjects in the cluster"), y_ticks=ticks)]


def tuning(result: ExtendedTables) -> list[Chart]:
    table = result.tuning
    best, chosen = table[table["best_for_k"]], table[table["chosen"]]
    criteria = {"bic": "BIC" if result._options.adaptive else "Subject-level BIC"}
    if best["composite_log_likelihood"].notna().all():
        criteria = {"bic": "Composite BIC (the paper's)", "subject_bic": "Subject-level BIC"}
    marks = []
    for (name, label), colour, dashes in zip(
        criteria.items(), (_DARK, _GREY), _DASHES, strict=False
    ):
        points = [best[["n_clusters", name]].to_numpy()]
        marks += [Mark("line", points, colour, label, dashes=dashes)]
        marks += [Mark("dots", points, colour, size=6)]
    marks.append(Mark("ring", [chosen[["n_clusters", "bic"]].to_numpy()], _DARK, "Chosen", 13))
    return [Chart(marks, "Number of clusters, K", "BIC (lower is better)", x_kind="whole")]


def residuals(result: ExtendedTables) -> list[Chart]:
    record = result._record
    fitted, errors, subjects = record.fitted, record.unexplained, record.panel.subject_index
    scatter, normal, decay = [], [], []
    for k in np.unique(record.row_labels) + 1:
        inside = record.row_labels + 1 == k
        # Thinned evenly in order of size, with both extremes kept.
        ranks = (
            np.linspace(0, inside.sum() - 1, min(inside.sum(), _MOST_POINTS)).round().astype(int)
        )
        shown = np.flatnonzero(inside)[np.argsort(errors[inside])[ranks]]
        dots = Mark("dots", [np.c_[fitted[shown], errors[shown]]], cluster_colour(k), "", 2, 0.55)
        scaled = errors[shown] / (residual_sds(record)[k] or 1)
        scatter.append(dots)
        normal.append(replace(dots, pieces=[np.c_[ndtri((ranks + 0.5) / inside.sum()), scaled]]))
        longest = pd.Series(subjects[inside]).value_counts().head(LEAST_SUBJECTS)
        lags = np.arange(1, min(_MOST_LAGS + 1, longest.min()))
        points = [
            np.c_[lags, [lag_correlation(subjects[inside], errors[inside], lag) for lag in lags]]
        ]
        decay += [replace(_look(k), pieces=points), Mark("dots", points, dots.colour, size=4)]
    quantiles = np.concatenate([mark.pieces[0][:, 0] for mark in normal])
    lags = np.concatenate([[1], *(mark.pieces[0][:, 0] for mark in decay)])
    label = "Residual" if record.own_slope_part is None else "Residual, less own slopes"
    return [
        Chart(scatter, "Fitted value", label),
        Chart([_guide(quantiles, 1), *normal], "Normal quantile", "Residual (SDs)"),
        # A scale that always reaches 1 keeps small correlations looking small.
        Chart([_guide(lags, 0), *decay], "Lag (observations)", "Correlation", "", "whole", (0, 1)),
    ]


def _curve(curve: pd.DataFrame, banded: pd.DataFrame, look: Mark, panel: Panel) -> list[Mark]:
    """A band, if there is one, and the curve that it belongs to."""
    curve, banded = (t.assign(time=encode_times(t["time"], panel.dated)) for t in (curve, banded))
    estimate = _stretches(curve, ["estimate"])
    marks = [replace(look, pieces=estimate)]
    if "lower" not in banded:
        return marks
    if "refit" in banded:
        marks = [
            replace(look, pieces=_stretches(banded, ["refit"])),
            Mark("line", estimate, look.colour, size=1.2, dashes=(1, 1.6)),
            Mark("line", [], _GREY, "Before the refit", 1.2, dashes=(1, 1.6)),
        ]
    band = [_between(*piece.T) for piece in _stretches(banded, ["lower", "upper"])]
    return [Mark("area", band, look.colour, opacity=0.18), *marks]


def _stretches(table: pd.DataFrame, columns: list[str]) -> list[np.ndarray]:
    """The times and `columns`, in a piece for each stretch in which they are not missing."""
    points = table.sort_values("time")[["time", *columns]].to_numpy(float)
    pieces = np.split(points, np.flatnonzero(np.diff(np.isnan(points[:, 1]))) + 1)
    return [piece for piece in pieces if not np.isnan(piece).any()]


def _evenly_spaced(values: pd.Series, most: int) -> pd.Index:
    """The subjects in the middles of `most` equal groups by their `values`. The most extreme of
    thousands would squash the rest."""
    middles = ((np.arange(most) + 0.5) * len(values) / most).astype(int)
    return values.sort_values(kind="stable").index[np.unique(middles)]


def _look(k: int) -> Mark:
    dashes = _DASHES[(k - 1) % len(_DASHES)]
    return Mark("line", [], cluster_colour(k), f"Cluster {k}", dashes=dashes)


def _guide(x: np.ndarray, slope: float) -> Mark:
    ends = np.array([x.min(), x.max()])
    return Mark("guide", [np.c_[ends, slope * ends]], _GREY, size=0.7)


def _between(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.r_[np.c_[x, lower], np.c_[x, upper][::-1]]


def _in_time(panel: Panel, marks: list[Mark], y_label: str, title: str = "") -> Chart:
    kind: Literal["whole", "number"] = "number" if (panel.time % 1).any() else "whole"
    return Chart(marks, panel.time_name, y_label, title, "date" if panel.dated else kind)
