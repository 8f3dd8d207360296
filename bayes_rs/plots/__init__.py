"""Plots. Each returns a matplotlib Figure, which a notebook shows and `savefig` writes."""

from bayes_rs.plots.checks import backtest, posterior_predictive, prior_predictive, residuals
from bayes_rs.plots.countries import alpha_beta, ljung_box, pooling, ranking
from bayes_rs.plots.estimates import effects, response
from bayes_rs.plots.interventions import event_study, placebo, robustness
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
    "event_study",
    "fitted",
    "forecast",
    "funnel",
    "ljung_box",
    "periods",
    "placebo",
    "pooling",
    "posterior_predictive",
    "prior_predictive",
    "progress",
    "ranking",
    "residuals",
    "response",
    "robustness",
    "rootogram",
    "screening",
    "standing",
    "target",
]
