"""Tables that describe the files and the variables."""

import warnings

import pandas as pd

from fmflcm._exceptions import FMFLCMWarning, InputError
from fmflcm.counties._codebook import descriptions
from fmflcm.counties._manifest import KEYS, MANIFEST, OUTCOME, SOURCES, sources_of
from fmflcm.counties._prepare import reasons_to_drop, without_breaks
from fmflcm.counties._raw import Folder, load_raw

_FIELDS = ["label", "unit", "domain"]


def sources() -> pd.DataFrame:
    """The source files, by name: `publisher`, `role`, the `url` of our copy, and its `sha256`."""
    table = pd.DataFrame([vars(source) for source in SOURCES.values()]).set_index("file")
    return table[["publisher", "role", "url", "sha256"]]


def variables(workbooks: Folder | None = None) -> pd.DataFrame:
    """The dictionary of `load_raw`'s outcome and covariates, indexed by name.

    The columns are `label`, `unit`, `domain` (one of the paper's five), `source` (the publisher),
    `files`, `missing` (the share of county-years, counting values set aside at a break), and
    `dropped`, which says why `load_panel` leaves the variable out and is empty if it does not.

    Labels and domains are AHRQ's where its current codebook has the variable; the other domains
    are model-labelled. A workbook's variable that the codebook lacks is "unclassified".
    """
    raw = load_raw(workbooks)
    covariates = without_breaks(raw)
    names = pd.Index(raw.columns.drop(KEYS), name="variable")
    ours = pd.DataFrame.from_dict(MANIFEST["variables"], orient="index", columns=_FIELDS)
    try:
        ours = ours.combine_first(descriptions())
    except InputError as error:
        if workbooks is None:
            raise
        # The workbooks alone are enough for the analysis, so the lack of labels does not stop it.
        warnings.warn(f"The variables have no labels. {error}", FMFLCMWarning, stacklevel=2)
    table = ours.reindex(index=names, columns=_FIELDS)
    table = table.fillna({"label": names.to_series(), "unit": "unknown", "domain": "unclassified"})
    for name in names:
        found = sources_of(name) if workbooks is None or name == OUTCOME else []
        table.loc[name, "source"] = found[0].publisher if found else "AHRQ"
        files = [] if workbooks is None else ["workbooks"]
        table.loc[name, "files"] = ", ".join(files + [source.file for source in found])
    table["missing"] = pd.concat([raw[OUTCOME], covariates], axis=1).isna().mean()
    table["dropped"] = reasons_to_drop(covariates).reindex(names, fill_value="")
    return table


def paper_variables(workbooks: Folder | None = None) -> pd.DataFrame:
    """The 18 variables of the paper's Table 2, in its order, beside ours.

    The columns are `meaning`; `ours`, a column of `load_panel` or empty; and `match`, which is
    "same", "near" or "absent". The paper's TIME is our intercept curve, listed as `year`.
    """
    reasons = reasons_to_drop(without_breaks(load_raw(workbooks)))
    present = {"year", *reasons.index[reasons == ""]}
    rows = {}
    for name, entry in MANIFEST["paper"].items():
        options = [*((same, "same") for same in entry["same"]), (entry.get("near"), "near")]
        found = next((option for option in options if option[0] in present), ("", "absent"))
        rows[name] = [entry["meaning"], *found]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["meaning", "ours", "match"])
    return table.rename_axis("paper")
