"""The errors and the warning that users may catch, and helpers for wording them.

The method itself is not here. The helpers make every message count, list and name things alike, and
spell an option for both Python and the command line.
"""

import difflib
import sys
import unicodedata
from collections.abc import Iterable
from importlib.util import find_spec
from numbers import Integral
from pathlib import Path
from typing import Any

# Limits that catch a slip of the keyboard. Ten thousand repeats of a whole fit take hours at best,
# and no p-value or band is improved by more. A bootstrap replicate costs far less than a fit.
MOST_FITS, MOST_REPLICATES = 10_000, 100_000
_OTHER_HEADER = "If a file has its names on another line, give that with header=... (--header)."


# 1. What users may catch


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and a remedy."""


class LayoutError(InputError):
    """A cause, and then advice on the options for a file's layout, which not every caller has."""

    def __str__(self) -> str:
        return " ".join(self.args)


class FitError(RuntimeError):
    """No start gave a usable fit. The message names the cause and a remedy."""


class FMFLCMWarning(UserWarning):
    """The work went on, but something deserves a look."""


# 2. Wording


def listed(items: Iterable[object], limit: int = 8, *, quote: bool = True) -> str:
    """The first few items, and how many more there are."""
    words = [f"'{item}'" if quote else str(item) for item in items]
    rest = f" and {len(words) - limit:,} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def option(name: str, value: str | None = None) -> str:
    """An option as both the API and the command line spell it."""
    return f"{name}={value or '...'} (--{name.replace('_', '-')})"


def install_advice(extra: str) -> str:
    """How to add an extra. The package is in no registry, so it is installed from its folder."""
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    # An environment that uv made has no pip.
    pip = f"{python} -m pip install" if find_spec("pip") else f"uv pip install --python {python}"
    # Run from the project's folder itself, it must stay so, or edits would no longer take effect.
    editable = "-e " * (Path(__file__).parents[1] / "pyproject.toml").exists()
    return f'In the folder that you installed fmflcm from, run: {pip} {editable}".[{extra}]"'


# 3. Checking arguments, and finding columns by name


def check_count(count: object, name: str, least: int, most: int = MOST_FITS) -> None:
    """Refuse a number of repeats that is not whole, or is too small or absurdly large."""
    if not isinstance(count, Integral) or not least <= int(count) <= most:
        raise InputError(
            f"{name} must be a whole number of at least {least} and at most {most:,}, not {count}."
        )


def check_seed(seed: object) -> None:
    """Refuse a seed that NumPy's generator cannot take."""
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise InputError(f"{option('seed')} must be a whole number of at least 0, not {seed}.")


def as_list(names: Any) -> list[Any]:
    """One item or several, as a list."""
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def folded(name: object) -> str:
    """A name without its letter case and stray spaces."""
    # In an ASCII locale, the accents in a command's arguments arrive as escaped bytes.
    text = str(name).encode(errors="surrogateescape").decode(errors="replace")
    return " ".join(unicodedata.normalize("NFKC", text).split()).casefold()


def find_name(name: object, names: list[Any], argument: str, kind: str = "column") -> Any:
    """The one of `names` that `name` means: itself, or else the same but for case and spaces.

    If there is none, or more than one, the error names the `argument` in which the user gave it,
    and suggests near spellings. `kind` is what the message calls the names.
    """
    matches = [name] * names.count(name) or [n for n in names if folded(n) == folded(name)]
    if len(matches) == 1:
        return matches[0]
    if len(set(matches)) == 1:
        raise InputError(
            f"More than one column is named '{matches[0]}'. Rename or remove the extras, or use "
            f"other columns in {option(argument)}. {_OTHER_HEADER}"
        )
    if matches:
        raise InputError(
            f"'{name}' could mean any of {listed(matches)}. Spell it exactly in {option(argument)}."
        )
    spelling = {folded(other): other for other in names}
    near = [spelling[key] for key in difflib.get_close_matches(folded(name), spelling)]
    hint = f"Did you mean {listed(near)}?" if near else f"The {kind}s are {listed(names, 20)}."
    if not near and argument in ("subject", "time", "response", "text"):
        hint += f" {_OTHER_HEADER}"
    raise InputError(f"There is no {kind} '{name}', named in {option(argument)}. {hint}")
