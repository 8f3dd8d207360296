"""Immutable, validated settings that can be written as plain data and read back."""

from __future__ import annotations

import abc
import dataclasses
import functools
import inspect
import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import pydantic

from bayes_rs.errors import InputError, listing, suggest

# Keeps completion and `help()` to the names that the manual lists.


def _offered(cls: Any, names: Iterable[str], arguments: Iterable[str] = ()) -> list[str]:
    """Return the listed names, and whatever a subclass from outside the package adds."""
    added = (
        vars(base) for base in cls.__mro__[:-1] if base.__module__.partition(".")[0] != "bayes_rs"
    )
    wanted = {*cls._listed, *arguments}.union(*added)
    return [name for name in names if name in wanted]


class _ListedType(abc.ABCMeta):
    def __dir__(cls) -> list[str]:
        return _offered(cls, super().__dir__())


class Listed(metaclass=_ListedType):
    """A base whose completion offers only `_listed`. Its other names work as ever."""

    _listed: ClassVar[tuple[str, ...]] = ()

    def __dir__(self) -> list[str]:
        return _offered(type(self), super().__dir__(), self._arguments_listed())

    def _arguments_listed(self) -> Iterable[str]:
        return ()


# Immutable, validated settings that can be written as plain data and read back.

KINDS: dict[str, type[Specification]] = {}


class FrozenMapping(Mapping[str, Any]):
    def __init__(self, items: Mapping[str, Any]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


@dataclasses.dataclass(frozen=True, repr=False)
class Specification(Listed):
    """Settings that are checked against their annotations. One with a `kind` can be in a study."""

    kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    def __post_init__(self) -> None:
        for name, adapter in _adapters(typing.cast(Any, type(self))).items():
            given = _plain(getattr(self, name))
            try:
                value = adapter.validate_python(given)
            except pydantic.ValidationError as error:
                wanted = dict.fromkeys(
                    problem["msg"].removeprefix("Input should be ") for problem in error.errors()
                )
                raise InputError(
                    f"{type(self).__name__}: {name}={given!r} is not valid. "
                    f"Expected: {'; or '.join(wanted)}."
                ) from None
            object.__setattr__(self, name, _frozen(value))
        self.validate()

    def validate(self) -> None:
        """Refuse arguments that do not go together."""

    def arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in _fields(type(self))}

    def _arguments_listed(self) -> Iterable[str]:
        return self.arguments()

    def to_dict(self) -> dict[str, Any]:
        """Return the `[model]` table of a study."""
        return {"kind": self.kind} | {k: _as_data(v) for k, v in self.arguments().items()}

    def __repr__(self) -> str:
        defaults = argument_defaults(type(self))
        shown = (
            f"{name}={value!r}"
            for name, value in self.arguments().items()
            if name not in defaults or value != defaults[name]
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def _fields(cls: type) -> list[dataclasses.Field]:
    return sorted(dataclasses.fields(cls), key=lambda field: bool(field.kw_only))


def argument_defaults(cls: type) -> dict[str, Any]:
    return {
        field.name: field.default
        for field in _fields(cls)
        if field.default is not dataclasses.MISSING
    }


@functools.cache
def _adapters(cls: Any) -> dict[str, pydantic.TypeAdapter]:
    hints = typing.get_type_hints(cls, include_extras=True)
    return {field.name: pydantic.TypeAdapter(hints[field.name]) for field in _fields(cls)}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return dict(value) if isinstance(value, Mapping) else value


def _frozen(value: Any) -> Any:
    if isinstance(value, Mapping):
        return FrozenMapping({key: _frozen(item) for key, item in value.items()})
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def _as_data(value: Any) -> Any:
    if isinstance(value, Specification):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {key: _as_data(item) for key, item in value.items()}
    return [_as_data(item) for item in value] if isinstance(value, tuple) else value


def find_kind(kind: object) -> type[Specification]:
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(
            f"There is no model of kind {kind!r}. {suggest(kind, list(KINDS))} A family of your "
            "own must be imported first."
        )
    return KINDS[kind]


def from_dict(table: Mapping[str, Any], cls: type[Specification] | None = None) -> Any:
    """Return the model that `to_dict` gave. A model inside another may leave its `kind` out."""
    table = dict(table)
    if "kind" in table:
        cls = find_kind(table.pop("kind"))
    if cls is None:
        raise InputError(f"The model needs a `kind`: one of {listing(KINDS, 20)}.")
    names = [field.name for field in _fields(cls)]
    for key in table:
        if key not in names:
            raise InputError(f"Unknown key {key!r} for a {cls.kind} model. {suggest(key, names)}")
    if absent := [n for n in names if n not in table and n not in argument_defaults(cls)]:
        raise InputError(f"A {cls.kind} model needs: {listing(absent)}.")
    hints = typing.get_type_hints(cls)
    return cls(**{key: _nested(value, _part_class(hints[key])) for key, value in table.items()})


def _part_class(hint: Any) -> type[Specification] | None:
    if inspect.isclass(hint) and issubclass(hint, Specification):
        return hint
    return next(filter(None, map(_part_class, typing.get_args(hint))), None)


def _nested(value: Any, cls: type[Specification] | None) -> Any:
    if cls is None or not isinstance(value, Mapping):
        return value
    if value and all(isinstance(item, Mapping) for item in value.values()):
        return {name: from_dict(item, cls) for name, item in value.items()}
    return from_dict(value, cls)
