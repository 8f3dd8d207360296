"""Plots. Each returns a matplotlib Figure, which a notebook shows and `savefig` writes."""

from bayes_rs.plots.checks import backtest, posterior_predictive, prior_predictive, residuals
from bayes_rs.plots.estimates import effects
from bayes_rs.plots.series import components, counterfactual, fitted, forecast

__all__ = [
    "backtest",
    "components",
    "counterfactual",
    "effects",
    "fitted",
    "forecast",
    "posterior_predictive",
    "prior_predictive",
    "residuals",
]
