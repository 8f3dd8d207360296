"""The law of a model's observed variable, whether that is one of ours or one of PyMC's own."""

import pymc as pm

from bayes_rs.deferred import Tensor
from bayes_rs.distributions.evaluation import Draws, evaluate
from bayes_rs.distributions.law import Law
from bayes_rs.distributions.plain_law import PlainLaw
from bayes_rs.distributions.vectors import LawVariable
from bayes_rs.errors import InputError
from bayes_rs.tables.rows import Rows


def observed_variable(model: pm.Model) -> Tensor:
    if len(model.observed_RVs) == 1:
        return model.observed_RVs[0]
    if "y" in (variable.name for variable in model.observed_RVs):
        return model["y"]
    raise InputError("A family's graph must observe the outcome, in a variable named 'y'.")


def has_own_law(model: pm.Model) -> bool:
    return isinstance(observed_variable(model).owner.op, LawVariable)


def observation_law(model: pm.Model, rows: Rows, draws: Draws) -> Law:
    variable, count = observed_variable(model), len(next(iter(draws.values())))
    if not has_own_law(model):
        return PlainLaw(model, variable, rows.outcome, draws, count)
    node = variable.owner
    return node.op.law(rows.outcome, count, *evaluate(model, node.op.dist_params(node), draws))
