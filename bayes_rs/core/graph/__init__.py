"""Everything that needs PyMC: distributions, transforms, and running a model's graph."""

from bayes_rs.core.graph.evaluation import evaluate, observation_law, prior_predictive, simulate
from bayes_rs.core.graph.gaussian import autoregression, box_cox, gaussian_series, system
from bayes_rs.core.graph.sampler import sample
from bayes_rs.core.graph.variables import data, parameter

__all__ = [
    "autoregression",
    "box_cox",
    "data",
    "evaluate",
    "gaussian_series",
    "observation_law",
    "parameter",
    "prior_predictive",
    "sample",
    "simulate",
    "system",
]
