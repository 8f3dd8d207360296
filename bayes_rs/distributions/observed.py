"""The distribution of a model's observed variable, be it one of ours or of PyMC's own."""

import numpy as np
import pymc as pm

from bayes_rs.deferred import Tensor
from bayes_rs.distributions.distribution import Distribution
from bayes_rs.distributions.evaluation import Draws, evaluate
from bayes_rs.distributions.plain_distribution import PlainDistribution
from bayes_rs.distributions.vectors import DistributionVariable
from bayes_rs.errors import InputError
from bayes_rs.tables.rows import Rows


def observed_variable(model: pm.Model) -> Tensor:
    if len(model.observed_RVs) == 1:
        return model.observed_RVs[0]
    if "y" in (variable.name for variable in model.observed_RVs):
        return model["y"]
    raise InputError("A family's graph must observe the outcome, in a variable named 'y'.")


def has_own_distribution(model: pm.Model) -> bool:
    return isinstance(observed_variable(model).owner.op, DistributionVariable)


def _require_plain_rows(model: pm.Model, variable: Tensor, rows: Rows) -> None:
    seen = evaluate(model, [model.rvs_to_values[variable]], {})[0][0]
    if getattr(variable.owner.op, "ndim_supp", 0) or seen.shape != rows.outcome.shape:
        raise InputError(
            f"This needs {variable.name!r} to have a value and a density for each row. Observe all "
            "of rows.outcome, with a distribution of one number, or with one of the series in "
            "bayes_rs.core.graph."
        )
    if not np.allclose(seen[rows.known], rows.outcome[rows.known], rtol=1e-6):
        raise InputError(
            f"{variable.name!r} must observe rows.outcome itself, or results are on another scale. "
            "For a model of its log, use pm.LogNormal, or graph.gaussian_series with 'log'."
        )


def observation_distribution(model: pm.Model, rows: Rows, draws: Draws) -> Distribution:
    variable, count = observed_variable(model), len(next(iter(draws.values())))
    if not has_own_distribution(model):
        _require_plain_rows(model, variable, rows)
        return PlainDistribution(model, variable, rows.outcome, draws, count)
    node = variable.owner
    return node.op.distribution(
        rows.outcome, count, *evaluate(model, node.op.dist_params(node), draws)
    )
