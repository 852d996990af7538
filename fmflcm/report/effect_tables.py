"""The effects given the cluster, as one table to read and in words."""

import pandas as pd

from fmflcm._messages import counted, listed
from fmflcm.extensions.effects import BETWEEN, BEYOND, BLENDED, WITHIN, effects_table, whole_between
from fmflcm.extensions.extended_tables import ExtendedTables
from fmflcm.report.text import LEVEL, with_interval
from fmflcm.summary import cell

_COMPARISONS = {WITHIN: "within", BETWEEN: "between", BEYOND: "between", BLENDED: "blended"}


def table(result: ExtendedTables, most: int) -> pd.DataFrame:
    """The `most` leading effects. That of mean(x) is the whole effect of x between subjects."""
    effects = effects_table(whole_between(result._record)).head(most)
    effects["importance"] = effects["covariate"].map(result.importance)
    effects["covariate"] = effects["covariate"].replace(result._estimate.mean_sources)
    has_comparisons = "meaning" in effects and effects["meaning"].isin(list(_COMPARISONS)).any()
    rows_of = _adaptive_rows if result._options.adaptive else _paper_rows
    lines = []
    for name, of_covariate in effects.groupby("covariate", sort=False):
        for row in of_covariate.to_dict("records"):
            names = {"covariate": name}
            if has_comparisons:
                names["comparison"] = _COMPARISONS.get(row["meaning"], "")
            first, *others = rows_of(result, row)
            lines += [names | first, *others]
    shown = pd.DataFrame(lines).fillna("")
    return shown.loc[:, (shown != "").any()]


def introduction(result: ExtendedTables) -> str:
    """How to read the `table`."""
    if not result.selected:
        return "No covariate was selected."
    estimate = result._estimate
    given = " given the cluster" * (result.n_clusters > 1)
    text = f"The fit's effects{given}, averaged over time."
    if given and result._record.differing and not result._options.adaptive:
        text += " Each is followed by the min and max of its curve."
    if (result.effects.filter(["meaning"]) == BLENDED).any(axis=None):
        text += " A blended one mixes within and between subjects, which may disagree."
    if estimate.slopes:
        text += " The spread is the SD of the subjects' own slopes."
    if estimate.terms and result._options.intercept:
        text += (
            " Squares and products are of covariates centred on their means, and such a "
            "covariate's effect is its slope at those means."
        )
    elif estimate.terms:
        text += " A covariate in a square or a product has its slope where the factors are zero."
    return text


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
            f"This estimator always gives each cluster its own curves. {test} says whether the "
            "associations differ."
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
    if (count + 1) * LEVEL < 1:
        return f"{found} {test}. They are too few to reach the 5% level: use 99 or more."
    if p > LEVEL:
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


def _paper_rows(result: ExtendedTables, row: dict) -> list[dict[str, str]]:
    """One row, with the clusters side by side. The paper's estimator has no intervals."""
    line: dict[str, str] = {}
    clusters = range(1, result.n_clusters + 1) if result._record.differing else [1]
    for k in clusters:
        names = ["effect", "curve min", "curve max"]
        if len(clusters) > 1:
            names = [f"cluster {k}", f"min {k}", f"max {k}"]
        line |= dict(zip(names, _on_curve(row, k), strict=True))
    return [line | {"importance": cell(row["importance"])}]


def _adaptive_rows(result: ExtendedTables, row: dict) -> list[dict[str, str]]:
    """A row for each cluster if the effect differs, or else one row with the widest interval."""
    clusters, lines = range(1, result.n_clusters + 1), []
    widest = max(clusters, key=lambda k: row[f"upper_{k}"] - row[f"lower_{k}"])
    for k in clusters if row["differs"] else [widest]:
        line = {"cluster": str(k) if row["differs"] else "all"} if len(clusters) > 1 else {}
        line["effect"], line["95% interval"] = with_interval(
            row[f"effect_{k}"], row[f"lower_{k}"], row[f"upper_{k}"]
        )
        line["curve min"], line["curve max"] = _on_curve(row, k)[1:] if row["varies"] else ("", "")
        lines.append(line)
    lines[0]["spread"] = cell(row["spread"], 2) if row["spread"] else ""
    if len(clusters) > 1 and "p_differs" in row:
        lines[0]["p (differs)"] = cell(row["p_differs"], 2)
    return lines


def _on_curve(row: dict, k: int) -> list[str]:
    """The mean, the least and the greatest value of cluster k's curve, to two or three digits."""
    values = [row[f"{column}_{k}"] for column in ("effect", "min", "max")]
    return [with_interval(value, 0, max(map(abs, values)) / 3)[0] for value in values]
