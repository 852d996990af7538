"""The name of a wide table's column, split into a variable and a time.

The forms are tried in the order of this table.

    =====================  ===============  ======  ==========  ====
    Form                   Name             Stem    Time        Unit
    =====================  ===============  ======  ==========  ====
    a date last            2010Q1                   2010Q1
                           bmi.2010-03      bmi     2010-03
                           X1.22.20         X       1.22.20
    a date first           2010_bmi         bmi     2010
    a number alone         -0.5                     -0.5
                           6m                       6           m
    a number last          bmi_w1           bmi     1           w
                           bmi.2010         bmi     2010
                           bmi_6mo          bmi     6           month
                           bmi_-3           bmi     -3
                           bmi(-3)          bmi     -3
                           bmi_day_-1.5     bmi     -1.5        day
                           bmi_t+1          bmi     +1          t
                           bmi-3            bmi     3
    the baseline           bmi_baseline     bmi     baseline
    a number first         w1_bmi           bmi     1           w
                           -3_bmi           bmi     -3
    a survey's wave        r8bmi            bmi     8           r
    =====================  ===============  ======  ==========  ====
"""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from fmflcm._messages import folded
from fmflcm.io.codes import without_zeros
from fmflcm.io.dates import ALIAS, PERIOD, plain_minus, unit_name

_MARK = r"[-_.:/ ]"
_UNIT = r"(?:wave|visit|time|round|year|yr|month|mo|week|wk|day|hour|hr|min|fu|[wvtrymdh])s?"
_DATE = f"(?-x:{PERIOD})"
_WORD_START = r"""(?:
    (?<![a-z\d])                     # bmi_w1
  | (?-i:(?<=[a-z])(?=[A-Z]))        # bmiW1
)"""
# A hyphen straight after a letter, as in bmi-3, only parts the name from the number.
_SIGN = rf"(?: \+ | ^- | (?<={_MARK})- | (?<=[(\[])- )"
# Decimals are taken only where the digits before the point cannot belong to the name.
_NUMBER = rf"""(?:
    \d{{4}} \.\d\d?                  # bmi2010.25
  | {_SIGN} \d\d? \.\d\d?            # bmi_-1.5
  | (?<=[_. ]) \d\d? \.\d\d?         # bmi_1.5
  | {_SIGN}? \d+
)"""
_DATE_LAST = rf"""
    (?P<stem>.*?) {_MARK}* [(\[]?
    (?: {_WORD_START} | (?<!\d)(?=\d{{4}}) | (?-i:(?<=^X)) )    # R puts an X before a digit
    (?P<time>{_DATE}) [)\]]?
"""
_DATE_FIRST = rf"(?P<time>{_DATE}|\d{{4}}) {_MARK}+ (?P<stem>[^\W\d].*)"
_NUMBER_ALONE = rf"(?P<stem>) (?P<time>{_SIGN}? \d+ (?:\.\d+)?) [ ]? (?P<unit>{_UNIT})?"
_NUMBER_LAST = rf"""
    (?P<stem>.+?)
    {_MARK}*? [(\[]?                 # as few marks as will do, so that a sign is left to the number
    (?: {_WORD_START} (?P<unit>{_UNIT}) [-_. ]? )?
    (?P<time>{_NUMBER})
    (?: [_. ]? (?P<after>{_UNIT}) )? [)\]]?
"""
_BASELINE = rf"(?P<stem>.*?) (?:^|{_MARK}+) (?P<time>baseline|bl)"
_NUMBER_FIRST = rf"""
    (?: (?P<unit>{_UNIT}) [-_. ]? | [_. ] )?
    (?P<time>{_SIGN}? \d+ | baseline) {_MARK}+ (?P<stem>.+)
"""
_SURVEY_WAVE = r"(?P<unit>[wrt]) (?P<time>\d+) (?P<stem>\D.*)"
_FORMS = [
    *(_DATE_LAST, _DATE_FIRST, _NUMBER_ALONE, _NUMBER_LAST),
    *(_BASELINE, _NUMBER_FIRST, _SURVEY_WAVE),
]


class Heading(NamedTuple):
    """The name of a column in its parts. `before` is the character in front of the time."""

    column: str
    stem: str
    time: str
    unit: str
    before: str

    @property
    def key(self) -> str:
        """The time without letter case, a plus sign or padding, so that "01" is "1"."""
        return without_zeros(folded(self.time).removeprefix("+"))

    @property
    def is_dated(self) -> bool:
        """Whether the time is a year or a date, which unlike 1 or 2 can mean little else."""
        return len(self.time.lstrip("+-")) >= 4

    @property
    def is_count(self) -> bool:
        """Whether the time is a small number, and so could be negative."""
        return bool(re.fullmatch(r"[-+]?\d{1,3}(\.\d\d?)?", self.time))

    @property
    def style(self) -> str:
        """All that is neither stem nor time, such as "_w"."""
        return plain_minus(self.column.replace(self.stem, "", 1)).replace(self.time, "", 1).lower()

    @property
    def written_unit(self) -> str:
        """The unit, with any hyphen before the number, which another table may mean as a sign."""
        return self.unit + "-" * (self.is_count and self.before == "-")


def is_unit(word: str) -> bool:
    return bool(re.fullmatch(_UNIT, word, re.IGNORECASE))


def split_name(name: str, visits: Sequence[str] = ()) -> Heading | None:
    """The parts of a name, if it holds a time or, where `visits` are named, one of them."""
    forms, text = _FORMS, re.sub(ALIAS, "", name)
    if visits:
        # The visit "1" is not that of bmi_-1.
        unsigned = rf"(?! (?: (?<=^-) | (?<={_MARK}-) ) \d )"
        visit = f"{unsigned} (?P<time>{'|'.join(map(re.escape, visits))})"
        forms = [rf"(?P<stem>.*?) (?:^|{_MARK}+?) {visit}", rf"{visit} {_MARK}+ (?P<stem>.+)"]
    else:
        text = plain_minus(text)
    for form in forms:
        if found := re.fullmatch(form, text, re.IGNORECASE | re.VERBOSE):
            parts = found.groupdict("")
            unit = unit_name(parts.get("unit") or parts.get("after", ""))
            before = text[: found.start("time")][-1:]
            return Heading(name, parts["stem"].strip(), parts["time"], unit, before)
    return None


def _split_known(stem: str, name: str, visits: Sequence[str]) -> Heading | None:
    """The parts of a name that starts or ends with a known stem, which may look like a time."""
    size = len(stem)
    # "co2010" is co in 2010, and not co2 at the time 010.
    if name.lower().startswith(stem) and not re.match(r"0\d\d", name[size:]):
        spelt, masked = name[:size], f"stem{name[size:]}"
    elif name.lower().endswith(stem):
        spelt, masked = name[-size:], f"{name[:-size]}stem"
    else:
        return None
    heading = split_name(masked, visits)
    if heading is None or heading.stem != "stem":
        return None
    return heading._replace(column=name, stem=spelt)


def group_by_stem(
    names: Sequence[str], visits: Sequence[str], stems: Collection[str]
) -> dict[str, list[Heading]]:
    """The headings that hold a time, by their stems without letter case.

    The known `stems` come first, since "pm2.5.2011" alone could be pm2 in May 2011.
    """
    longest_first = sorted(filter(None, stems), key=len, reverse=True)
    groups: dict[str, list[Heading]] = {}
    for name in names:
        inside = (stem for stem in longest_first if stem in name.lower())
        known = filter(None, (_split_known(stem, name, visits) for stem in inside))
        if heading := next(known, None) or split_name(name, visits):
            groups.setdefault(folded(heading.stem), []).append(heading)
    for stem, group in groups.items():
        if stem[-1:].isdigit():
            # Beside x1_w1, the column x12 is another covariate, and not x1 at the time 2.
            groups[stem] = [heading for heading in group if heading.style] or group
    return groups


def stems_in_style(names: Sequence[str], headings: list[Heading]) -> list[str]:
    """The stems of the columns that write a time as `headings` do, such as "w1_" or ".2011"."""
    # Beside bmi2010, the column bmi22010 belongs to bmi2.
    years = tuple(heading.time for heading in headings if heading.is_dated)
    headings = [heading for heading in headings if not heading.time[1:].endswith(years)]
    starts = {h.column.removesuffix(h.stem).lower() for h in headings if h.column.endswith(h.stem)}
    ends = {h.column.removeprefix(h.stem).lower() for h in headings if h.column.startswith(h.stem)}
    lowered = [name.lower() for name in names]
    counts = Counter(n.removesuffix(end) for n in lowered for end in ends if n.endswith(end))
    counts += Counter(n.removeprefix(s) for n in lowered for s in starts if n.startswith(s))
    is_bare = not (years or starts) and all(end.isdigit() for end in ends)

    def is_stem(stem: str) -> bool:
        if is_bare and stem[-1:].isdigit():
            # il61 and il62 are il6 at two times, but x11 and x12 after x9 go on counting.
            return counts[stem] == len(ends) and f"{stem[:-1]}9" not in lowered
        return counts[stem] > 1 and not re.search(f"{_MARK}$", stem)

    return list(filter(is_stem, counts))
