"""Refuse an argument of the wrong kind by name, before it can fail somewhere deep inside."""

import functools
import inspect
import math
import numbers
import types
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated, Any

import pydantic

from bayes_rs.errors import InputError

# The base of every table of a study file.

type Period = Any
type Count = Annotated[int, pydantic.Field(strict=True, gt=0)]
type Whole = Annotated[int, pydantic.Field(strict=True, ge=0)]


class Keys(pydantic.BaseModel):
    """Its fields are the keys that the table may have. Any other is refused."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, defer_build=True)


# Refuse an argument of the wrong kind by name, before it can fail somewhere deep inside.

MOST = {
    "draws": 100_000, "tune": 100_000, "chains": 100, "count": 10_000, "horizon": 5_000,
    "before": 1_000, "after": 1_000, "draws in all chains": 1_000_000, "candidates": 1_000,
}  # fmt: skip
"""Far above real use, and below what would take all the memory or never end."""
_NAMES: dict[Any, str] = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "True or False",
    Mapping: "a mapping, such as a dict",
    Sequence: "a list",
    Iterable: "a list",
    types.NoneType: "None",
}


def checked[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Hold a public function's arguments to their annotations, but not what is inside them."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checking(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            given = signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(f"{function.__name__}() {error}") from None
        for name, kinds in _kinds(inspect.unwrap(function)).items():
            if name in given and not any(_is(given[name], kind) for kind in kinds):
                wanted = " or ".join(dict.fromkeys(map(_name, kinds)))
                raise InputError(f"`{name}` must be {wanted}, not {_shown(given[name])}.")
        return function(*args, **kwargs)

    return checking


@functools.cache
def _kinds(function: Any) -> dict[str, list[Any]]:
    """Return the kinds of value that each argument may be. One that may be anything is left out."""
    by_name = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.annotation is parameter.empty or parameter.kind.name.startswith("VAR"):
            continue
        holder = types.SimpleNamespace(__annotations__={name: parameter.annotation})
        kinds = _alternatives(typing.get_type_hints(holder, function.__globals__)[name])
        if Any not in kinds and object not in kinds:
            by_name[name] = kinds
    return by_name


def _alternatives(hint: Any) -> list[Any]:
    if isinstance(hint, typing.TypeAliasType):
        return _alternatives(hint.__value__)
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return [kind for part in parts for kind in _alternatives(part)]
    return list(parts) if origin is typing.Literal else [origin or hint]


def _is(value: Any, kind: Any) -> bool:
    if not isinstance(kind, type):
        return isinstance(value, type(kind)) and value == kind
    if kind is bool:
        return isinstance(value, numbers.Integral) or type(value).__name__ == "bool"
    if kind in (int, float):
        number = numbers.Integral if kind is int else numbers.Real
        return isinstance(value, number) and not isinstance(value, bool) and value == value
    if kind is Sequence:
        return isinstance(value, Iterable) and not isinstance(value, Mapping)
    if kind.__name__ == "Executor":  # Dask's has the method, and need not have the class
        return hasattr(value, "submit")
    return isinstance(value, kind)


def _name(kind: Any) -> str:
    if not isinstance(kind, type):
        return repr(kind)
    return _NAMES.get(kind, "a path" if kind.__name__ == "PathLike" else f"a {kind.__name__}")


def _shown(value: Any) -> str:
    simple = isinstance(value, str | numbers.Number | types.NoneType)
    return f"{value!r:.60}" if simple else f"a {type(value).__name__}"


def require_whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"`{name}` must be a whole number, {least} or more, not {value!r}.")
    if int(value) > MOST.get(name, math.inf):
        raise InputError(f"`{name}` can be at most {MOST[name]:,}, not {int(value):,}.")
