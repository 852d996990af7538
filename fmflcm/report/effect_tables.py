"""The effects given the cluster, as tables to read and in words."""

import pandas as pd

from fmflcm._messages import counted, listed
from fmflcm.extensions import effects as meanings
from fmflcm.extensions.effects import effects_table, whole_between
from fmflcm.extensions.extended_tables import ExtendedTables
from fmflcm.report.text import with_interval
from fmflcm.summary import cell

_LEVEL = 0.05
_HEADINGS = {
    meanings.WITHIN: "Within subjects:",
    meanings.BETWEEN: "Between subjects (the whole effect):",
    meanings.BLENDED: "Within and between subjects blended, since the mean was not selected. That "
    "does not show that they agree:",
    meanings.AS_GIVEN: "Not split into within and between:",
    "plain": "",
    "term": "Squares and products of covariates centred on their means. Such a covariate's effect "
    "above is its slope at those means:",
    "uncentred term": "Squares and products of covariates, which are not centred since there is no "
    "intercept. Such a covariate's effect above is its slope where they are zero:",
}


def tables(result: ExtendedTables, most: int) -> dict[str, pd.DataFrame]:
    """The `most` leading effects, under a heading for each meaning that they have."""
    effects = effects_table(whole_between(result._record)).head(most)
    shown = _adaptive_table if result._options.adaptive else _paper_table
    meaning = pd.Series("plain", effects.index)
    if result._estimate.averaged:
        meaning = effects["meaning"].replace(meanings.BEYOND, meanings.BETWEEN)
    term = "term" if result._options.intercept else "uncentred term"
    meaning = meaning.mask(effects["covariate"].isin(list(result._estimate.terms)), term)
    sources, found = result._estimate.mean_sources, {}
    for name, heading in _HEADINGS.items():
        if (meaning == name).any():
            table = shown(result, effects[meaning == name])
            found[heading] = table.assign(covariate=[sources.get(n, n) for n in table["covariate"]])
    return found


def introduction(result: ExtendedTables) -> str:
    if not result.selected:
        return "No covariate was selected."
    given = ", given the cluster" if result.n_clusters > 1 else ""
    spread = " The spread is the SD of the subjects' own slopes." if result._estimate.slopes else ""
    return (
        f"The fit's effects{given}: the difference in {result._record.panel.response_label} per "
        "unit of a selected covariate, averaged over the observed times. An effect that changes "
        f"in time also has the range of its curve.{spread}"
    )


def verdict(result: ExtendedTables, compared: bool = False) -> str:
    """What may be said of whether the associations differ between clusters. It recommends no test
    whose answer is known, as it is once the fit has been `compared` with the null model."""
    text = _verdict(result, compared)
    if result._record.facts.get("calibration", {}).get("null_statistics") == []:
        text += " With no difference to test, calibrate fitted no null panel and set p = 1."
    return text


def _verdict(result: ExtendedTables, compared: bool) -> str:
    options = result._options
    if result.p_differs is None and (result.n_clusters == 1 or not result.selected):
        return ""
    if result.n_clusters == 1:
        return "With one cluster, no association can differ between clusters."
    if options.shared is True:
        return "This is the null model, in which no association may differ between clusters."
    if not options.adaptive:
        test = "The comparison with the null model, below," if compared else "Only --compare"
        if options.switching:  # It has no null model then.
            test = "Only AdaptiveFMFLCM (--method adaptive)"
        return (
            "The paper's estimator gives each cluster its own curves, even if the clusters differ "
            f"only in level or noise. {test} says whether the associations differ."
        )
    effects = result.effects
    names = effects.loc[effects["differs"], "covariate"]
    p = result.p_differs
    if names.empty:
        text = (
            "No association was found to differ between clusters, though a small difference may "
            "be missed."
        )
        if result._estimate.terms:
            text += (
                " Squares and products may not differ, so a difference in them looks like noise."
            )
        return text
    subject = "effect of {} appears" if len(names) == 1 else "effects of {} appear"
    found = f"The {subject.format(listed(names))} to differ between clusters."
    if result.structure not in (None, "associations"):
        return f"{found} A rival explains that better, so no difference is established."
    if p is None:
        if options.switching:
            return f"{found} This is only suggestive, and has no test if subjects may move."
        return f"{found} This is only suggestive until it is tested by calibrate (--calibrate 99)."
    calibration = result._record.facts["calibration"]
    if calibration.get("null_statistics") == []:
        return found
    count = calibration["n_panels"]
    test = f"Against {null_panels(calibration)}, the calibrated test gives p = {p:.2g}"
    if (count + 1) * _LEVEL < 1:
        return f"{found} {test}. They are too few to reach the 5% level: use 99 or more."
    if p > _LEVEL:
        return f"{found} {test}, so no difference is established."
    return (
        f"{found} {test}, which supports a difference. Each covariate's p allows for their number."
    )


def null_panels(calibration: dict) -> str:
    """How many null panels a test used."""
    asked, used = calibration["n_panels"], len(calibration.get("null_statistics", ()))
    if 0 < used < asked:
        return f"{used} of {counted(asked, 'null panel')} (the rest could not have made p small)"
    return counted(asked, "null panel")


def _paper_table(result: ExtendedTables, effects: pd.DataFrame) -> pd.DataFrame:
    """The paper's estimator makes no claims, and has no intervals of its own."""
    names = {k: f"cluster {k}" for k in range(1, result.n_clusters + 1)}
    if result.n_clusters == 1 or result._options.shared:
        names = {1: "effect"}
    table = effects[["covariate"]].copy()
    rows = effects.to_dict("records")
    for k, name in names.items():
        table[name] = [f"{_on_curve(row, k, 'effect')} ({_range(row, k)})" for row in rows]
    return table.join(result.importance, on="covariate")


def _adaptive_table(result: ExtendedTables, effects: pd.DataFrame) -> pd.DataFrame:
    """A row for each cluster if the effect differs, or else one row with the widest interval."""
    clusters, lines = range(1, result.n_clusters + 1), []
    for row in effects.to_dict("records"):
        widest = max(clusters, key=lambda k: row[f"upper_{k}"] - row[f"lower_{k}"])
        for place, k in enumerate(clusters if row["differs"] else [widest]):
            line = {"covariate": "" if place else row["covariate"]}
            if len(clusters) > 1:
                line["cluster"] = str(k) if row["differs"] else "all"
            line["effect"], line["95% interval"] = with_interval(
                row[f"effect_{k}"], row[f"lower_{k}"], row[f"upper_{k}"]
            )
            line["range in time"] = _range(row, k) if row["varies"] else "constant"
            if effects["spread"].any():
                line["spread"] = cell(row["spread"], 2) if row["spread"] and not place else ""
            if len(clusters) > 1 and "p_differs" in row:
                line["p (differs)"] = "" if place else cell(row["p_differs"], 2)
            lines.append(line)
    return pd.DataFrame(lines)


def _range(row: dict, k: int) -> str:
    return f"{_on_curve(row, k, 'min')} to {_on_curve(row, k, 'max')}"


def _on_curve(row: dict, k: int, column: str) -> str:
    """A value of cluster k's curve, to two digits of the curve's size."""
    size = max(abs(row[f"min_{k}"]), abs(row[f"max_{k}"]))
    return with_interval(row[f"{column}_{k}"], 0, size)[0]
