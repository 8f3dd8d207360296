"""Findings, rankings and forecasts in words."""

from __future__ import annotations

import pandas as pd

from bayes_rs.analysis.counts import overdispersion
from bayes_rs.analysis.outlook import peak, uncertainty_shares
from bayes_rs.core.findings import Finding
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.forecast import Forecast
from bayes_rs.wording import chance, estimate, number

_TRENDS = {
    "mean_trend": "On average",
    "latest_trend": "At the end of the series",
    "typical_trend": "In a typical group, in the long run",
}


def of_finding(finding: Finding) -> str:
    subject, figure = finding.subject, estimate(finding.draws, finding.unit)
    match finding.measure:
        case "saturation":
            return f"The curve of {subject} levels off at {figure}."
        case "inflection":
            year = estimate(finding.draws, years=True)
            return f"The curve of {subject} rises fastest around {year}."
        case "risk_trend":
            return (
                f"With {finding.holding} held constant, {subject} would change by {figure} a year."
            )
    return f"{_TRENDS[finding.measure]}, the trend in {subject} changes by {figure} a year."


def of_forecast(forecast: Forecast) -> str:
    subject = forecast.name
    if forecast.groups:
        subject += f", summed over {len(forecast.groups)} groups,"
    last = estimate(forecast.total().at(None).to_numpy())
    return f"The forecast of {subject} for {forecast.axis.text(forecast.times[-1])} is {last}."


def worst_of(table: pd.DataFrame) -> str:
    """What a table of `screen` gives the probability of being among."""
    top, per = table.attrs["top"], table.attrs["per"]
    return f"the worst {top:g}" if top >= 1 else f"the worst {100 * top:g}% of {per or 'sites'}"


def of_screening(table: pd.DataFrame) -> list[str]:
    worst, facts = table.iloc[0], table.attrs
    place = f"{table.index.names[0]} {table.index[0]}"
    if facts["keep"]:
        place += f" ({', '.join(f'{name} {table[name].iloc[0]}' for name in facts['keep'])})"
    excess, lower, upper = (number(worst[f"excess{end}"]) for end in ("", "_lower", "_upper"))
    sure = int((table["p_worst"] >= 0.8).sum())
    size = f", for its {facts['per']}," if facts["per"] else ""
    return [
        f"The worst for {facts['subject']}{size} is {place}. Over the fitted periods it is "
        f"expected to have {excess} more than sites like it (95% interval {lower} to {upper}), and "
        f"it had {number(worst['observed'], 6)} in all. The probability that it is among "
        f"{worst_of(table)} is "
        f"{chance(worst['p_worst'])}.",
        f"Of the {len(table):,} sites, {sure} can be placed in {worst_of(table)} with a "
        "probability "
        "of 80% or more.",
    ]


def of_heterogeneity(fit: Fit) -> list[str]:
    if not {"dispersion", "sd"} & set(inference_of(fit).reported):
        return []
    probability = chance(overdispersion(fit))
    return [f"The probability that counts vary more than a Poisson model allows is {probability}."]


def of_outlook(forecast: Forecast) -> list[str]:
    table, shares = peak(forecast), uncertainty_shares(forecast).iloc[-1]
    first, last = (forecast.axis.text(forecast.axis.locate(t)) for t in table.index[[0, -1]])
    text = (
        f"The probability that the peak of {forecast.name} is past, with no {forecast.axis.unit} "
        f"up to {last} above that of {first}, is {chance(table['probability'].iloc[0])}."
    )
    if table["probability"].iloc[0] < 0.95:
        later = forecast.axis.locate(table["probability"].iloc[1:].idxmax())
        text += f" If not, its likeliest date is {forecast.axis.text(later)}."
    return [
        text,
        f"Of the uncertainty about {last}, {shares['growth']:.0%} comes from {forecast.exposure} "
        f"and {shares['risk']:.0%} from risk.",
    ]
