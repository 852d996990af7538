"""The one door from the core to the folders, which are loaded only when they are used.

The files directly in `fmflcm/` import no folder, and run when all the folders are deleted. But
`FMFLCM`, `Panel` and `Result` also offer what the folders add. They reach it through `addition`.

`with_members` lends a class the methods that a folder defines, and `lazy_names` does the same for a
package's names. None of this is needed to follow the method.
"""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

C = TypeVar("C", bound=type)


def is_installed(folder: str) -> bool:
    """Whether this copy of the package has `folder`, such as ``"extensions/space"``."""
    return (Path(__file__).parent / folder / "__init__.py").exists()


def addition(module: str, purpose: str) -> ModuleType:
    """Import a `module` of the package. If its folder is absent, say that `purpose` needs it."""
    try:
        return import_module(f"fmflcm.{module}")
    except ModuleNotFoundError as error:
        package, _, missing = (error.name or "").partition(".")
        if package != "fmflcm":
            raise
        raise ModuleNotFoundError(
            f"{purpose} needs fmflcm/{missing.replace('.', '/')}, which this copy of fmflcm "
            "lacks. Install the whole package.",
            name=error.name,
        ) from None


class _Added:
    """Stands for a member that a class in a folder defines, until it is first asked for.

    It then puts the real method or property in its own place, so that calls, `help` and editors
    all meet an ordinary member with its own signature and docstring.
    """

    def __init__(self, owner: type, name: str, home: str) -> None:
        self._owner, self._name, self._home = owner, name, home

    def __get__(self, instance: object, owner: type) -> Any:
        module, _, holder = self._home.rpartition(".")
        purpose = f"{self._owner.__name__}.{self._name}"
        # `vars` gives a property itself, or a class method before it is bound to its holder.
        member = vars(getattr(addition(module, purpose), holder))[self._name]
        setattr(self._owner, self._name, member)
        return member.__get__(instance, owner)


def with_members(homes: dict[str, list[str]]) -> Callable[[C], C]:
    """A decorator that gives a class the members which each class in `homes` defines for it."""

    def decorate(owner: C) -> C:
        for home, names in homes.items():
            for name in names:
                setattr(owner, name, _Added(owner, name, home))
        return owner

    return decorate


def lazy_names(
    package: str, homes: dict[str, list[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]], list[str]]:
    """A package's `__getattr__`, `__dir__` and `__all__`, given each module's public names.

    Python calls a module's `__getattr__` for a name that it lacks. So `import fmflcm` loads almost
    nothing, and `fmflcm.Panel` imports `panel.py` when it is first used.
    """
    home_of = {name: module for module, names in homes.items() for name in names}

    def find(name: str) -> Any:
        if name not in home_of:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = f"{package}.{home_of[name]}".removeprefix("fmflcm.")
        return getattr(addition(module, f"{package}.{name}"), name)

    return find, lambda: sorted(home_of), sorted(home_of)
