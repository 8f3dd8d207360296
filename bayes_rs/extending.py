"""The names that a family or an analysis of your own is written with.

docs/extending.md has a recipe for each.
"""

from bayes_rs.core.findings import Check, judged
from bayes_rs.core.fit import inference_of
from bayes_rs.core.results import Result, Source
from bayes_rs.engine import graph
from bayes_rs.formulas.priors import (
    POSITIVE,
    REAL,
    SIGNED_UNIT,
    UNIT,
    Parameter,
    Prior,
    half_normal,
    normal,
)
from bayes_rs.presentation.section import Section, Statement
from bayes_rs.questions.registry import register
from bayes_rs.questions.requests import Request

__all__ = [
    "POSITIVE",
    "REAL",
    "SIGNED_UNIT",
    "UNIT",
    "Check",
    "Parameter",
    "Prior",
    "Request",
    "Result",
    "Section",
    "Source",
    "Statement",
    "graph",
    "half_normal",
    "inference_of",
    "judged",
    "normal",
    "register",
]
