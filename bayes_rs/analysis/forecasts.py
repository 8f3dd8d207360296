"""The one forecast of a study, which its target and any other request that looks ahead share."""

from typing import Any

from bayes_rs.analysis.contract import Request, Setup
from bayes_rs.core.abilities import design_arrays_of
from bayes_rs.core.fit import inference_of
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.forecasting import flat_forecast
from bayes_rs.core.results import Result
from bayes_rs.core.scenario import Scenario, future_rows
from bayes_rs.errors import InputError
from bayes_rs.keys import Count
from bayes_rs.tables.reading.table import read_table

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
    if horizon := _asked(setup).horizon:
        return horizon
    dates = [own.looks_ahead_to for own in setup.requests.values()]
    ends = {setup.rows.calendar.locate(date, end=True): date for date in dates if date is not None}
    if not ends:
        raise InputError("[forecast] needs a `horizon`, unless there is a [target].")
    horizon = max(ends) - int(setup.rows.with_set_aside().time.max())
    if horizon < 1:
        raise InputError(f"The target's date, {ends[max(ends)]}, must be after the data end.")
    return horizon


def trial_forecast(setup: Setup, changes: Given = None) -> Forecast:
    """A flat one of the right shape, on which to try a question before anything is sampled."""
    model, rows = setup.model, setup.rows
    future = future_rows(model, rows, horizon_of(setup), _scenario(setup, changes))
    design_arrays_of(model, rows.join(future.only(model.inputs)))
    return flat_forecast(model, setup.table, rows, future)


def study_forecast(setup: Setup, changes: Given = None) -> Forecast:
    """With any `changes` to its scenario."""
    return inference_of(setup.fit).remember(
        f"the study's forecast, with {changes}",
        lambda: setup.fit.forecast(horizon_of(setup), _scenario(setup, changes)),
    )


def read_scenario(setup: Setup, given: Given) -> Scenario | None:
    return read_table(setup.folder / given) if isinstance(given, str) else given


def _asked(setup: Setup) -> ForecastRequest:
    requests = (own for own in setup.requests.values() if isinstance(own, ForecastRequest))
    return next(requests, ForecastRequest())


def _scenario(setup: Setup, changes: Given) -> Scenario | None:
    usual = _asked(setup).scenario
    both = isinstance(usual, dict) and isinstance(changes, dict)
    return read_scenario(setup, usual | changes if both else changes or usual)  # type: ignore[operator]
