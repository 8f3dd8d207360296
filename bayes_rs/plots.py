"""Plots. Each returns a matplotlib Figure, whose `table()` has the numbers that it is drawn from.

A notebook shows it, in a loop too, and so does `plt.show()`. Every plot takes `labels=`, with words
for columns, terms and groups. One that has a single panel takes `ax=`, the Axes to draw in.
"""

from bayes_rs.questions.areas.pictures import map
from bayes_rs.questions.checks.pictures import (
    cure,
    data,
    ljung_box,
    posterior_predictive,
    prior_predictive,
    residuals,
    rootogram,
)
from bayes_rs.questions.countries.pictures import (
    alpha_beta,
    curve,
    funnel,
    hierarchy,
    pooling,
    progress,
    ranking,
    standing,
)
from bayes_rs.questions.effects.pictures import counterfactual, effects, response
from bayes_rs.questions.explaining.pictures import waterfall, wedges
from bayes_rs.questions.forecasts.pictures import (
    alternatives,
    backtest,
    components,
    fitted,
    forecast,
    periods,
    target,
)
from bayes_rs.questions.laws.pictures import event_study, placebo, robustness
from bayes_rs.questions.monitoring.pictures import signals, year_so_far
from bayes_rs.questions.roads.pictures import projects, route, screening

__all__ = [
    "alpha_beta",
    "alternatives",
    "backtest",
    "components",
    "counterfactual",
    "cure",
    "curve",
    "data",
    "effects",
    "event_study",
    "fitted",
    "forecast",
    "funnel",
    "hierarchy",
    "ljung_box",
    "map",
    "periods",
    "placebo",
    "pooling",
    "posterior_predictive",
    "prior_predictive",
    "progress",
    "projects",
    "ranking",
    "residuals",
    "response",
    "robustness",
    "rootogram",
    "route",
    "screening",
    "signals",
    "standing",
    "target",
    "waterfall",
    "wedges",
    "year_so_far",
]
