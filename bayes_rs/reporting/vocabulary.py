"""The words for what the cells of tables name."""

import re
from collections.abc import Callable, Collection

import pandas as pd

from bayes_rs.plots.labels import Labels
from bayes_rs.plots.sites import METHODS
from bayes_rs.wording import capitalised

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


def parameter_words(name: str, labels: Labels) -> str:
    """Such as beta[the seat belt law]. The code's own name stays before the bracket."""
    if not (found := re.fullmatch(r"([^\[]+)\[(.+)\]", name)):
        return name
    inner = found[2]
    words = labels.group(inner) if labels.group(inner) != inner else labels.term(inner)
    return f"{found[1]}[{words}]"


def with_words(table: pd.DataFrame, labels: Labels, users: Collection[str]) -> pd.DataFrame:
    """The `users` columns are left as they are, whatever they are called."""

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
    worded = {key: table[key].astype(str).map(words[key]) for key in texts if key not in users}
    return table.assign(**worded)
