"""Keeps completion and `help()` to the names that the manual lists."""

import abc
from collections.abc import Iterable
from typing import Any, ClassVar


def _offered(cls: Any, names: Iterable[str], arguments: Iterable[str] = ()) -> list[str]:
    """Those, and whatever a subclass from outside the package adds."""
    added = (
        vars(base) for base in cls.__mro__[:-1] if base.__module__.partition(".")[0] != "bayes_rs"
    )
    wanted = {*cls._listed, *arguments}.union(*added)
    return [name for name in names if name in wanted]


class _ListedType(abc.ABCMeta):
    def __dir__(cls) -> list[str]:
        return _offered(cls, super().__dir__())


class Listed(metaclass=_ListedType):
    """Its other names work as ever. They serve families, analyses and reports."""

    _listed: ClassVar[tuple[str, ...]] = ()

    def __dir__(self) -> list[str]:
        return _offered(type(self), super().__dir__(), self._arguments_listed())

    def _arguments_listed(self) -> Iterable[str]:
        return ()
