"""The PyMC building blocks that a family writes its `graph` with.

Each is imported on first use, so that a model can be specified, and a study checked, without the
seconds that importing PyMC takes.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayes_rs.distributions.arma import arima_errors, from_partials, made_stationary, multiply
    from bayes_rs.distributions.blocks import Columns, autoregressive, decorrelated, linear_block
    from bayes_rs.distributions.counted import counted_series
    from bayes_rs.distributions.counts import counts, latent_counts
    from bayes_rs.distributions.evaluation import evaluate, free_shapes, prior_predictive, simulate
    from bayes_rs.distributions.gaussian import (
        as_trend,
        autoregression,
        gaussian_series,
        moving_average,
        system,
    )
    from bayes_rs.distributions.guided import guided
    from bayes_rs.distributions.joining import join
    from bayes_rs.distributions.latent import (
        autoregressive_steps,
        latent_path,
        latent_series,
        recurrence,
    )
    from bayes_rs.distributions.observed import (
        has_own_distribution,
        observation_distribution,
        observed_variable,
    )
    from bayes_rs.distributions.ops import box_cox
    from bayes_rs.distributions.parameters import (
        add_groups,
        by_row,
        data,
        group_totals,
        only_declared,
        parameter,
        pooled,
    )
    from bayes_rs.distributions.sites import site_counts, site_parts
    from bayes_rs.distributions.vectors import name_the_mean, starting_at

_MODULES = (
    "arma", "blocks", "counted", "sites", "counts", "evaluation", "gaussian", "guided", "joining",
    "latent", "observed", "ops", "parameters", "vectors",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    for module in () if name.startswith("_") else _MODULES:
        found = getattr(importlib.import_module(f"bayes_rs.distributions.{module}"), name, None)
        if getattr(found, "__module__", "").endswith(f"distributions.{module}"):
            globals()[name] = found
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
