"""Rankings of a panel's groups, and their targets, in words."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayes_rs.analysis.curves import curves, risks_at, times_at
from bayes_rs.analysis.ranking import comparison
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.errors import listing
from bayes_rs.wording import chance, estimate, number, rate_unit

RATES = ["mean", "median", "lower", "upper", "observed"]


def _ends(fit: Fit, table: pd.DataFrame) -> list[tuple[str, np.ndarray, str]]:
    """The first and the last group, with its draws and the chance of its place."""
    facts, groups = table.attrs, inference_of(fit).rows.groups
    draws = comparison(fit, None, facts["at"], facts["per"], facts.get("since")).draws
    seen = table.index
    found = []
    for name, extremes in ((seen[0], draws.argmin(axis=1)), (seen[-1], draws.argmax(axis=1))):
        code = groups.index(name)
        found.append((name, draws[:, code], chance((extremes == code).mean())))
    return found


def of_standing(fit: Fit, table: pd.DataFrame) -> list[str]:
    facts, ((best, low, first), (worst, high, last)) = table.attrs, _ends(fit, table)
    factor, unit = rate_unit(
        table["median"].median(), facts["outcome"], facts["per"], facts["each"]
    )
    found = [
        f"In {facts['at']}, {best} had the lowest underlying rate, {estimate(factor * low)} "
        f"{unit}. The probability that it was the safest of the {len(table)} is {first}.",
        f"{worst} had the highest, {estimate(factor * high)}. The probability that it was the "
        f"least safe is {last}.",
    ]
    if table["extrapolated"].all():
        found.append(
            f"The fit leaves out {facts['at']}, so these are estimates from other periods."
        )
    elif (absent := table[table["extrapolated"]]).size:
        axis = inference_of(fit).rows.calendar
        ends = {name: axis.locate(end) for name, end in absent["last_period"].items()}
        names = [
            f"{name} (data end in {axis.text(end)})"
            if end < axis.locate(facts["at"], end=True)
            else name
            for name, end in ends.items()
        ]
        found.append(
            f"These have no usable figure for {facts['at']}, so theirs is estimated: "
            f"{listing(names, 12)}."
        )
    return found


def of_progress(fit: Fit, table: pd.DataFrame) -> list[str]:
    facts, ((best, low, first), (worst, high, _)) = table.attrs, _ends(fit, table)
    subject = "rate" if facts["per"] else facts["outcome"]
    return [
        f"From {facts['since']} to {facts['at']}, {best} did best: its underlying {subject} "
        f"changed by {estimate(low, '%')}. The probability that no other did better is {first}. "
        f"{worst} did worst, at {estimate(high, '%')}. There was a clear fall in "
        f"{(table['upper'] < 0).sum()} of the {len(table)}."
    ]


def of_curves(fit: Fit) -> list[str]:
    (level, risk, outside), rows = risks_at(fit, None), inference_of(fit).rows
    order, (risk_unit, level_unit) = np.argsort(np.median(risk, axis=0)), curves(fit).units
    best, worst, groups, times = order[0], order[-1], np.array(rows.groups), times_at(fit, level)
    when = [
        rows.calendar.text(time) for time in (times[best], times[worst], min(times), max(times))
    ]
    found = [
        f"Smeed's curves compare the groups at {number(level, 2)} {level_unit}, which they were "
        f"nearest to between {when[2]} and {when[3]}, so this is not where they stand today. "
        f"{groups[best]} ({when[0]}) has the lowest risk there, {estimate(risk[:, best])} "
        f"{risk_unit}, and {groups[worst]} ({when[1]}) the highest, {estimate(risk[:, worst])}."
    ]
    if outside.any():
        found[0] += f" That level is outside the data of {listing(groups[outside])}."
    return found


def of_targets(table: pd.DataFrame) -> list[str]:
    """From a target's table, which has the groups after the total."""
    groups = table.iloc[1:].sort_values("probability", ascending=False)
    if len(groups) < 2:
        return []
    none = groups.index[groups["baseline"] == 0]
    groups = groups.drop(none)
    likeliest = [f"{name} ({chance(p)})" for name, p in groups["probability"].head(3).items()]
    text = (
        f"Meeting the target is more likely than not for {(groups['probability'] > 0.5).sum()} of "
        f"{len(groups)} groups. The likeliest are {listing(likeliest)}."
    )
    if len(none):
        text += f" That leaves out {listing(none)}, whose baseline is 0."
    if groups["baseline_estimated"].any():
        names = listing(groups.index[groups["baseline_estimated"]], 12)
        text += f" The baseline is estimated for {names}."
    return [text]


def in_readable_units(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """A table of `rank` as a page shows it, and its caption."""
    facts = table.attrs
    chances = f"The probabilities are of being among the {facts['top']} best or worst."
    shown = table.drop(columns=["mean", "size"], errors="ignore").dropna(axis=1, how="all")
    if facts["kind"] == "curve":
        return shown.drop(columns="motorisation"), (
            f"Risk is {facts['unit']}. The period is that in which a group was nearest to the "
            f"level. {chances} Actual deaths are of its last {facts['recent']} periods, and "
            "expected ones are what the others had then, in its circumstances."
        )
    peers = "The ratio is to what the other groups lead one to expect."
    shown = shown.drop(columns=["actual", "expected", "motorisation"], errors="ignore")
    if facts["kind"] == "progress":
        subject = facts["outcome"] + (f" / {facts['per']}" if facts["per"] else "")
        span = f"from {facts['since']} to {facts['at']}"
        return (
            shown,
            f"The underlying % change in {subject} {span}, with 95% intervals. {chances} {peers}",
        )
    factor, unit = rate_unit(
        table["median"].median(), facts["outcome"], facts["per"], facts["each"]
    )
    shown = shown.assign(**{name: factor * shown[name] for name in RATES if name in shown})
    each = ", as a mean of its periods" if facts["periods"] > 1 else ""
    return shown, f"Underlying {unit} in {facts['at']}{each}, with 95% intervals. {chances} {peers}"
