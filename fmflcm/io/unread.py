"""Columns of a wide table that seem to hold a time which was not read, and advice for them.

These looser patterns only ever lead to a warning or to advice, and never decide a reading.
"""

import re
from collections.abc import Collection, Sequence

from fmflcm._messages import folded, listed, option
from fmflcm.io.headings import is_unit, split_name

_VISIT = (
    r"pre|post|before|after|base(?:line)?|bl|screen(?:ing)?|init(?:ial)?|start|entry|mid(?:dle)?"
    r"|end(?:line|point)?|exit|fin(?:al)?|first|second|third|last|follow[-_. ]?up|fup?|eo[st]"
    r"|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
)
_EDGE = r"[\W_]"
# The most columns that a line of pandas spells out.
_SHOWN = 8


def _in_words(name: str) -> str:
    """The name in lower case, with a gap where a capital began a word."""
    return folded(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name))


def named_like(stem: str, names: Sequence[str]) -> list[str]:
    """The names that may be a further visit of the variable `stem`."""
    stem = re.escape(_in_words(stem))
    if not stem:
        form = rf"[-+]?\d.*|{_VISIT}"
    elif len(stem) < 3:
        # So short a name lies within many others, as y does in "year".
        form = rf"(.*({_EDGE}|\d)|{_VISIT})?{stem}(({_EDGE}|\d).*|(?:{_VISIT})\d*)?"
    else:
        form = rf"{stem}.*|(.*({_EDGE}|\d)|{_VISIT}){stem}({_EDGE}.*|\d.*)?"
    return [name for name in names if re.fullmatch(form, _in_words(name))]


def stray_note(stem: str, response: str, example: str, others: Sequence[str]) -> list[str]:
    """A warning, or none, of `others` that are named like the response's column `example`."""
    alike = set(named_like(stem, others))
    if stem != folded(response):
        # The columns are named by their times alone, as "Week 4" is beside "Baseline" or "Day 1".
        alike |= {*named_like("", others), *named_like(response, others)}
        alike |= {name for name in others if (h := split_name(name)) and is_unit(h.stem)}
    strays = [name for name in others if name in alike]
    note = (
        f"No time could be read in {listed(strays)}, so that is not part of '{response}'. If it "
        f"should be, rename it after the pattern of '{example}'. If not, check whether you want it "
        f"among {option('covariates')}."
    )
    return [note] if strays else []


def _without_time(name: str, visits: Sequence[str]) -> set[str]:
    """What is left of a name once one thing that may be a time is taken out, in each way."""
    words = _in_words(name)
    visit = "|".join([_VISIT, *(re.escape(folded(visit)) for visit in visits)])
    left = {
        words[: found.start()] + words[found.end() :]
        for form in (r"\d+", rf"(?<![a-z])({visit})", rf"({visit})(?![a-z])")
        for found in re.finditer(form, words)
    }
    if heading := split_name(name):
        left.add(folded(heading.stem))
    return {re.sub(_EDGE, "", rest) for rest in left}


def constant_note(
    constant: Sequence[str], variables: Collection[str], visits: Sequence[str], example: str
) -> list[str]:
    """A warning, or none, of `constant` covariates that differ from each other, or from one of the
    `variables`, only in what may be a time."""
    families: dict[str, list[str]] = {}
    for name in constant:
        for rest in sorted(_without_time(name, visits)):
            families.setdefault(rest, []).append(name)
    known = {re.sub(_EDGE, "", folded(name)) for name in variables}
    alike = {
        n for rest, names in families.items() if len(names) > 1 or rest in known for n in names
    }
    note = (
        "Columns that look like one variable at several times became covariates that are the same "
        f"at every time: {listed(name for name in constant if name in alike)}. If they are one "
        f"variable, rename them after the pattern of '{example}'. If not, name the covariates in "
        f"{option('covariates')}."
    )
    return [note] if alike else []


def _by_number(names: Sequence[str]) -> dict[tuple[str, str], list[str]]:
    """The numbers that stand between each start and end of a name: "r8cog" has ("r", "cog")."""
    families: dict[tuple[str, str], list[str]] = {}
    for name in names:
        for found in re.finditer(r"(?:(?<=[_ ])-)?\d+", name):
            families.setdefault((name[: found.start()], name[found.end() :]), []).append(found[0])
    return families


def pandas_advice(names: Sequence[str], subject: str, time: str, response: str) -> str:
    """How to make the table long with pandas, in a line that can be run as it stands."""
    opening = (
        f"Make the table long with pandas, and then do without {option('wide', 'True')}. For a "
        "DataFrame `wide`, check the columns in this line, add any others, and run it:"
    )
    families = _by_number(names)
    of_response = [key for key in families if folded(response) in folded("#".join(key))]
    times = max((families[key] for key in of_response or families), key=len, default=[])
    alike = named_like(response, names)
    whole = (key for key, numbers in families.items() if set(times) <= set(numbers))
    stacked = {start + number + end for start, end in whole for number in families[start, end]}
    # One pattern would lose the visits that are numbered in another, as y_1w is beside y_3m.
    if len(times) < 2 or any(re.search(r"\d", name) for name in set(alike) - stacked):
        columns = alike or list(names)[:_SHOWN]
        return f"{opening} wide.melt({subject!r}, {columns}, {time!r}, {response!r})"
    entries, used = {subject: f"wide[{subject!r}]", time: "int(t)"}, set()
    for (start, end), numbers in families.items():
        used |= {start + number + end for number in numbers if len(numbers) > 1}
        if set(times) <= set(numbers):
            name = max(start, end, key=len).strip("-_.:/ ") or response
            words = {folded(name), *re.split(_EDGE, folded(f"{start} {end}"))}
            name = next((role for role in (response, time) if folded(role) in words), name)
            # A second family of the same name must not take the place of the first.
            name = f"{start}t{end}" if name in entries and name != time else name
            entries[name] = f"wide[f{f'{start}{{t}}{end}'!r}]"
    entries |= {name: f"wide[{name!r}]" for name in names if name not in {*used, *entries}}
    shown = sorted(entries, key=lambda name: name not in (subject, time, response))[:_SHOWN]
    cells = ", ".join(f"{name!r}: {entries[name]}" for name in shown)
    return f"{opening} pd.concat(pd.DataFrame({{{cells}}}) for t in {times})"
