"""Every analysis, registered once. The study runner and the report only loop over them."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import pandas as pd

from bayes_rs.core.results import Result
from bayes_rs.errors import InputError
from bayes_rs.presentation.context import Context
from bayes_rs.presentation.section import Section
from bayes_rs.questions.requests import Request, TableResult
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
        ANALYSES[:] = [analysis for analysis in ANALYSES if not (key and analysis.key == key)]
        ANALYSES.append(Analysis(result, write, key, request, unasked))
        return write

    return add


def requests() -> dict[str, type[Request]]:
    """Return the `Request` class of each key that a study file may have."""
    return {analysis.key: analysis.request for analysis in ANALYSES if analysis.request}


def as_result(given: object) -> Result:
    """Return the `Result` behind whatever an analysis's function returned."""
    given = getattr(given, "evaluation", given)
    for kind in (analysis.result for analysis in ANALYSES):
        if isinstance(given, kind):
            return given
        if isinstance(given, pd.DataFrame) and issubclass(kind, TableResult) and kind.made(given):
            return kind.from_table(given)
    names = dict.fromkeys(
        getattr(analysis.result, "function", analysis.key) for analysis in ANALYSES
    )
    raise InputError(
        f"A report has no section for this {type(given).__name__}. It takes what "
        f"{in_words(filter(None, names), 30, 'or')} returns, as it was returned."
    )


def sections_of(result: Result, context: Context) -> list[Section]:
    written = next(analysis for analysis in ANALYSES if isinstance(result, analysis.result)).write(
        result, context
    )
    return [written] if isinstance(written, Section) else list(written)


def unasked_results(context: Context) -> list[Result]:
    """Return the results that a report has without being asked, such as the effects."""
    return [
        result for analysis in ANALYSES if analysis.unasked for result in analysis.unasked(context)
    ]
