"""Codes and names as people spell them."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from fmflcm._messages import (
    LayoutError,
    find_name,
    folded,
    listed,
    option,
)


def without_zeros(code: str) -> str:
    """A code as it is after a spreadsheet has taken it for a number: "01001" is "1001"."""
    return re.sub(r"^0*(\d+)(\.0+)?$", r"\1", code)


def plain_code(code: str) -> str:
    """A code without what a typist might vary: its case, a full stop and padding zeros."""
    return without_zeros(folded(code).rstrip("."))


def look_alikes(name: object, codes: Iterable[str], kind: str) -> list[str]:
    """A warning, or none, of codes that differ only in case, a full stop or padding zeros."""
    spellings: dict[str, list[str]] = {}
    for code in codes:
        spellings.setdefault(plain_code(code), []).append(f"'{code}'")
    alike = [" and ".join(same) for same in spellings.values() if len(same) > 1]
    note = (
        f"Codes in '{name}' that look alike were kept as different {kind}: "
        f"{listed(alike, 3, quote=False)}. If they are the same, spell them one way."
    )
    return [note] if alike else []


def choose(parts: Mapping[str, Any], sheet: str | None, kind: str) -> Any:
    """The part of a file that `sheet` names, or else its only part."""
    if sheet is not None:
        return parts[find_name(str(sheet), list(parts), "sheet", kind)]
    if len(parts) > 1:
        raise LayoutError(
            f"The file has the {kind}s {listed(parts)}.", f"Choose with {option('sheet')}."
        )
    return next(iter(parts.values()))
