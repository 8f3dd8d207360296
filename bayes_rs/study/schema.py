"""The keys of a study file. Reading one imports nothing heavy, so a mistake is named at once."""

from __future__ import annotations

import tomllib
import typing
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic

from bayes_rs.errors import InputError, suggest

type Period = Any
type Count = Annotated[int, pydantic.Field(strict=True, gt=0)]


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, defer_build=True)


class File(Section):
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


class Source(File):
    country: str | None = None
    time: str | None = None
    value: str | None = None
    multiply: float | None = None


class Counting(Section):
    time: str
    period: str = "month"
    group: str | list[str] | None = None
    totals: list[str] = []
    id: str | None = None


class Data(File):
    dataset: str | None = None
    sources: dict[str, Source] | None = None
    countries: dict[str, str] | None = None
    count: Counting | None = None
    start: Period = None
    end: Period = None


class Sampling(Section):
    draws: Count | None = None
    tune: Count | None = None
    chains: Count = 4
    seed: Annotated[int, pydantic.Field(strict=True, ge=0)] | None = None
    engine: Literal["auto", "pytensor"] = "auto"


class Forecast(Section):
    horizon: Count | None = None
    """By default, as far as the target."""
    scenario: dict[str, Any] | str | None = None
    """Values by regressor, or the name of a file that holds a table of them."""


class Backtest(Section):
    origins: Period = None
    horizon: Count = 1
    of: str | None = None
    per: str | None = None
    top: float = 0.05


class Screen(Section):
    top: int | float = 10
    by: Literal["excess", "expected"] = "excess"
    of: str | None = None
    per: str | None = None
    costs: dict[str, float] | None = None
    keep: list[str] = []


class BeforeAfter(Section):
    site: str
    treated: str
    after: str
    reference: Literal["representative", "remainder"] | None = None
    severity: list[str] = []


class Target(Section):
    by: Period
    below: float | None = None
    percent_below: float | None = None
    baseline: Period = None
    group: str | None = None
    rolling: Count = 1


class Rank(Section):
    at: Period = None
    per: str | None = None
    since: Period = None


class Placebo(Section):
    term: str
    by: Literal["date", "group"] | None = None
    count: Count = 19


class EventStudy(Section):
    term: str
    before: Count | None = None
    after: Annotated[int, pydantic.Field(strict=True, ge=0)] | None = None


class Robustness(Section):
    term: str
    models: dict[str, dict[str, Any]]
    """Each is the keys that differ from `[model]`; or, if it has a `kind`, a whole model."""


class Study(Section):
    title: str | None = None
    formats: Annotated[list[Literal["html", "docx", "xlsx"]], pydantic.Field(min_length=1)] = [
        "html"
    ]
    focus: str | int | None = None
    labels: dict[str, str] = {}
    data: Data = Data.model_construct()
    model: dict[str, Any]
    sampling: Sampling = Sampling.model_construct()
    forecast: Forecast | None = None
    target: Target | None = None
    rank: Rank | None = None
    screen: Screen | None = None
    before_after: BeforeAfter | None = None
    backtest: Backtest | None = None
    placebo: Placebo | None = None
    event_study: EventStudy | None = None
    robustness: Robustness | None = None
    categories: dict[str, list[str]] | None = None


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
    try:
        return Study.model_validate(table)
    except pydantic.ValidationError as error:
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(f"In {path}: {_explain(problems[0])}") from None


def _explain(problem: Any) -> str:
    *sections, key = (part for part in problem["loc"] if isinstance(part, str))
    where = f" in [{'.'.join(sections)}]" if sections else ""
    if problem["type"] == "missing":
        return f"{key!r} is missing{where}."
    if problem["type"] != "extra_forbidden":
        return f"{'.'.join([*sections, key][:2])} = {problem['input']!r}: {problem['msg']}."
    section: Any = Study
    for name in sections:
        if name in section.model_fields:
            section = _section_in(typing.get_type_hints(section)[name])
    return f"unknown key {key!r}{where}. {suggest(key, list(section.model_fields))}"


def _section_in(hint: Any) -> type[Section] | None:
    if isinstance(hint, type) and issubclass(hint, Section):
        return hint
    return next(filter(None, map(_section_in, typing.get_args(hint))), None)
