"""What an analysis is asked with, and how a result passes through a user's hands as a table."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar, Concatenate, Self

import pandas as pd

from bayes_rs.arguments import Keys, Period, checked
from bayes_rs.core.fit import Fit
from bayes_rs.core.fitting import infer
from bayes_rs.core.inference import Inference
from bayes_rs.core.model import Model
from bayes_rs.core.results import Result, Source
from bayes_rs.engine.sampling.settings import Settings
from bayes_rs.errors import InputError
from bayes_rs.tables.rows import Rows

# Run independent jobs, here or on an executor, so that one failure loses nothing else.


def run_all[Key, Result](
    function: Callable[..., Result], jobs: Mapping[Key, tuple[Any, ...]], executor: Executor | None
) -> Iterator[tuple[Key, Result | Exception]]:
    """Yield each job's result, or the exception that it raised, in the order given."""
    if executor is None:
        waits = {key: partial(function, *arguments) for key, arguments in jobs.items()}
    elif hasattr(executor, "submit"):
        job = partial(_run, function, uuid.uuid4().hex)
        waits = {key: executor.submit(job, *args).result for key, args in jobs.items()}  # type: ignore[misc]
    else:
        raise InputError("`executor` must be a concurrent.futures.Executor.")
    for key, wait in waits.items():
        try:
            yield key, wait()
        except Exception as error:
            yield key, error


def _run[Result](function: Callable[..., Result], token: str, *arguments: Any) -> Result:
    """Call the function. The token stops Dask from returning its memory of an equal call."""
    return function(*arguments)


# Apply an analysis of one equation to each equation of a model that has several.


def by_equation[**P](
    analyse: Callable[Concatenate[Fit, P], pd.DataFrame],
) -> Callable[Concatenate[Fit, P], pd.DataFrame]:
    """Stack the equations' tables under an outer index level, `equation`."""

    @checked
    @functools.wraps(analyse)
    def stacked(fit: Fit, *args: P.args, **kwargs: P.kwargs) -> pd.DataFrame:
        if not fit.parts:
            return analyse(fit, *args, **kwargs)
        tables = {name: analyse(part, *args, **kwargs) for name, part in fit.parts.items()}
        return pd.concat(tables, names=["equation"])

    return stacked


@dataclass(frozen=True, eq=False)
class Setup:
    """What all the requests of a study work on."""

    model: Model
    table: pd.DataFrame
    settings: Settings
    requests: Mapping[str, Request]
    """By their keys in the study file."""
    model_keys: Mapping[str, Any] = field(default_factory=dict)
    """The model as the study file gives it."""
    folder: Path = Path()
    """That the names of files are relative to."""
    executor: Executor | None = None

    @cached_property
    def rows(self) -> Rows:
        return self.model.rows(self.table)

    @cached_property
    def fit(self) -> Fit:
        """Return the study's fit, which is sampled on first use."""
        return Fit(infer(self.model, self.table, self.settings))

    def request[R: Request](self, kind: type[R]) -> R | None:
        """Return the study's request of that kind, if it has one."""
        return next((given for given in self.requests.values() if isinstance(given, kind)), None)


class Request(Keys):
    """An analysis's table in a study file. Its fields are the keys."""

    fits_by_itself: ClassVar[bool] = False
    """Whether its result has an `internal_fit`, so that the study need make no other."""

    @property
    def looks_ahead_to(self) -> Period:
        """Return the period that the study's forecast must reach, if it needs one."""
        return None

    def for_outcome(self, outcome: str, outcomes: Sequence[str]) -> Request:
        """Return what is asked about one of the study's outcomes."""
        return self

    def check(self, setup: Setup) -> None:
        """Raise an InputError for anything that would make `run` fail. Nothing is sampled yet."""

    def columns(self, setup: Setup) -> list[str]:
        """Return the texts that may name a column, which the study's saved fit then keeps."""
        values = [value if isinstance(value, list) else [value] for _, value in self]
        return [text for several in values for text in several if isinstance(text, str)]

    def run(self, setup: Setup) -> list[Result]:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class TableResult(Result):
    """A result that users get as a DataFrame. Its other fields travel in the table's `attrs`."""

    frame: pd.DataFrame
    source: Source

    function: ClassVar[str]
    """The public function that returns it."""

    def as_table(self) -> pd.DataFrame:
        table = self.frame.copy(deep=False)
        table.attrs = {item.name: getattr(self, item.name) for item in fields(self)[2:]}
        table.attrs |= {"analysis": self.function, "outcome": self.outcome}
        table.attrs["made_from"] = asdict(self.source)
        return table

    @classmethod
    def from_table(cls, table: pd.DataFrame, taker: str = "This") -> Self:
        """Return the result that a table stands for. `taker` is what refuses any other table."""
        if not cls.made(table):
            raise InputError(f"{taker} needs the table that brs.{cls.function} returns.")
        facts, frame = table.attrs, table.copy(deep=False)
        others, frame.attrs = {item.name: facts[item.name] for item in fields(cls)[2:]}, {}
        return cls(frame, Source(**facts["made_from"]), **others)

    @classmethod
    def made(cls, table: pd.DataFrame) -> bool:
        return table.attrs.get("analysis") == cls.function

    @property
    def outcome(self) -> str:
        return self.source.outcome

    def require_made_from(self, inference: Inference) -> None:
        """Refuse a result that says something of one fit, unless it was made from this one."""
        Result.for_report(self, inference)
        if (self.source.model, self.source.seed) != (repr(inference.model), inference.seed):
            raise InputError(
                f"That table of brs.{self.function} is of another fit: {self.source.model}, with "
                f"the seed {self.source.seed}. Make it from the fit that is reported."
            )
