"""Tables that describe the files and the variables, and writing them out with the panel."""

import warnings

import pandas as pd

from fmflcm._messages import FMFLCMWarning, InputError
from fmflcm.counties._codebook import descriptions
from fmflcm.counties._fetch import checksum, location, obtainable
from fmflcm.counties._manifest import MANIFEST, OUTCOME, SOURCES, sources_of, with_role
from fmflcm.counties._prepare import INDICATORS, candidates, load_panel, reasons_to_drop
from fmflcm.counties._raw import Folder, county_table, load_raw
from fmflcm.io.atomic import staged

_FIELDS = ["label", "unit", "domain"]


def sources() -> pd.DataFrame:
    """The source files, by name.

    The columns are `publisher`, `role`, the `url` of our copy, its `sha256`, whether the file is
    `essential` to the panel, and the publisher's own `page`.
    """
    table = pd.DataFrame([vars(source) for source in SOURCES.values()]).set_index("file")
    table["page"] = table["publisher"].map(MANIFEST["publishers"])
    return table[["publisher", "role", "url", "sha256", "essential", "page"]]


def check_sources() -> pd.DataFrame:
    """Which source files are on this computer. Nothing is downloaded.

    The columns are those of `sources`, the `path` where the file belongs, and its `status`:
    "intact", "damaged" (its checksum is wrong) or "absent".
    """
    table = sources()
    for file, source in SOURCES.items():
        path = location(source)
        status = "absent"
        if path.is_file():
            status = "intact" if checksum(path) == source.sha256 else "damaged"
        table.loc[file, ["path", "status"]] = [str(path), status]
    return table


def variables(workbooks: Folder | None = None) -> pd.DataFrame:
    """The dictionary of `load_raw`'s outcome and covariates, indexed by name.

    The columns are `label`, `unit`, `domain` (one of the paper's five), `source` (the publisher),
    `files`, `missing` (the share of county-years, counting values set aside at a break), and
    `dropped`, which says why `load_panel` leaves the variable out and is empty if it does not.
    `years` counts the years with any value, and `missing_files` names those of `files` that could
    not be had.

    Labels and domains are AHRQ's where its current codebook has the variable; the other domains
    were assigned by a language model (model-labelled).
    A workbook's variable that the codebook lacks is "unclassified".
    """
    raw = load_raw(workbooks)
    covariates = candidates(raw)
    names = pd.Index([OUTCOME, *covariates], name="variable")
    ours = pd.DataFrame.from_dict(MANIFEST["variables"], orient="index", columns=_FIELDS)
    ours = ours.combine_first(descriptions())
    table = ours.reindex(index=names, columns=_FIELDS)
    table = table.fillna({"label": names.to_series(), "unit": "unknown", "domain": "unclassified"})
    for name in names.intersection(list(INDICATORS)):
        code, level = INDICATORS[name]
        label, _, domain = table.loc[code]
        table.loc[name] = [f"{label}: level {level}", "0 or 1", domain]
    for name in names:
        found = sources_of(name) if workbooks is None or name == OUTCOME else []
        table.loc[name, "source"] = found[0].publisher if found else "AHRQ"
        files = [] if workbooks is None else ["workbooks"]
        table.loc[name, "files"] = ", ".join(files + [source.file for source in found])
    values = pd.concat([raw[OUTCOME], covariates], axis=1)
    table["missing"] = values.isna().mean()
    table["dropped"] = reasons_to_drop(covariates).reindex(names, fill_value="")
    table["years"] = values.groupby(raw["year"]).count().gt(0).sum()
    table["missing_files"] = [
        ", ".join(s.file for s in sources_of(name) if s.file in raw.attrs["missing_sources"])
        for name in names
    ]
    return table


def paper_variables(workbooks: Folder | None = None) -> pd.DataFrame:
    """The 18 variables of the paper's Table 2, in its order, beside ours.

    The columns are `meaning`; `ours`, a column of `load_panel` or empty; `match`, which is "same",
    "near" or "absent"; and `years`, how many years of ours are observed and not imputed. The
    paper's TIME is our intercept curve, listed as `year`.
    """
    raw = load_raw(workbooks)
    covariates = candidates(raw)
    reasons = reasons_to_drop(covariates)
    years = covariates.groupby(raw["year"]).count().gt(0).sum().to_dict()
    years |= {"year": raw["year"].nunique(), "": 0}
    present = {"year", *reasons.index[reasons == ""]}
    rows = {}
    for name, entry in MANIFEST["paper"].items():
        options = [*((same, "same") for same in entry["same"]), (entry.get("near"), "near")]
        found = next((option for option in options if option[0] in present), ("", "absent"))
        rows[name] = [entry["meaning"], *found, years[found[0]]]
    columns = ["meaning", "ours", "match", "years"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("paper")


def write_data(out: Folder, workbooks: Folder | None = None) -> None:
    """Write `load_raw`, `load_panel`, `variables` and `county_table` into the folder `out`.

    The files are `panel_raw.csv`, `panel.csv`, `variables.csv` and `county_table.csv`. The last has
    each county's name and state, to be joined by `fips`. They are kept out of the panels, where a
    fit would take them for covariates.

    A failed run changes none of the files. `workbooks` is as in `load_raw`. Source files that could
    not be had are recorded in the `missing_files` column of `variables.csv`.
    """
    if workbooks is None:
        obtainable(with_role("panel", "codebook"))  # So that one warning names all that is lost.
    with staged(out) as scratch:
        load_raw(workbooks).to_csv(scratch / "panel_raw.csv", index=False)
        load_panel(workbooks).to_csv(scratch / "panel.csv", index=False)
        variables(workbooks).to_csv(scratch / "variables.csv")
        try:
            county_table().to_csv(scratch / "county_table.csv")
        except InputError as error:  # Workbooks make a panel even without our list of counties.
            warnings.warn(f"county_table.csv was not written. {error}", FMFLCMWarning, stacklevel=2)
