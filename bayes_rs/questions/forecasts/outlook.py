"""The long run of a forecast, and the one forecast that a study's requests share."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import Count, checked
from bayes_rs.core.fit import inference_of
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.predictive import flat_forecast
from bayes_rs.core.results import Result
from bayes_rs.core.scenario import Scenario, future_rows
from bayes_rs.errors import InputError
from bayes_rs.io.read_table import read_table
from bayes_rs.questions.requests import Request, Setup

# Multiply a forecast's draws by factors, so that counts stay counts.


def are_counts(draws: np.ndarray) -> bool:
    return bool((draws >= 0).all() and (draws % 1 == 0).all())


def rescaled(draws: np.ndarray, factors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Multiply draws by factors.

    Counts are thinned or added to, and so keep their chance variation.

    The first axis is of draws.
    """
    if not are_counts(draws):
        return draws * factors
    mean, variance = draws.mean(axis=0), draws.var(axis=0)
    # The best linear guess at the Poisson mean that each count came from.
    rates = mean + (draws - mean) * np.clip(1 - mean / np.maximum(variance, 1e-12), 0, 1)
    kept = rng.binomial(draws.astype(np.int64), np.minimum(factors, 1))
    return 1.0 * kept + rng.poisson(rates * np.maximum(factors - 1, 0))


def yearly_if_possible(forecast: Forecast) -> Forecast:
    """Return the forecast by year, or as it is if it does not reach the end of one."""
    try:
        return forecast.by_year()
    except InputError:  # it does not reach the end of a year
        return forecast


# The one forecast of a study, which its target and any other request that looks ahead share.

type Given = dict[str, Any] | str | None
"""A scenario in a study: values by regressor, or the name of a file that holds a table of them."""


class ForecastRequest(Request):
    horizon: Count | None = None
    """By default, as far as the target."""
    scenario: Given = None

    def check(self, setup: Setup) -> None:
        trial_forecast(setup)

    def run(self, setup: Setup) -> list[Result]:
        return [study_forecast(setup)]


def horizon_of(setup: Setup) -> int:
    if horizon := (setup.request(ForecastRequest) or ForecastRequest()).horizon:
        return horizon
    dates = [request.looks_ahead_to for request in setup.requests.values()]
    ends = {setup.rows.calendar.locate(date, end=True): date for date in dates if date is not None}
    if not ends:
        raise InputError("[forecast] needs a `horizon`, unless there is a [target].")
    horizon = max(ends) - int(setup.rows.with_set_aside().time.max())
    if horizon < 1:
        raise InputError(f"The target's date, {ends[max(ends)]}, must be after the data end.")
    return horizon


def trial_forecast(setup: Setup, changes: Given = None) -> Forecast:
    """Return a flat forecast of the right shape, to try a question on before sampling."""
    model, rows = setup.model, setup.rows
    future = future_rows(model, rows, horizon_of(setup), _scenario(setup, changes))
    model.design_arrays(rows.join(future.only(model.inputs)))
    return flat_forecast(model, setup.table, rows, future)


def study_forecast(setup: Setup, changes: Given = None) -> Forecast:
    """Return the study's forecast, with any `changes` to its scenario."""
    return inference_of(setup.fit).remember(
        f"the study's forecast, with {changes}",
        lambda: setup.fit.forecast(horizon_of(setup), _scenario(setup, changes)),
    )


def read_scenario(setup: Setup, given: Given) -> Scenario | None:
    return read_table(setup.folder / given) if isinstance(given, str) else given


def _scenario(setup: Setup, changes: Given) -> Scenario | None:
    usual = (setup.request(ForecastRequest) or ForecastRequest()).scenario
    both = isinstance(usual, dict) and isinstance(changes, dict)
    return read_scenario(setup, usual | changes if both else changes or usual)  # type: ignore[operator]


# Questions about the long run: when is the peak, and where does the uncertainty come from?


@checked
def peak(forecast: Forecast) -> pd.DataFrame:
    """Return the probability that each period has the highest value, of all up to the horizon.

    The first row is the record so far, so its probability is that the peak is past. A period in
    `exclude` is no record. A peak in the last period means that the series is still rising there.

    Args:
        forecast: What `fit.forecast` returned.

    Returns:
        A row for each period, with its `probability`.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("poland_simulated")
        >>> model = brs.Prognosis(
        ...     brs.Growth("cars", "year"), brs.RiskDecay("fatalities", "cars", "year")
        ... )
        >>> forecast = model.fit(data, seed=1).forecast(30)
        >>> bool(brs.peak(forecast)["past"].iloc[0])
        True
    """
    total = forecast.total()
    record = total.history[~np.isin(total.past_times, list(total.excluded))].dropna("time")
    if not len(record):
        raise InputError("No past period has a value for every group, so there is no record.")
    record = record[[int(record.to_numpy().argmax())]]
    paths = total.paths
    highest = np.c_[np.full(len(paths), record.item()), paths].argmax(axis=1)
    times = pd.Index(np.append(record["time"], total.draws["time"]), name="time")
    shares = np.bincount(highest, minlength=len(times)) / len(paths)
    return pd.DataFrame({"probability": shares, "past": np.arange(len(times)) == 0}, times)


def _split(forecast: Forecast) -> tuple[np.ndarray, np.ndarray]:
    """Return the log outcome about its mean: the part that follows log traffic, and the rest."""
    if forecast.exposure is None:
        raise InputError(
            "This needs a model that forecasts one measure of traffic as well, such as Prognosis."
        )
    outcome, traffic = (part.paths for part in (forecast, forecast[forecast.exposure]))
    y, x = np.log(np.where(outcome > 0, outcome, 0.5)), np.log(np.maximum(traffic, 1e-300))
    y, x = y - y.mean(axis=0), x - x.mean(axis=0)
    follows = x * (x * y).mean(axis=0) / (x.var(axis=0) + 1e-18)
    return follows, y - follows


@checked
def uncertainty_shares(forecast: Forecast) -> pd.DataFrame:
    """Return each period's shares of the log forecast's variance due to traffic and to risk.

    Args:
        forecast: Of a model that forecasts traffic too, such as `Prognosis`.

    Returns:
        A row for each period.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("poland_simulated")
        >>> model = brs.Prognosis(
        ...     brs.Growth("cars", "year"), brs.RiskDecay("fatalities", "cars", "year")
        ... )
        >>> forecast = model.fit(data, seed=1).forecast(30)
        >>> list(brs.uncertainty_shares(forecast))
        ['growth', 'risk']
    """
    growth, risk = (part.var(axis=0) for part in _split(forecast))
    shares = {"growth": growth / (growth + risk), "risk": risk / (growth + risk)}
    return pd.DataFrame(shares, forecast.draws.indexes["time"])


def alternatives(forecast: Forecast) -> pd.DataFrame:
    """Return median paths of the draws in the top or bottom quarter of traffic and of risk."""
    risk = _split(forecast)[1][:, -1]
    traffic = forecast[str(forecast.exposure)].at(None).to_numpy().ravel()
    paths, futures = forecast.paths, {}

    for growth_end in ("high", "low"):
        for risk_end in ("high", "low"):
            chosen = paths[_quarter(traffic, growth_end) & _quarter(risk, risk_end)]
            if len(chosen):
                futures[f"{growth_end} growth, {risk_end} risk"] = np.median(chosen, axis=0)
    return pd.DataFrame(futures, forecast.draws.indexes["time"])


def high_and_low(forecast: Forecast) -> pd.DataFrame:
    """Return median paths of the draws that end in the top and in the bottom quarter."""
    paths = forecast.paths
    late = paths[:, -5:].mean(axis=1)  # the last period alone would pick its own noise
    futures = {end: np.median(paths[_quarter(late, end)], axis=0) for end in ("high", "low")}
    return pd.DataFrame(futures, forecast.draws.indexes["time"])


def _quarter(values: np.ndarray, end: str) -> np.ndarray:
    signed = values if end == "high" else -values
    return signed >= np.quantile(signed, 0.75)
