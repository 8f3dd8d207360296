"""A table as a reader sees it: names in words, and each estimate with its interval."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.presentation.document import Cell, Table
from bayes_rs.presentation.labels import Labels
from bayes_rs.wording import beside, capitalised, chance, estimate, exactly, number, rounded

# Figures of a column, in its own unit.


def amount(draws: np.ndarray, key: str, labels: Labels, *against: float) -> str:
    """Return an estimate in words, rounded so as to be fair to the figures it is set `against`."""
    unit = labels.unit(key)
    noun = "" if re.match(r"in \d|an? |per ", unit.noun) else unit.noun
    return estimate(
        unit.size * np.ravel(draws),
        "%" if noun == "%" else "",
        of=noun.strip("%"),
        against=[unit.size * other for other in against if not np.isnan(other)],
    )


def figure(value: float, key: str, labels: Labels) -> str:
    """Return an observed figure in words, in its column's unit.

    >>> [figure(value, "cars", Labels()) for value in (12_345, 7_517_000, 0.1234)]
    ['12,345', '7.52 million', '0.123']
    """
    value = labels.unit(key).size * value
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if abs(value) >= size:
            return f"{number(value / size)} {word}"
    return f"{value:,.0f}" if value % 1 == 0 or abs(value) >= 1000 else number(value)


# The words for what the cells of tables name.

MEASURES = {
    "percent_change": "Change, %", "change": "Change", "avoided": "Avoided in all",
    "avoided_on_average": "Avoided on average", "percent_first": "At first, %",
    "percent_lasting": "In the long run, %", "change_first": "At first",
    "change_lasting": "In the long run", "half_life": "Half-life, in periods",
    "odds_ratio": "Odds ratio", "percent_if_present": "Change, %",
}  # fmt: skip
METHODS = {"bayes": "Full Bayes", "empirical_bayes": "Empirical Bayes", "naive": "Naive"}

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
    """Return a parameter's name with words in its bracket, as in beta[the seat belt law]."""
    if not (match := re.fullmatch(r"([^\[]+)\[(.+)\]", name)):
        return name
    inner = match[2]
    words = labels.group(inner) if labels.group(inner) != inner else labels.term(inner)
    return f"{match[1]}[{words}]"


def with_words(table: pd.DataFrame, labels: Labels, users: Collection[str]) -> pd.DataFrame:
    """Return the table with words for the names in it, except in the `users` columns."""

    def tests(names: str) -> str:
        return ", ".join(
            _TESTS.get(name) or capitalised(name.replace("_", " ")) for name in names.split(", ")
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


_HEADINGS = {
    "median": "Estimate", "sd": "SD", "r_hat": "R-hat", "ess_bulk": "ESS, bulk",
    "ess_tail": "ESS, tail",
    "p_negative": "Chance of a fall", "p_positive": "Chance of a rise", "p_value": "p-value",
    "posterior_p": "Posterior p", "df": "df", "time": "Period", "ok": "Converged",
    "rmspe": "RMSPE", "mape": "MAPE", "crps_log": "CRPS", "coverage_90": "Inside the 90% interval",
    "elpd": "Leave-one-out score", "elpd_diff": "Against the best", "dse": "Its standard error",
    "high_pareto_k": "Rows with high Pareto k", "z": "SDs from 0",
}  # fmt: skip
_CHANCES = (
    "probability",
    "p_negative",
    "p_positive",
    "p_worst",
    "p_safest",
    "p_least_safe",
    "p_below_1",
    "p_higher",
    "p_above_last_year",
    "p_on_path",
    "p_worthwhile",
)
_SHARES = (
    "rmspe",
    "mape",
    "coverage_90",
    "caught",
    "growth",
    "risk",
    "estimated",
    "share_at_point",
)


def laid_out(
    title: str,
    caption: str,
    table: pd.DataFrame,
    headings: Mapping[str, str] | None = None,
    shown: np.ndarray | None = None,
    *,
    hidden: tuple[str, ...] = (),
    which: str = "",
    focus: np.ndarray | None = None,
    exact: Collection[str] = (),
    essential: Collection[str] = (),
    against: Mapping[str, Any] | None = None,
) -> Table:
    """Lay a DataFrame out as a report's table.

    `shown` numbers the rows that a reader needs, and `which` says which those are.

    The `hidden` columns are only in the whole table. `against` has what an estimate is compared
    with, as one figure or one for each row, so that no rounding takes it across that.
    """
    table = table.reset_index(drop=True)
    named = {key: _HEADINGS.get(key) or capitalised(str(key).replace("_", " ")) for key in table}
    named |= headings or {}
    intervals = _intervals(table.drop(columns=list(exact)))
    for name, (lower, upper) in intervals.items():
        named |= {lower: f"{named[name]}: lower bound", upper: f"{named[name]}: upper bound"}
    rows = np.arange(len(table)) if shown is None else shown
    if focus is not None and not focus[rows].any():
        rows = np.append(rows, np.flatnonzero(focus)[:20]).astype(int)
    bounds, part = {end for ends in intervals.values() for end in ends}, table.iloc[rows]
    visible = [key for key in table if key not in (*hidden, *bounds) and part[key].notna().any()]
    columns = []
    for key in visible:
        if key in exact:
            columns.append(_as_written(part[key]))
        elif key in intervals:
            limits = np.broadcast_to((against or {}).get(key, np.nan), len(table))[rows]
            columns.append(_estimates(part, key, *intervals[key], limits))
        else:
            columns.append(_cells(part[key]))
    left_out = f"Shown are {len(rows):,} of {len(table):,} rows: {which}."
    return Table(
        title,
        caption,
        [named[key] for key in visible],
        [table[key].dtype.kind in "iufb" and key != "time" for key in visible],
        [list(row) for row in zip(*columns, strict=True)],
        table,
        named,
        left_out if len(rows) < len(table) else "",
        frozenset(() if focus is None else np.flatnonzero(focus[rows]).tolist()),
        exact,
        [k for k, key in enumerate(visible) if key in (essential or visible[:4])],
    )


def _as_written(values: pd.Series) -> list[Cell]:
    if values.dtype.kind not in "iuf":
        return _cells(values)
    return [Cell("") if pd.isna(x) else Cell(exactly(x), float(x)) for x in values]


def _intervals(table: pd.DataFrame) -> dict[str, tuple[str, str]]:
    """Return the two columns of bounds for each column that is an estimate."""
    bounds = {key: (f"{key}_lower", f"{key}_upper") for key in table if f"{key}_lower" in table}
    centre = next((key for key in ("median", "cmf", "mean") if key in table), None)
    return bounds | ({centre: ("lower", "upper")} if centre and "lower" in table else {})


def _estimates(
    table: pd.DataFrame, key: str, lower: str, upper: str, limits: np.ndarray
) -> list[Cell]:
    cells = []
    for values, limit in zip(table[[key, lower, upper]].to_numpy(float), limits, strict=True):
        if np.isnan(values).any() or values[1] == values[2]:
            cells.append(Cell("" if np.isnan(values[0]) else _figure(values[0]), _key(values[0])))
            continue
        middle, low, high = rounded(values, True, None if np.isnan(limit) else limit)
        if values[1] > 1900 and values[2] < 2100 and "parameter" in table:  # it may be a year
            middle, low, high = (text.replace(",", "") for text in (middle, low, high))
        cells.append(Cell(middle, float(values[0]), f"({low} to {high})"))
    return cells


def _key(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else number(value)


def _cells(values: pd.Series) -> list[Cell]:
    name, kind = str(values.name), values.dtype.kind
    if kind == "M":
        form = "%b %Y" if (values.dt.day == 1).all() else "%Y-%m-%d"
        return [
            Cell(f"{date:{form}}", date.timestamp()) if pd.notna(date) else Cell("")
            for date in values
        ]
    if kind == "b":
        otherwise = "no" if name in ("ok", "claims_effect") else ""
        return [Cell("yes" if value else otherwise) for value in values]
    if kind not in "iuf":
        return [Cell("" if pd.isna(value) else str(value)) for value in values]
    whole = name.startswith("ess") or (values.dropna() % 1 == 0).all()

    def text(value: float) -> str:
        if name in _CHANCES:
            return chance(value).replace("over ", ">").replace("under ", "<")
        if name in ("p_value", "posterior_p"):
            return "<0.001" if value < 0.001 else beside(value, 0.05, 3 if value < 0.01 else 2)
        if name in _SHARES:
            return f"{value:.1%}" if name.endswith("pe") else f"{value:.0%}"
        if name in ("r_hat", "prior", "likelihood"):
            return beside(value, 1.01 if name == "r_hat" else 0.1, 3)
        if name.startswith(("fall_", "cut_")) or name.endswith("percent"):
            return f"{round(value, 1) + 0.0:.1f}"
        if name in ("time", "period", "last_period", "year"):
            return f"{value:.0f}"
        if name in ("elpd", "elpd_diff", "dse", "z", "statistic"):
            return f"{value:,.1f}" if abs(value) >= 1 or name != "statistic" else number(value, 2)
        return f"{value:,.0f}" if whole else number(value, 2) if name == "sd" else _figure(value)

    return [Cell("") if np.isnan(value) else Cell(text(value), _key(value)) for value in values]
