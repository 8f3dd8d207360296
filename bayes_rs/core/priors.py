"""What a family declares its `parameters` with."""

from bayes_rs.formulas.priors import (
    POSITIVE,
    REAL,
    SIGNED_UNIT,
    UNIT,
    Parameter,
    Prior,
    Priors,
    half_normal,
    normal,
)

__all__ = [
    "POSITIVE",
    "REAL",
    "SIGNED_UNIT",
    "UNIT",
    "Parameter",
    "Prior",
    "Priors",
    "half_normal",
    "normal",
]
