"""Plots. Each returns a matplotlib Figure, which a notebook shows and `savefig` writes."""

from bayes_rs.plots.checks import backtest, posterior_predictive, prior_predictive, residuals
from bayes_rs.plots.countries import alpha_beta, ljung_box, pooling, ranking
from bayes_rs.plots.estimates import effects
from bayes_rs.plots.prognosis import alternatives, periods
from bayes_rs.plots.rates import funnel, progress, standing
from bayes_rs.plots.series import components, counterfactual, fitted, forecast
from bayes_rs.plots.sites import cure, rootogram, screening
from bayes_rs.plots.targets import target

__all__ = [
    "alpha_beta",
    "alternatives",
    "backtest",
    "components",
    "counterfactual",
    "cure",
    "effects",
    "fitted",
    "forecast",
    "funnel",
    "ljung_box",
    "periods",
    "pooling",
    "posterior_predictive",
    "prior_predictive",
    "progress",
    "ranking",
    "residuals",
    "rootogram",
    "screening",
    "standing",
    "target",
]
