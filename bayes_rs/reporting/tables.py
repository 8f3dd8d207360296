"""Each table of results under its title, with words for its names and the rows that matter."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayes_rs.analysis.effects import of_a_term_alone
from bayes_rs.core.abilities import effects_of
from bayes_rs.core.family import group_column
from bayes_rs.plots.countries import level_words, risk_words
from bayes_rs.plots.rates import changing, rate_words
from bayes_rs.reporting.cells import laid_out
from bayes_rs.reporting.document import Table
from bayes_rs.reporting.effects import adds_up, cause_words
from bayes_rs.reporting.findings import is_numbered, worst_of
from bayes_rs.reporting.results import Results
from bayes_rs.reporting.vocabulary import HIDDEN, INTERVALS, MEASURES, PLAIN, with_words
from bayes_rs.wording import capitalised, singular

_MOST_ROWS, _FEW = 120, 25


def lay_out(name: str, results: Results) -> Table:
    table = results.tables[name]
    kind = "forecast" if name.startswith("forecast_") else name
    if kind in _SPECIAL:
        return _SPECIAL[kind](name, table, results)
    title, caption, headings = PLAIN.get(
        kind, (capitalised(name.replace("_", " ")), table.attrs.get("caption", ""), {})
    )
    if kind == "sites":  # its counts are the user's own columns
        headings = {key: results.labels.title(key) for key in list(table)[3:]}
    if kind == "event_study" and table.attrs["unit"]:
        headings = headings | {"median": "Change, %"}
    return _table(
        title,
        caption,
        table,
        results,
        headings,
        *_chosen(kind, table.reset_index()),
        hidden=HIDDEN.get(kind, ()),
    )


def _table(
    title: str,
    caption: str,
    table: pd.DataFrame,
    results: Results,
    headings: dict[str, str],
    shown: np.ndarray | None = None,
    which: str = "the first",
    hidden: tuple[str, ...] = (),
) -> Table:
    labels, flat = results.labels, table.reset_index(drop=not any(table.index.names))
    keys = [key for key in ("group", "site", "series") if key in flat]
    focus = (flat[keys[0]] == labels.focus).to_numpy() if keys and labels.focus else None
    column = group_column(results.fit.model)
    word = labels.title(column) if isinstance(column, str) else "Group"
    named = dict.fromkeys(keys if column else (), word) | headings
    shown = np.arange(len(flat)) if shown is None else shown
    hidden = (*hidden, "mean") if "median" in flat else hidden
    return laid_out(
        title,
        caption,
        with_words(flat, labels),
        named,
        shown[:_MOST_ROWS],
        hidden=hidden,
        which=which,
        focus=focus,
    )


def _chosen(kind: str, table: pd.DataFrame) -> tuple[np.ndarray | None, str]:
    """The rows of a long table that a reader needs, and which those are."""
    if len(table) > 1.5 * _FEW:
        if kind == "prior_sensitivity":
            return table.nlargest(_FEW, "prior").index.to_numpy(), "where the prior matters most"
        if kind == "residual_tests":
            return table.nsmallest(_FEW, "p_value").index.to_numpy(), "the smallest p-values"
        if kind == "uncertainty_shares":
            return np.arange(len(table) - 1, -1, -5)[::-1], "every fifth period"
        if kind == "summary":
            stems = table["parameter"].str.replace(r"\[.*", "", regex=True)
            waves = table["parameter"].str.contains(r"\[(?:cos|sin)\d+\]$")
            many = stems[~waves].map(stems[~waves].value_counts()).reindex(stems.index) > _FEW / 2
            return np.flatnonzero(
                ~(waves | many)
            ), "without the seasonal waves and any long vectors"
    return None, "the first"


def _effects(name: str, table: pd.DataFrame, results: Results) -> Table:
    labels, flat = results.labels, table.reset_index()
    effects = {(e.term, e.measure): e for e in reversed(effects_of(results.inference)) if e.cause}

    def term(name: str, measure: str) -> str:
        effect = effects.get((name, measure))
        if not (effect and effect.cause and measure.startswith(("percent_", "change"))):
            return capitalised(labels.the(name))
        if "interaction" in effect.scope:
            return f"{capitalised(labels.name(name))}, beyond their own terms"
        words = capitalised(cause_words(effect.cause, labels).rstrip(","))
        own = effect.outcome or effect.subject in ("", results.inference.rows.name)
        return words if own else f"{words}, on {labels.name(effect.subject)}"

    alone = of_a_term_alone(results.inference, flat)
    flat["term"] = [term(*pair) for pair in flat[["term", "measure"]].to_numpy()]
    flat.loc[alone, "term"] += ", through this term alone"
    signed = flat["measure"].str.match("percent_(?!other)|change|elasticity|marginal|.*_ratio")
    flat[["p_negative", "p_positive"]] = flat[["p_negative", "p_positive"]].where(signed)
    outcome = "" if "outcome" in flat else f" on {labels.name(results.inference.rows.name)}"
    title = (
        f"Effects{outcome}"
        if name == "effects"
        else f"Effects in each of the {results.groups_word}"
    )
    pooled = name != "effects" and signed.any()
    shrunk = "Each one's effect is drawn towards the others'. " if pooled else ""
    wanted = flat["measure"].isin(MEASURES) & ~alone
    if not adds_up(results):
        wanted &= flat["measure"] != "avoided"
    which = "the changes and totals, without elasticities and other measures"
    if pooled:
        wanted &= flat["term"].isin(flat["term"][signed])
        which = "the changes and totals of the terms whose effects differ"
    shown = np.flatnonzero(wanted)
    if name != "effects":
        shown = flat[wanted].sort_values(["term", "measure"], ascending=False, kind="stable").index
    return _table(
        title, shrunk + INTERVALS, flat, results, {}, np.array(shown), which, ("p_positive",)
    )


def _ranking(name: str, table: pd.DataFrame, results: Results) -> Table:
    facts, labels = table.attrs, results.labels
    top, factor = facts["top"], 1.0
    headings = {
        "p_safest": f"Among the best {top}",
        "p_least_safe": f"Among the worst {top}",
        "extrapolated": "Estimated",
        "ratio": "Against its peers",
    }
    peers = "Against its peers is its ratio to what the others lead one to expect."
    if name == "progress":
        title = f"Progress from {facts['since']} to {facts['at']}"
        caption = f"The underlying change in {changing(table, labels)}."
        headings |= {"median": "Change, %", "observed": "Observed, %"}
    elif name == "standing":
        factor, unit = rate_words(table, labels)
        title, caption = f"Standing in {facts['at']}", f"Rates are {unit}."
        headings |= {"median": "Underlying rate", "observed": "Observed rate"}
    else:
        factor, unit = risk_words(results.fit, table["median"].median(), labels)
        level = level_words(results.fit, table["motorisation"].iloc[0], labels)
        title, caption = "Ranking at one motorisation", f"Risk is {unit}, at {level}."
        headings |= {"median": "Risk", "period": "Nearest in", "extrapolated": "Beyond its data"}
        peers = (
            f"Against its peers is its ratio, in its last {facts['recent']} periods, to what the "
            "others had in its circumstances."
        )
    rates = [key for key in ("mean", "median", "lower", "upper", "observed") if key in table]
    table = table.assign(**{key: factor * table[key] for key in rates})
    hidden: tuple[str, ...] = ("size", "actual", "expected", "motorisation", "last_period")
    hidden += () if table["extrapolated"].any() else ("extrapolated",)
    return _table(
        title,
        f"{caption} {peers} {INTERVALS}",
        table.dropna(axis=1, how="all"),
        results,
        headings,
        hidden=hidden,
    )


def _target(name: str, table: pd.DataFrame, results: Results) -> Table:
    assert results.target
    headings = {
        "probability": "Chance of meeting it",
        "median": f"Forecast for {results.target.by}",
        "fall_needed": "Fall needed, % a year",
        "fall_expected": "Fall expected, % a year",
    }
    caption = (
        f"{results.labels.title(results.target.forecast.name)}. The fall needed is from the latest "
        "value, and a negative fall is a rise. For counts under 50, the fall expected is that of "
        f"the mean. {INTERVALS}"
    )
    hidden = (
        ["baseline", "latest_period"] if table["latest_period"].nunique() == 1 else ["baseline"]
    )
    if "baseline_estimated" in table and not table["baseline_estimated"].any():
        hidden.append("baseline_estimated")
    order = table.iloc[1:].sort_values("probability", ascending=False, kind="stable").index
    table = table.loc[[table.index[0], *order]]
    return _table("The target", caption, table, results, headings, hidden=tuple(hidden))


def _screening(name: str, table: pd.DataFrame, results: Results) -> Table:
    facts, labels = table.attrs, results.labels
    caption = (
        f"{labels.title(facts['subject'])}, over the whole period. Expected is a site's own "
        "long-run count, and the excess is that less the count of similar sites. In brackets are "
        f"{facts['prob']:.0%} intervals."
    )
    if facts["per"]:
        unit = singular(labels.unit_text(facts["per"])) or f"unit of {labels.name(facts['per'])}"
        caption += f" Rates are for one {unit} and one period."
    if is_numbered(results):
        caption += " Rows are counted from 0."
    headings = {key: labels.title(key) for key in facts["keep"]} | {
        "predicted": "Similar sites",
        "p_worst": f"Among {worst_of(table, labels)}",
        "eb_expected": "Expected, by empirical Bayes",
        "eb_excess": "Excess, by empirical Bayes",
    }
    hidden = ("eb_expected", "eb_excess", "expected_rate", *facts["keep"][3:])
    title = f"The worst {results.groups_word}"
    return _table(
        title,
        caption,
        table,
        results,
        headings,
        np.arange(min(len(table), _FEW)),
        "the worst",
        hidden,
    )


def _forecast(name: str, table: pd.DataFrame, results: Results) -> Table:
    assert results.forecast
    key = name.removeprefix("forecast_") if name != "forecast" else results.forecast.name
    flat, shown, which = table.reset_index(), None, "the first"
    if "group" in flat and len(flat) > 2 * _FEW:
        shown, which = np.flatnonzero(flat["time"] == flat["time"].max()), "the last period"
    elif len(flat) > _FEW and results.forecast.axis.unit == "year":
        shown, which = np.arange(len(flat) - 1, -1, -5)[::-1], "every fifth year"
    headings = {"median": results.labels.title(key)}
    return _table(
        f"Forecast of {results.labels.name(key)}", INTERVALS, flat, results, headings, shown, which
    )


def _changes(name: str, table: pd.DataFrame, results: Results) -> Table:
    title, caption = "Each series' current trend", "The yearly change at the end of its data."
    if name == "breaks":
        title, caption = "Breaks", "A step lasts, and a pulse is of one period."
    headings = {"median": "Change, %" if table.attrs["unit"] else "Change"}
    return _table(title, f"{caption} {INTERVALS}", table, results, headings)


_SPECIAL: dict[str, Callable[[str, pd.DataFrame, Results], Table]] = {
    "effects": _effects,
    "effects_by_group": _effects,
    "standing": _ranking,
    "progress": _ranking,
    "ranking": _ranking,
    "target": _target,
    "screening": _screening,
    "forecast": _forecast,
    "breaks": _changes,
    "current_trend": _changes,
}
