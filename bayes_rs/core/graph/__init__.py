"""Everything that needs PyMC: distributions, transforms, and running a model's graph."""

from bayes_rs.core.graph.arma import arima_errors, from_partials, made_stationary, multiply
from bayes_rs.core.graph.blocks import decorrelated, filtered, linear_block
from bayes_rs.core.graph.counting import counts, latent_counts
from bayes_rs.core.graph.evaluation import evaluate, observation_law, prior_predictive, simulate
from bayes_rs.core.graph.gaussian import autoregression, gaussian_series, moving_average, system
from bayes_rs.core.graph.latent import autoregressive_steps, latent_path, latent_series, recurrence
from bayes_rs.core.graph.merging import merge
from bayes_rs.core.graph.ops import box_cox
from bayes_rs.core.graph.sampler import sample
from bayes_rs.core.graph.strata import sample_slices
from bayes_rs.core.graph.variables import (
    add_groups,
    by_row,
    data,
    group_totals,
    parameter,
    pooled,
)

__all__ = [
    "add_groups",
    "arima_errors",
    "autoregression",
    "autoregressive_steps",
    "box_cox",
    "by_row",
    "counts",
    "data",
    "decorrelated",
    "evaluate",
    "filtered",
    "from_partials",
    "gaussian_series",
    "group_totals",
    "latent_counts",
    "latent_path",
    "latent_series",
    "linear_block",
    "made_stationary",
    "merge",
    "moving_average",
    "multiply",
    "observation_law",
    "parameter",
    "pooled",
    "prior_predictive",
    "recurrence",
    "sample",
    "sample_slices",
    "simulate",
    "system",
]
