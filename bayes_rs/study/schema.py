"""The keys of a study file. Reading one does not import PyMC, so a mistake is named soon."""

from __future__ import annotations

import tomllib
import typing
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic

from bayes_rs.arguments import Count, Keys, Period, Whole
from bayes_rs.errors import InputError, suggest

_DEEPEST = 12


class File(Keys):
    """A file, and the arguments of `read_table`."""

    file: str | None = None
    url: str | None = None
    filter: dict[str, Any] | None = None
    sheet: str | None = None
    header: int | list[int] | None = None
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    date_format: str | None = None
    missing: list[str | int] = []
    text: list[str] = []
    wide: bool | None = None
    date: str | list[str] = []
    keep_totals: bool = False


class SourceKeys(File):
    country: str | None = None
    time: str | None = None
    value: str | None = None
    multiply: float | None = None


class Counting(Keys):
    time: str
    period: str = "month"
    group: str | list[str] | None = None
    totals: list[str] = []
    id: str | None = None
    severity: dict[str, Any] | list[Any] | None = None
    accept: list[str] = []


class Inventory(File):
    """The roads that the crashes are placed on, and the arguments of `place_crashes`."""

    dataset: str | None = None
    route: str | list[str]
    at: str
    begin: str
    end: str
    time: str | list[str] | None = None
    id: str | None = None
    accept: list[str] = []
    severity: dict[str, Any] | list[Any] | None = None


class Shapes(File):
    """The zones, segments or junctions. With `at`, the other arguments are `place_crashes`'s."""

    dataset: str | None = None
    on: str | None = None
    """The table's column that names each row's shape, where its rows are not crashes."""
    at: list[str] | None = None
    within: float | None = None
    crs: str | int | None = None
    time: str | list[str] | None = None
    id: str | None = None
    accept: list[str] = []
    severity: dict[str, Any] | list[Any] | None = None


class Data(File):
    dataset: str | None = None
    sources: dict[str, SourceKeys] | None = None
    countries: dict[str, str] | None = None
    count: Counting | None = None
    inventory: Inventory | None = None
    shapes: Shapes | None = None
    start: Period = None
    end: Period = None
    leave_out: dict[str, Annotated[str, pydantic.Field(pattern=r"\S")]] = {}
    """The reason for each group that is not to be used."""


class Sampling(Keys):
    draws: Count | None = None
    tune: Count | None = None
    chains: Count = 4
    seed: Whole | None = None
    engine: Literal["auto", "pytensor"] = "auto"


class Study(Keys):
    title: str | None = None
    formats: Annotated[list[Literal["html", "docx", "xlsx"]], pydantic.Field(min_length=1)] = [
        "html"
    ]
    length: Literal["full", "brief"] = "full"
    focus: str | int | None = None
    labels: dict[str, str] = {}
    data: Data = Data.model_construct()
    model: dict[str, Any]
    sampling: Sampling = Sampling.model_construct()
    requests: dict[str, Any] = {}
    """Every other table of the file, as the `Request` of the analysis that has that key."""

    @property
    def models(self) -> list[dict[str, Any]]:
        """Return the keys of each model: one, or one for each formula of a list."""
        formulas = self.model.get("formula")
        if not (formulas and isinstance(formulas, list)):
            return [self.model]
        return [self.model | {"formula": formula} for formula in formulas]


def read_study(path: Path) -> Study:
    try:
        contents = path.read_bytes()
        wide = contents[:2] in (b"\xff\xfe", b"\xfe\xff")
        table = tomllib.loads(contents.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the study {path}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save the study again as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    except ValueError:
        raise InputError(f"{path} has a number with too many digits.") from None
    except RecursionError:
        table = None
    if table is None or _is_deeper_than(table, _DEEPEST):
        raise InputError(f"{path} is nested too deeply: a study has at most {_DEEPEST} levels.")
    usual = [key for key in Study.model_fields if key != "requests"]
    try:
        others = {key: keys for key, keys in table.items() if key not in usual}
        study = {key: keys for key, keys in table.items() if key in usual}
        return _validated(Study, study | {"requests": _requests(others, usual)})
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


def _is_deeper_than(value: object, levels: int) -> bool:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return any(levels == 0 or _is_deeper_than(item, levels - 1) for item in inner)


def _requests(tables: dict[str, Any], other_keys: list[str]) -> dict[str, Keys]:
    if not tables:
        return {}
    import bayes_rs.reporting  # noqa: F401  (registers the analyses)
    from bayes_rs.questions.registry import requests

    known = requests()
    for key in (key for key in tables if key not in known):
        raise InputError(f"unknown key {key!r}. {suggest(key, [*other_keys, *known])}")
    return {key: _validated(kind, tables[key], key) for key, kind in known.items() if key in tables}


def _validated[K: Keys](kind: type[K], table: Any, *within: str) -> K:
    try:
        return kind.model_validate(table)
    except pydantic.ValidationError as error:
        problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    inner = [part for part in problem["loc"] if isinstance(part, str)]
    *sections, key = [*within, *inner]
    where = f" in [{'.'.join(sections)}]" if sections else ""
    if problem["type"] == "missing":
        raise InputError(f"{key!r} is missing{where}.")
    if problem["type"] != "extra_forbidden":
        name = ".".join([*sections, key][:2])
        raise InputError(f"{name} = {problem['input']!r}: {problem['msg']}.")
    section: Any = kind
    for name in inner[:-1]:
        if name in section.model_fields:
            section = _section_in(typing.get_type_hints(section)[name])
    raise InputError(f"unknown key {key!r}{where}. {suggest(key, list(section.model_fields))}")


def _section_in(hint: Any) -> type[Keys] | None:
    if isinstance(hint, type) and issubclass(hint, Keys):
        return hint
    return next(filter(None, map(_section_in, typing.get_args(hint))), None)
