"""Bayesian road-safety models on PyMC and ArviZ."""

import importlib
from typing import TYPE_CHECKING, Any

from bayes_rs.caches import give_pytensor_a_folder

if TYPE_CHECKING:
    from bayes_rs import plots
    from bayes_rs.analysis.backtesting import backtest
    from bayes_rs.analysis.collinearity import collinearity
    from bayes_rs.analysis.comparison import compare
    from bayes_rs.analysis.contrasts import contrast
    from bayes_rs.analysis.counts import heterogeneity
    from bayes_rs.analysis.effects import effects
    from bayes_rs.analysis.event_studies import event_study
    from bayes_rs.analysis.goodness import goodness_of_fit
    from bayes_rs.analysis.outliers import auxiliary_residuals
    from bayes_rs.analysis.outlook import peak, uncertainty_shares
    from bayes_rs.analysis.placebos import placebo
    from bayes_rs.analysis.ranking import probability_safer, rank
    from bayes_rs.analysis.residuals import autocorrelations, residual_tests
    from bayes_rs.analysis.robustness import robustness
    from bayes_rs.analysis.screening import screen
    from bayes_rs.analysis.sensitivity import prior_sensitivity
    from bayes_rs.analysis.targets import target
    from bayes_rs.analysis.thresholds import threshold_search
    from bayes_rs.analysis.treatments import before_after
    from bayes_rs.core.fit import Fit
    from bayes_rs.core.forecast import Forecast
    from bayes_rs.core.model import Model
    from bayes_rs.errors import DataWarning, FitWarning, InputError
    from bayes_rs.models import (
        Arima,
        BoxCox,
        CountRegression,
        Drag,
        Growth,
        LatentRisk,
        Prognosis,
        RiskDecay,
        Smeed,
        StateSpace,
        load,
    )
    from bayes_rs.reporting import report
    from bayes_rs.study.runner import run_studies
    from bayes_rs.tables.crashes import count_crashes
    from bayes_rs.tables.datasets import load_dataset
    from bayes_rs.tables.monthly import calendar_days, to_monthly
    from bayes_rs.tables.panel import read_panel
    from bayes_rs.tables.reading import read_table

__all__ = [
    "Arima",
    "BoxCox",
    "CountRegression",
    "DataWarning",
    "Drag",
    "Fit",
    "FitWarning",
    "Forecast",
    "Growth",
    "InputError",
    "LatentRisk",
    "Model",
    "Prognosis",
    "RiskDecay",
    "Smeed",
    "StateSpace",
    "autocorrelations",
    "auxiliary_residuals",
    "backtest",
    "before_after",
    "calendar_days",
    "collinearity",
    "compare",
    "contrast",
    "count_crashes",
    "effects",
    "event_study",
    "goodness_of_fit",
    "heterogeneity",
    "load",
    "load_dataset",
    "peak",
    "placebo",
    "plots",
    "prior_sensitivity",
    "probability_safer",
    "rank",
    "read_panel",
    "read_table",
    "report",
    "residual_tests",
    "robustness",
    "run_studies",
    "screen",
    "target",
    "threshold_search",
    "to_monthly",
    "uncertainty_shares",
]

# Each name is imported on first use, so that the command line starts at once.
_HOMES = {
    "analysis.backtesting": ["backtest"],
    "analysis.collinearity": ["collinearity"],
    "analysis.comparison": ["compare"],
    "analysis.contrasts": ["contrast"],
    "analysis.counts": ["heterogeneity"],
    "analysis.effects": ["effects"],
    "analysis.event_studies": ["event_study"],
    "analysis.goodness": ["goodness_of_fit"],
    "analysis.outliers": ["auxiliary_residuals"],
    "analysis.outlook": ["peak", "uncertainty_shares"],
    "analysis.placebos": ["placebo"],
    "analysis.ranking": ["probability_safer", "rank"],
    "analysis.residuals": ["autocorrelations", "residual_tests"],
    "analysis.robustness": ["robustness"],
    "analysis.screening": ["screen"],
    "analysis.sensitivity": ["prior_sensitivity"],
    "analysis.targets": ["target"],
    "analysis.thresholds": ["threshold_search"],
    "analysis.treatments": ["before_after"],
    "core.fit": ["Fit"],
    "core.forecast": ["Forecast"],
    "core.model": ["Model"],
    "errors": ["DataWarning", "FitWarning", "InputError"],
    "models": [
        "Arima",
        "BoxCox",
        "CountRegression",
        "Drag",
        "Growth",
        "LatentRisk",
        "Prognosis",
        "RiskDecay",
        "Smeed",
        "StateSpace",
        "load",
    ],
    "reporting": ["report"],
    "study.runner": ["run_studies"],
    "tables.crashes": ["count_crashes"],
    "tables.datasets": ["load_dataset"],
    "tables.monthly": ["calendar_days", "to_monthly"],
    "tables.panel": ["read_panel"],
    "tables.reading": ["read_table"],
}

give_pytensor_a_folder()


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("bayes_rs.plots")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("bayes-rs")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"bayes_rs.{home}"), name)
    raise AttributeError(f"module 'bayes_rs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
