"""The titles, captions and headings of tables, and the words for what their cells name."""

import re
from collections.abc import Callable

import pandas as pd

from bayes_rs.plots.labels import Labels
from bayes_rs.plots.sites import METHODS
from bayes_rs.wording import capitalised

INTERVALS = "In brackets are 95% intervals."
MEASURES = {
    "percent_change": "Change, %", "change": "Change", "avoided": "Avoided in all",
    "avoided_on_average": "Avoided on average", "percent_first": "At first, %",
    "percent_lasting": "In the long run, %", "change_first": "At first",
    "change_lasting": "In the long run", "half_life": "Half-life, in periods",
    "odds_ratio": "Odds ratio", "percent_if_present": "Change, %",
}  # fmt: skip
_FURTHER_MEASURES = {
    "percent_direct": "Direct change, %",
    "percent_through_exposure": "Through exposure, %",
    "percent_other_sign": "Sites where it goes the other way, %",
}
_TESTS = {
    "ljung_box": "Ljung-Box", "box_pierce": "Box-Pierce", "heteroscedasticity": "Constant spread",
    "normality": "Normality", "rmspe": "RMSPE", "mape": "MAPE", "zeros": "Zeros", "aic": "AIC",
    "bic": "BIC", "pseudo_r2": "Pseudo-R2",
}  # fmt: skip
# For the tables that need no more than these: the title, the caption and some headings.
PLAIN: dict[str, tuple[str, str, dict[str, str]]] = {
    "heterogeneity": (
        "How much the sites differ",
        f"The probability is that of a value above the negligible one. {INTERVALS}",
        {},
    ),
    "goodness_of_fit": ("Goodness of fit", "For comparison with other software.", {}),
    "peak": (
        "The date of the peak",
        "The probability that each period has the highest value of all.",
        {"past": "In the past"},
    ),
    "uncertainty_shares": (
        "Sources of uncertainty",
        "How much of the forecast's variance comes from each part.",
        {"growth": "Traffic"},
    ),
    "backtest": (
        "Backtest",
        "Lower errors are better. About 90% should be inside their interval.",
        {},
    ),
    "backtest_by_horizon": ("Backtest by horizon", "Lower errors are better.", {}),
    "site_backtest": (
        "Backtest",
        "The share of later crashes on the worst of the network, the log score (higher is "
        "better), and the predicted total over the observed one.",
        {},
    ),
    "sites": (
        "The sites",
        "Exposure is the sum of what the formula's offset is the log of, such as years.",
        {},
    ),
    "modification_factors": (
        "Crash modification factors",
        f"Below 1, there were fewer crashes. {INTERVALS}",
        {"cmf": "Factor", "sd": "Standard error", "p_below_1": "Chance of a fall"},
    ),
    "summary": (
        "Parameters",
        "R-hat should be 1.01 or less, and each effective sample size (ESS) 400 or more. "
        f"{INTERVALS}",
        {},
    ),
    "residual_tests": (
        "Residual tests",
        "A p-value under 0.05 is a failure. RMSPE and MAPE are fractions.",
        {},
    ),
    "prior_sensitivity": (
        "Prior sensitivity",
        "A prior figure above 0.1 means that the prior matters for that parameter.",
        {},
    ),
    "robustness": (
        "The effect under other models",
        "Each is the average while in force. A gap in the leave-one-out score of under twice its "
        f"standard error decides nothing. {INTERVALS}",
        {"fit": "Model", "median": "Change, %", "failed_checks": "Tests failed"},
    ),
    "event_study": (
        "The effect by period",
        f"Each is measured from period -1, and the first includes all earlier ones. {INTERVALS}",
        {"period": "Periods since the start", "median": "Change", "groups": "Series"},
    ),
    "placebo": (
        "Placebos",
        f"None of these happened. {INTERVALS}",
        {"start": "False start", "groups": "Falsely treated", "median": "Change, %"},
    ),
}
HIDDEN = {
    "robustness": ("periods", "elpd", "high_pareto_k"),
    "placebo": ("real", "real_rank", "p_value", "ok"),
    "backtest": ("regressors",),
    "backtest_by_horizon": ("regressors", "ahead"),
}


def parameter_words(name: str, labels: Labels) -> str:
    """Such as beta[the seat belt law]. The code's own name stays before the bracket."""
    if not (found := re.fullmatch(r"([^\[]+)\[(.+)\]", name)):
        return name
    inner = found[2]
    return (
        f"{found[1]}[{labels.group(inner) if labels.group(inner) != inner else labels.name(inner)}]"
    )


def with_words(table: pd.DataFrame, labels: Labels) -> pd.DataFrame:
    def tests(names: str) -> str:
        return ", ".join(
            _TESTS.get(own) or capitalised(own.replace("_", " ")) for own in names.split(", ")
        )

    def series(name: str) -> str:
        return (
            labels.group(name)
            if labels.group(name) != name or not labels.has(name)
            else labels.title(name)
        )

    words: dict[str, Callable[[str], str]] = {
        "group": labels.group,
        "site": labels.group,
        "groups": lambda names: ", ".join(map(labels.group, names.split(", "))),
        "start": labels.period_text,
        "series": series,
        "outcome": labels.title,
        "equation": capitalised,
        "parameter": lambda name: parameter_words(name, labels),
        "measure": lambda name: (MEASURES | _FURTHER_MEASURES).get(name) or tests(name),
        "method": lambda name: METHODS.get(name, name),
        "test": tests,
        "statistic": tests,
        "failed_checks": tests,
    }
    texts = [key for key in words if key in table and table[key].dtype.kind not in "iufbM"]
    return table.assign(**{key: table[key].astype(str).map(words[key]) for key in texts})
