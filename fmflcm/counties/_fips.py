"""County FIPS codes: their spellings, and the codes that were retired."""

from collections.abc import Iterable

import pandas as pd

from fmflcm.io.numbers import as_text

# The same county under a new name: Dade, Shannon and Wade Hampton.
RENAMED = {"12025": "12086", "46113": "46102", "02270": "02158"}
# Cities that joined the county around them: Bedford and Clifton Forge, Virginia.
MERGED = {"51515": "51019", "51560": "51005"}

# The 50 states and the District of Columbia; the five gaps in the numbering were never used.
_STATES = [f"{code:02}" for code in range(1, 57) if code not in (3, 7, 14, 43, 52)]
_TERRITORIES = ["60", "66", "69", "72", "78"]
# Alaska, Connecticut (whose planning regions replaced its counties in 2022) and the small
# territories count in tens.
_IN_TENS = ["02", "09", "60", "66", "69", "78"]
# Counties whose numbers break the pattern, mostly for having been fitted in between two others.
_EXCEPTIONS = [
    *("02016", "02066", "02068", "02122", "02158", "02164", "02188", "02198", "02232", "02282"),
    *("04012", "08014", "12086", "29186", "35006", "35028", "46102", "55078"),
    *("51595", "51678", "51683", "51685", "51735", "51775"),
]


def as_fips(codes: Iterable[object]) -> pd.Series:
    """Five-digit codes from 1001, 1001.0, "01001" or "0500000US01001"; missing for all else."""
    text = as_text(pd.Series(list(codes), dtype=object))
    digits = text.str.extract(r"^(?:0500000US)?([0-9]{4,5})(?:\.0*)?$", expand=False)
    return digits.str.zfill(5).astype(object).where(digits.notna(), None)


def in_states(fips: pd.Series) -> pd.Series:
    """Whether each code is a county of the states or DC, and not a territory or a state's total."""
    return fips.str[:2].isin(_STATES) & (fips.str[2:] != "000")


def current_counties(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """The rows of today's counties in the states and DC, indexed by `keys`.

    A renamed county's rows take its new code, which wins where both codes have a value. A merged
    city's rows are dropped, because its rates do not describe the county that took it in.
    """
    table = table[in_states(table["fips"]) & ~table["fips"].isin(MERGED)]
    table = table.sort_values("fips", key=lambda fips: fips.isin(RENAMED), kind="stable")
    table["fips"] = table["fips"].replace(RENAMED)
    return table.groupby(keys).first()


def looks_like_counties(codes: Iterable[object]) -> bool:
    """Whether subject codes seem to be US county FIPS codes, so that a map would make sense.

    Nine in ten must start with a state's number and end as counties do: in an odd digit, or in
    zero for independent cities and the like. Serial numbers therefore do not pass.

    >>> looks_like_counties([1001, "01003", 6037.0]), looks_like_counties(range(1001, 1100))
    (True, False)
    """
    fips = as_fips(dict.fromkeys(codes)).fillna("00000")
    state, county = fips.str[:2], fips.str[2:].astype(int)
    tens = (county % 10 == 0) & (county > 0) & (state.isin(_IN_TENS) | (county >= 510))
    usual = ((county % 2 == 1) & (county < 510)) | tens | fips.isin(_EXCEPTIONS)
    plausible = state.isin(_STATES + _TERRITORIES) & usual
    return bool(len(fips) and plausible.mean() >= 0.9)
