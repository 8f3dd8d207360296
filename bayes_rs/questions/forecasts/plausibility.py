"""Whether a forecast and its band are believable beside the series' own history."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_rs.core.findings import Check, Topic, Words, worth_knowing
from bayes_rs.core.forecast import Forecast
from bayes_rs.questions.forecasts.outlook import are_counts, yearly_if_possible
from bayes_rs.wording import bounds, in_words, number, rounded

# In logs: the least that a series is taken to move in a year, and that for one with no history.
_LEAST_CHANGE, _UNKNOWN_CHANGE = 0.04, 0.1
# A band is absurd at so many times the width that the history's own changes would give it.
_TOO_WIDE = 3.0
# A series that is a smaller share of the total than this gives no finding by itself.
_LEAST_SHARE = 0.02


def implausibility_checks(
    forecast: Forecast, words: Words, affects: str, topic: Topic = Topic.FORECAST
) -> Iterator[Check]:
    """Yield a failed check if the total or a sizeable group has an absurd forecast or band."""
    each = {"": forecast} if not forecast.groups else {}
    if forecast.groups and forecast.kind.has_a_total:
        each[""] = forecast.over_groups()
    for column in list(forecast.group_parts if forecast.kind.has_a_total else ()) or [""]:
        by_column = forecast.over_groups(column) if column else forecast
        sizes = by_column.history.to_pandas().tail(5).mean() if by_column.groups else pd.Series()
        sizeable = sizes.index[sizes >= _LEAST_SHARE * sizes.sum()].intersection(by_column.groups)
        each |= {f" for {words.place(name)}": by_column.select(name) for name in sizeable}
    texts = []
    for where, series in each.items():
        series = yearly_if_possible(series) if series.kind.of == "amount" else series
        if figures := _absurd_figures(series):
            when = words.period_text(series.axis.text(series.times[-1]))
            texts.append(f"that of {when}{where} is {figures}")
    if texts:
        text = f"A forecast is hard to believe beside the history: {in_words(texts, 3)}."
        advice = "Look ahead less far, or look for a break or an odd period that the model lacks."
        check = worth_knowing("Beside the history", text, affects, advice, topic, text)
        yield replace(check, quoted=True)


def _absurd_figures(series: Forecast) -> str:
    """Return the last period's forecast and the range of the past, if they do not go together."""
    past, axis = pd.Series(series.history.to_numpy(), series.past_times), series.axis
    if past.count() == 0 or past.min() < 0 or past.max() == 0:
        return ""
    draws = series.at(None).to_numpy().ravel()
    median, lower, upper = values = bounds(draws)
    # Adding a few keeps the chance of a small count from looking like a vast ratio.
    few = 5.0 if are_counts(draws) else 0.01 * past.max()
    logs = np.log(past + few).mask(axis.in_pandemic(series.past_times))
    changes = logs.diff(round(axis.per_year)).dropna().tail(round(20 * axis.per_year))
    changes = changes.abs().clip(upper=5 * changes.abs().median())  # a freak year is not usual
    usual = np.sqrt((changes**2).mean()) if len(changes) > 1 else _UNKNOWN_CHANGE
    counting = 2 / (past.mean() + few) * are_counts(draws)
    usual = max(usual, np.sqrt(_LEAST_CHANGE**2 + counting))
    years = max((series.times[-1] - past.last_valid_index()) / axis.per_year, 1)
    half_width = np.log((upper + few) / (max(lower, 0) + few)) / 2
    is_too_wide = half_width > max(_TOO_WIDE * 1.96 * usual * np.sqrt(years), np.log(1.5))
    nearest = np.clip(median, past.min(), past.max())
    distance = abs(np.log((max(median, 0) + few) / (nearest + few)))
    if not (is_too_wide or distance > max(2 * usual * years, np.log(2)) or lower < -few):
        return ""
    middle, low, high = rounded(values)
    least, most = number(past.min()), number(past.max())
    return f"{middle} ({low} to {high}), where the past runs from {least} to {most}"
