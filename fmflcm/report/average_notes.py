"""The population averages as a table to read, and where the fit departs from them."""

import pandas as pd

from fmflcm._messages import listed
from fmflcm.extensions.averages.between import mean_name
from fmflcm.extensions.extended_tables import ExtendedTables
from fmflcm.report.text import interval_columns, joined, with_interval
from fmflcm.summary import cell

_LEVEL = 0.05
# An effect departs from its average if it lies outside the interval, and is this share away.
_DEPARTURE = 0.2
_MOST_EXPLAINED = 3


def introduction(result: ExtendedTables) -> str:
    record = result._record
    units = "subject" if record.panel.blocks is None else "block"
    text = (
        f"Averages over the whole population: the difference in {record.panel.response_label} per "
        "unit of a covariate, within a subject over time and between subjects. They are adjusted "
        f"for time and for each other, and their intervals allow for dependence within a {units}. "
        "They are associations, and not causes."
    )
    if record.tables["averages"]["covariate"].nunique() < len(record.supplied):
        text += (
            " With so many covariates, only the selected and kept ones are shown, and only a kept "
            "one's interval allows for the selection."
        )
    return text


def table(result: ExtendedTables, most: int) -> pd.DataFrame | None:
    """A row for each of the first `most` covariates, with its two comparisons side by side."""
    if (averages := result.averages) is None or averages.empty:
        return None
    sides = []
    for comparison in ("within", "between"):
        rows = averages[averages["comparison"] == comparison].set_index("covariate")
        if len(rows):
            sides.append(interval_columns(rows, comparison))
    order = pd.Index(averages["covariate"].unique()[:most], name="covariate")
    return pd.concat([side.reindex(order, fill_value="") for side in sides], axis=1).reset_index()


def notes(result: ExtendedTables) -> list[str]:
    """What a reader must know to set the fit's effects beside the averages."""
    if (averages := result._record.tables.get("averages")) is None or averages.empty:
        return []
    is_mean_selected = averages["covariate"].map(mean_name).isin(result.selected)
    is_selected = averages["covariate"].isin(result.selected)
    is_between = averages["comparison"] == "between"
    # The fit's effect within subjects is that of x, and between them that of x and mean(x).
    by_cluster = result.effects.set_index("covariate").filter(regex=r"^effect_\d+$")
    effect = by_cluster @ result.proportions.to_numpy()
    of_x = effect.reindex(averages["covariate"], fill_value=0).to_numpy()
    of_mean = effect.reindex(averages["covariate"].map(mean_name), fill_value=0).to_numpy()
    rows = averages.assign(fit=of_x + of_mean * is_between)

    is_dropped = ~is_selected & ~(is_between & is_mean_selected)
    is_blended = is_selected & ~is_mean_selected & rows["covariate"].duplicated(keep=False)
    blends = rows[is_blended].groupby("covariate", sort=False)
    apart = blends["lower"].max() > blends["upper"].min()
    # A blend may lie anywhere between its two averages.
    departs = _departs(rows) & ~is_dropped
    above = rows["fit"] > rows["estimate"]
    one_side = (departs & above).groupby(rows["covariate"]).transform("all")
    other_side = (departs & ~above).groupby(rows["covariate"]).transform("all")
    departs &= ~is_blended | one_side | other_side
    # With many dropped covariates some intervals miss zero by chance, which Bonferroni allows for.
    missed = is_dropped & (rows["p"] * is_dropped.sum() < _LEVEL)
    goes_with_membership = rows["shift_p"] < _LEVEL
    absorbed = (departs | missed) & goes_with_membership

    found = [_absorbed(row) for row in rows[absorbed].head(_MOST_EXPLAINED).to_dict("records")]
    if len(rest := rows["covariate"][absorbed][_MOST_EXPLAINED:]):
        found.append(f"The clusters have likewise absorbed some of the effect of {listed(rest)}.")
    if (departs & ~absorbed).any():
        found.append(_departing(result, rows[departs & ~absorbed]))
    if missed.any():
        found.append(
            "The fit dropped an effect whose average is clearly not zero: "
            f"{_named(rows[missed])}. Dropped does not mean absent. To have it in the model, "
            "use keep (--keep)."
        )
    if apart.any():
        remedy = "keep (--keep)" if result._options.between else "between (--between)"
        found.append(
            f"The averages within and between subjects disagree for {listed(apart.index[apart])}, "
            f"but the fit blends them into one effect. To separate them, use {remedy}."
        )
    if len(unknown := rows["covariate"][rows["lower"].isna()].unique()):
        found.append(
            f"An average of {listed(unknown)} has no interval. Such a covariate cannot be told "
            "from time or from the others with this many subjects, or it rests on a single subject "
            "or block."
        )
    return found


def _departs(rows: pd.DataFrame) -> pd.Series:
    outside = (rows["fit"] < rows["lower"]) | (rows["fit"] > rows["upper"])
    return outside & ((rows["fit"] - rows["estimate"]).abs() > _DEPARTURE * rows["estimate"].abs())


def _absorbed(row: dict) -> str:
    estimate, interval = with_interval(row["estimate"], row["lower"], row["upper"])
    given = cell(row["fit"], 2) if row["fit"] else "dropped"
    return (
        f"The clusters have absorbed some of the effect of '{row['covariate']}'. Its average "
        f"between subjects is {estimate} ({interval}), but given the cluster it is {given}. The "
        f"reason is that it goes with membership: the chance of cluster {row['cluster']:.0f} is "
        f"{cell(100 * abs(row['shift']), 2)} percentage points "
        f"{'higher' if row['shift'] > 0 else 'lower'} per unit, and an effect given the "
        "cluster leaves that part out. For the population, quote the average."
    )


def _departing(result: ExtendedTables, rows: pd.DataFrame) -> str:
    reasons = []
    if not result._options.adaptive:
        reasons.append("shrinks effects by its penalty")
    if result._estimate.errors != "independent":
        reasons.append("models the serial correlation (and so leans on short-term changes)")
    if result._estimate.errors == "robust":
        reasons.append("gives outliers less weight")
    if result.n_clusters > 1:
        reasons.append("holds the cluster fixed")
    if result._estimate.terms:
        reasons.append("has squares or products")
    if not result._options.intercept:
        reasons.append("has no intercept")
    reasons.append("adjusts only for the selected covariates")
    return (
        f"The fit's effect departs from the average for {_named(rows)}. The two can differ because "
        f"the fit {joined(reasons)}. For the population, quote the average."
    )


def _named(rows: pd.DataFrame) -> str:
    names = [f"'{row.covariate}' {row.comparison} subjects" for row in rows.itertuples()]
    return listed(names, 6, quote=False)
