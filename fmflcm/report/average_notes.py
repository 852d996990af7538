"""Where the fit's effects depart from the population averages, and why."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from fmflcm._messages import listed
from fmflcm.extensions.averages.between import mean_name
from fmflcm.extensions.extended_tables import ExtendedTables
from fmflcm.extensions.record import Record
from fmflcm.follow_up import reported
from fmflcm.report.text import LEVEL, joined, time_text, with_interval
from fmflcm.summary import cell

_KEYS = ["covariate", "comparison"]
# An effect departs from its average only if it is this share of the average's size away.
_DEPARTURE = 0.2
_MOST_EXPLAINED = 3


def trusted(record: Record) -> pd.DataFrame:
    """The averages of which something may be claimed. That of a mostly imputed covariate reflects
    the imputation, and that of a lagged response is biased."""
    averages = record.tables["averages"]
    is_imputed = averages["covariate"].isin(record.panel._mostly_imputed)
    return averages[~(is_imputed | averages.get("is_lag", False))]


def by_time_with_fit(record: Record) -> pd.DataFrame:
    """The averages by time, with the ``fit``'s curve averaged over the clusters that were seen."""
    rows = record.tables.get("averages_by_time")
    if rows is None or rows.empty:
        return pd.DataFrame(columns=[*_KEYS, "time"])
    estimate, (times, place) = record.estimate, np.unique(rows["time"], return_inverse=True)
    curves = estimate.values[:, 1:] @ estimate.from_knots(times).T
    shares = estimate.proportions[:, None, None] * reported(record, list(estimate.selected), times)
    mean = pd.DataFrame((shares * curves).sum(axis=0), estimate.selected) / shares.sum(axis=0)
    fit = _in_comparison(rows, mean)[np.arange(len(rows)), place]
    # A baseline at which all have the same response has an average, but was not fitted.
    was_fitted = rows["time"].between(record.panel.time.min(), record.panel.time.max())
    return rows.assign(fit=np.where(was_fitted, fit, np.nan))


def notes(result: ExtendedTables) -> list[str]:
    """What a reader must know to set the fit's effects beside the averages."""
    record = result._record
    if (averages := record.tables.get("averages")) is None or averages.empty:
        return []
    rows = _beside_fit(result)
    found = []
    if imputed := [n for n in record.panel._mostly_imputed if n in set(averages["covariate"])]:
        found.append(f"Mostly imputed, so that no average or effect is sound: {listed(imputed)}.")

    # With many dropped covariates some intervals miss zero by chance, which Bonferroni allows for.
    missed = rows["is_dropped"] & (rows["p"] * rows["is_dropped"].sum() < LEVEL)
    departures = _departures(record, rows, missed)
    by_membership = departures[departures["goes_with_membership"]]
    found += [
        _about_membership(record, row) for _, row in by_membership[:_MOST_EXPLAINED].iterrows()
    ]
    if len(rest := by_membership["covariate"][_MOST_EXPLAINED:]):
        found.append(f"The clusters likewise change the effect of {listed(rest)}.")
    if len(others := departures[~departures["goes_with_membership"]]):
        found.append(_about_method(result, others))
    if missed.any():
        found.append(
            "The fit dropped an effect whose average is clearly not zero: "
            f"{_named(record, rows[missed])}. To have it in the model, use keep (--keep)."
        )
    blends = rows[rows["is_blended"]].groupby("covariate", sort=False)
    if (apart := blends["lower"].max() > blends["upper"].min()).any():
        remedy = "keep (--keep)" if result._options.between else "between (--between)"
        found.append(
            f"The averages within and between subjects disagree for {listed(apart.index[apart])}, "
            f"but the fit blends them. To separate them, use {remedy}."
        )
    if len(unknown := averages["covariate"][averages["lower"].isna()].unique()):
        found.append(
            f"An average of {listed(unknown)} has no interval. Such a covariate cannot be told "
            "from time or from the others with this many subjects, or it rests on a single subject "
            "or block."
        )
    return found


def _in_comparison(rows: pd.DataFrame, effects: pd.DataFrame) -> np.ndarray:
    """The fit's `effects` for each of `rows`: within subjects that of x, and between them that of
    x and mean(x)."""
    of_x = effects.reindex(rows["covariate"], fill_value=0).to_numpy()
    of_mean = effects.reindex(rows["covariate"].map(mean_name), fill_value=0).to_numpy()
    return of_x + np.where(rows[["comparison"]] == "between", of_mean, 0)


def _beside_fit(result: ExtendedTables) -> pd.DataFrame:
    """The trusted averages over all times, with what the fit made of each."""
    rows = trusted(result._record)
    names = rows["covariate"]
    by_cluster = result.effects.set_index("covariate").filter(regex=r"^effect_\d+$")
    fit = _in_comparison(rows, by_cluster @ result.proportions.to_numpy()[:, None])[:, 0]
    has_x, has_mean = names.isin(result.selected), names.map(mean_name).isin(result.selected)
    # The effect of a covariate in a square or a product is a slope at one point, and no average.
    factors = [name for term in result._estimate.terms.values() for name in term]
    return rows.assign(
        fit=fit,
        time=np.nan,
        is_dropped=~has_x & ~(has_mean & (rows["comparison"] == "between")),
        is_blended=has_x & ~has_mean & names.duplicated(keep=False),
        goes_with_membership=(rows["shift_p"] < LEVEL) & ~names.isin(factors),
        is_absorbed=np.abs(fit) < rows["estimate"].abs(),
    )


def _departures(record: Record, rows: pd.DataFrame, missed: pd.Series) -> pd.DataFrame:
    """A row for each average from which the fit departs. If it does so at some times, the row is
    that of the one at which the average is best known."""
    departs = _departs(rows, rows["upper"] - rows["estimate"])
    found = rows[departs | (missed & rows["goes_with_membership"])]
    if len(timed := by_time_with_fit(record)):
        timed = timed.merge(rows[[*_KEYS, *rows.columns.difference(timed.columns)]], on=_KEYS)
        n_times = timed["time"].nunique() or 1
        margin = timed["se"] * stdtrit(timed["df"], 1 - LEVEL / 2 / n_times)
        # If a covariate goes with membership, a gap is expected, and so half an interval suffices.
        margin = margin.mask(timed["goes_with_membership"], (timed["upper"] - timed["lower"]) / 4)
        found = pd.concat([timed[_departs(timed, margin)].sort_values("se", kind="stable"), found])
    return rows[_KEYS].merge(found.drop_duplicates(_KEYS), on=_KEYS)


def _departs(rows: pd.DataFrame, margin: pd.Series) -> pd.Series:
    """Whether the fit is over `margin` from the average, and by enough to matter."""
    gap, size = rows["fit"] - rows["estimate"], rows["estimate"].abs()
    usual_size = size.groupby([rows[key] for key in _KEYS]).transform("median")
    is_far = (gap.abs() > margin) & (gap.abs() > _DEPARTURE * np.maximum(size, usual_size))
    # A blend may lie anywhere between its two averages.
    sides = (np.sign(gap) * is_far).groupby([rows["covariate"], rows["time"].fillna(0)])
    is_beyond_both = sides.transform("mean").abs() == 1
    return is_far & ~rows["is_dropped"] & (~rows["is_blended"] | is_beyond_both)


def _about_membership(record: Record, row: pd.Series) -> str:
    estimate, interval = with_interval(row["estimate"], row["lower"], row["upper"])
    verb = "have absorbed some of" if row["is_absorbed"] else "distort"
    given = "dropped" if row["is_dropped"] else cell(row["fit"], 2)
    side, cluster = "Higher" if row["shift"] > 0 else "Lower", int(row["cluster"])
    if row["shift"] < 0 and len(record.estimate.proportions) == 2:
        side, cluster = "Higher", 3 - cluster  # Of two clusters, rounding chose the one to name.
    return (
        f"The clusters {verb} the effect of '{row['covariate']}'. Its average between subjects"
        f"{_when(record, row['time'])} is {estimate} ({interval}), but given the cluster it is "
        f"{given}. {side} values of it go with cluster {cluster}, and an effect given the cluster "
        "leaves that out. Quote the average."
    )


def _about_method(result: ExtendedTables, rows: pd.DataFrame) -> str:
    estimate, options = result._estimate, result._options
    reasons = {
        "shrinks effects": not options.adaptive and not options.unpenalised,
        "models serial correlation": estimate.errors != "independent",
        "discounts outliers": estimate.errors == "robust",
        "holds the cluster fixed": result.n_clusters > 1,
        "has squares or products": estimate.terms,
        "has no intercept": not options.intercept,
        "drops covariates": len(estimate.needed) < len(result._record.supplied),
        "smooths in time": True,
    }
    pooled = ", pooled over the clusters," * (result.n_clusters > 1)
    return (
        f"The fit's effect{pooled} departs from the average for {_named(result._record, rows)}. "
        f"They can differ because the fit {joined([r for r, holds in reasons.items() if holds])}. "
        "For the population, quote the average."
    )


def _named(record: Record, rows: pd.DataFrame) -> str:
    names = [
        f"'{row.covariate}' {row.comparison} subjects"
        + f" (e.g.{_when(record, row.time)})" * pd.notna(row.time)
        for row in rows.itertuples()
    ]
    return listed(names, 6, quote=False)


def _when(record: Record, time: float) -> str:
    return "" if np.isnan(time) else f" at {record.panel.time_name} {time_text(time, record.panel)}"
