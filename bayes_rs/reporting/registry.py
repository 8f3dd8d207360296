"""Every analysis, registered once. The study runner and the report only loop over them."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import pandas as pd

from bayes_rs.analysis.contract import Request, TableResult
from bayes_rs.core.results import Result
from bayes_rs.errors import InputError
from bayes_rs.reporting.context import Context
from bayes_rs.reporting.section import Section
from bayes_rs.wording import in_words

type Writer = Callable[[Any, Context], Section | Iterable[Section]]


class Analysis(NamedTuple):
    result: type[Result]
    write: Writer
    key: str
    request: type[Request] | None
    unasked: Callable[[Context], Iterable[Result]] | None


ANALYSES: list[Analysis] = []


def register[W: Writer](
    result: type[Result],
    key: str = "",
    request: type[Request] | None = None,
    unasked: Callable[[Context], Iterable[Result]] | None = None,
) -> Callable[[W], W]:
    """Decorate the function that turns a result into its section, or several.

    Args:
        result: The class of that result.
        key: The name of its table in a study file.
        request: That table's keys.
        unasked: The results that a report has though nobody asked for them.
    """

    def add(write: W) -> W:
        ANALYSES[:] = [own for own in ANALYSES if not (key and own.key == key)]
        ANALYSES.append(Analysis(result, write, key, request, unasked))
        return write

    return add


def requests() -> dict[str, type[Request]]:
    return {own.key: own.request for own in ANALYSES if own.request}


def as_result(given: object) -> Result:
    """From whatever the analysis's function returned."""
    given = getattr(given, "evaluation", given)
    for kind in (own.result for own in ANALYSES):
        if isinstance(given, kind):
            return given
        if isinstance(given, pd.DataFrame) and issubclass(kind, TableResult) and kind.made(given):
            return kind.of(given)
    names = dict.fromkeys(getattr(own.result, "function", own.key) for own in ANALYSES)
    raise InputError(
        f"A report has no section for this {type(given).__name__}. It takes what "
        f"{in_words(filter(None, names), 30, 'or')} returns, as it was returned."
    )


def sections_of(result: Result, context: Context) -> list[Section]:
    found = next(own for own in ANALYSES if isinstance(result, own.result)).write(result, context)
    return [found] if isinstance(found, Section) else list(found)


def unasked_results(context: Context) -> list[Result]:
    return [result for own in ANALYSES if own.unasked for result in own.unasked(context)]
