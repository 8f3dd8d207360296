"""Rankings of a panel's groups, and their targets, in words."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_rs.analysis.curves import risks_at, times_at
from bayes_rs.analysis.ranking import comparison
from bayes_rs.analysis.targets import Target
from bayes_rs.plots.countries import level_words, risk_words
from bayes_rs.plots.rates import changing, rate_words
from bayes_rs.reporting.results import Results
from bayes_rs.wording import Change, capitalised, chance, estimate, in_words, ordinal


def _draws(table: pd.DataFrame, results: Results) -> pd.DataFrame:
    facts = table.attrs
    draws = comparison(results.fit, None, facts["at"], facts["per"], facts.get("since")).draws
    return pd.DataFrame(draws, columns=list(results.inference.rows.groups))


def _place(table: pd.DataFrame, group: str, results: Results) -> str:
    low, high = (ordinal(int(table.at[group, f"rank_{end}"])) for end in ("lower", "upper"))
    reach = f", and anywhere from {low} to {high} is possible" if low != high else ""
    return (
        f"That is {ordinal(round(table.at[group, 'rank']))} of the {len(table)} "
        f"{results.groups_word}{reach}."
    )


def of_standing(table: pd.DataFrame, results: Results) -> list[str]:
    labels, facts, draws = results.labels, table.attrs, _draws(table, results)
    (factor, unit), best, worst = rate_words(table, labels), table.index[0], table.index[-1]
    at = labels.period_text(facts["at"])
    safest, least_safe = (
        (draws.idxmin(axis=1) == best).mean(),
        (draws.idxmax(axis=1) == worst).mean(),
    )
    found = [
        f"In {at}, {labels.place(best)} had the lowest underlying rate of the {len(table)} "
        f"{results.groups_word}: {estimate(factor * draws[best], of=unit)}. The probability that "
        f"it was the safest is {chance(safest)}.",
        f"{capitalised(labels.place(worst))} had the highest rate, "
        f"{estimate(factor * draws[worst])}. The probability that it was the least safe is "
        f"{chance(least_safe)}.",
    ]
    if (focus := labels.focus) not in (None, best):
        rate = estimate(factor * draws[focus], of=unit)
        found.insert(
            0,
            f"In {at}, {labels.place(focus)} had an underlying rate of {rate}. "
            f"{_place(table, str(focus), results)}",
        )
    if table["extrapolated"].all():
        found.append(f"The fit leaves out {at}, so these are estimates from other periods.")
    elif (absent := table[table["extrapolated"]]).size:
        axis, names = results.inference.rows.calendar, []
        for name, period in absent["last_period"].items():
            early = axis.locate(period) < axis.locate(facts["at"], end=True)
            end = f" (data end in {labels.period(axis, axis.locate(period))})" if early else ""
            names.append(labels.place(name) + end)
        found.append(
            f"For lack of a usable figure for {at}, the rate is estimated for "
            f"{in_words(names, 12)}."
        )
    return found


def of_progress(table: pd.DataFrame, results: Results) -> list[str]:
    labels, facts, draws = results.labels, table.attrs, _draws(table, results)
    best, worst, subject = table.index[0], table.index[-1], changing(table, labels)
    span = f"From {labels.period_text(facts['since'])} to {labels.period_text(facts['at'])}"

    def moved(group: object, of: str = "") -> str:
        change = Change(draws[group].to_numpy(), "%")
        return f"{change.noun}{of} {change.interval()}"

    found = [
        f"{span}, {labels.place(best)} did best, with {moved(best, f' in {subject}')}. The "
        f"probability that no other did better is {chance((draws.idxmin(axis=1) == best).mean())}. "
        f"{capitalised(labels.place(worst))} did worst, with {moved(worst)}. There was a clear "
        f"fall in {(table['upper'] < 0).sum()} of the {len(table)} {results.groups_word}."
    ]
    if (focus := labels.focus) not in (None, best):
        found.insert(
            0,
            f"{span}, {labels.place(focus)} had {moved(focus, f' in {subject}')}. "
            f"{_place(table, str(focus), results)}",
        )
    return found


def of_curves(results: Results) -> list[str]:
    fit, labels, rows = results.fit, results.labels, results.inference.rows
    level, risk, outside = risks_at(fit, None)
    factor, unit = risk_words(fit, float(np.median(risk)), labels)
    order, times = np.argsort(np.median(risk, axis=0)), times_at(fit, level)
    names = np.array([labels.place(group) for group in rows.groups])
    best, worst = (f"{names[i]} ({labels.period(rows.calendar, times[i])})" for i in order[[0, -1]])
    first, last = (labels.period(rows.calendar, time) for time in (min(times), max(times)))
    text = (
        f"At the same motorisation, {level_words(fit, level, labels)}, {best} had the lowest risk: "
        f"{estimate(factor * risk[:, order[0]], of=unit)}. {capitalised(worst)} had the highest, "
        f"{estimate(factor * risk[:, order[-1]])}. The {results.groups_word} were nearest to that "
        f"level between {first} and {last}, so this is history, and not where they stand today."
    )
    if outside.any():
        text += f" The level is outside the data of {in_words(names[outside])}."
    return [text]


def of_target(target: Target, results: Results) -> list[str]:
    labels, outcome = results.labels, target.forecast.name
    subject = labels.name(outcome)
    subject = f"the number of {subject}" if labels.is_plural(outcome) else subject
    found = [target.sentences(subject, labels.place(target.group), labels.unit(outcome).size)]
    groups = (
        results.tables["target"].iloc[1:].sort_values("probability", ascending=False, kind="stable")
    )
    if len(groups) < 2:
        return found
    if labels.focus in groups.index:
        own = groups.loc[labels.focus]
        found.insert(
            0,
            f"For {labels.place(labels.focus)}, the probability that {subject} will be "
            f"{target.goal} by "
            f"{target.by} is {chance(own['probability'])}.",
        )
    none = groups.index[groups["baseline"] == 0]
    groups = groups.drop(none)
    likeliest = [
        f"{labels.place(name)} ({chance(p)})" for name, p in groups["probability"].head(3).items()
    ]
    likely, every = (groups["probability"] > 0.5).sum(), f"{len(groups)} {results.groups_word}"
    text = f"None of the {every} has a better than even chance of meeting the target."
    if likely:
        verb = "has" if likely == 1 else "have"
        text = f"Of the {every}, {likely} {verb} a better than even chance of meeting the target."
    text += f" The likeliest are {in_words(likeliest)}."
    if len(none):
        text += f" That leaves out {in_words(map(labels.place, none))}, whose baseline is 0."
    if (estimated := groups.index[groups["baseline_estimated"]]).size:
        text += f" The baseline is estimated for {in_words(map(labels.place, estimated), 12)}."
    return [*found, text]
