"""What each parameter is for, which says whether a finding rests on it."""

import enum

from bayes_rs.core.family import formulas_of
from bayes_rs.core.inference import Inference
from bayes_rs.sampling.summaries import scalars


class Role(enum.Enum):
    ESTIMATE = enum.auto()
    """Findings quote it, or build on it."""
    NUISANCE = enum.auto()
    """It only shapes the noise or a transform."""
    WAVE = enum.auto()
    """The weight of one of a season's sine waves."""


def roles(inference: Inference) -> dict[str, Role]:
    """By the names of the rows of `summary()`."""
    found = {}
    for equation, own in inference.equations.items():
        regressors = (formula.regressors(own.rows) for formula in formulas_of(own.model))
        waves = {c.label for X in regressors for c in X.columns if c.function == "harmonics"}
        for name in own.reported:
            role = Role.NUISANCE if name in own.model.nuisance else Role.ESTIMATE
            of_waves = {f"{name}[{label}]" for label in waves}
            for row in scalars(own.posterior, [name]):
                found[f"{equation}.{row}" if equation else row] = (
                    Role.WAVE if row in of_waves else role
                )
    return found
