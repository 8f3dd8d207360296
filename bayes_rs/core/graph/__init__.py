"""Everything that needs PyMC: distributions, transforms, and running a model's graph."""

from bayes_rs.core.graph.counting import counts
from bayes_rs.core.graph.evaluation import evaluate, observation_law, prior_predictive, simulate
from bayes_rs.core.graph.gaussian import autoregression, gaussian_series, moving_average, system
from bayes_rs.core.graph.ops import box_cox
from bayes_rs.core.graph.sampler import sample
from bayes_rs.core.graph.variables import add_groups, by_row, data, group_totals, parameter, pooled

__all__ = [
    "add_groups",
    "autoregression",
    "box_cox",
    "by_row",
    "counts",
    "data",
    "evaluate",
    "gaussian_series",
    "group_totals",
    "moving_average",
    "observation_law",
    "parameter",
    "pooled",
    "prior_predictive",
    "sample",
    "simulate",
    "system",
]
