"""Fit on the past, forecast what followed, and score it beside simple baselines."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_rs.arguments import Count, Period, checked, require_whole
from bayes_rs.core import predictive
from bayes_rs.core.door import settled
from bayes_rs.core.family import for_part, read
from bayes_rs.core.fitting import infer
from bayes_rs.core.model import Model
from bayes_rs.core.results import Result, Source
from bayes_rs.deferred import plots
from bayes_rs.engine.sampling.settings import Engine, Settings
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.errors import DataWarning, FitWarning, InputError, listing, suggest, warn
from bayes_rs.questions.requests import Request, Setup, run_all
from bayes_rs.questions.roads.site_backtesting import (
    SiteBacktest,
    along_stretches,
    check_site_question,
    fold_figures,
    site_baselines,
    site_fold,
)
from bayes_rs.questions.roads.sites import ALONG, Road, last_rows
from bayes_rs.tables.axis import TimeAxis
from bayes_rs.tables.columns import Table, as_table
from bayes_rs.tables.coverage import shares_of
from bayes_rs.tables.rows import Rows

# The simple forecasts that a model has to beat, and the scores that decide whether it does.

_QUANTILES = (np.arange(1000) + 0.5) / 1000


def random_walks(
    time: np.ndarray, values: np.ndarray, future: np.ndarray, season: int
) -> dict[str, np.ndarray]:
    """Return quantiles by future periods for `naive` and `drift`; NaN where the past is too short.

    Each walks from the last value of the same season. The drift's own uncertainty is included.
    The walk is in logs, unless the series has a value of 0 or less.
    """
    logged = (values > 0).all()
    z = np.log(values) if logged else values
    changes, spans = [], []
    last, ahead = np.full(len(future), np.nan), np.ones(len(future))
    for phase in np.unique(time % season):
        mine, theirs = time % season == phase, future % season == phase
        changes += list(np.diff(z[mine]))
        spans += list(np.diff(time[mine]) / season)
        last[theirs], ahead[theirs] = z[mine][-1], (future[theirs] - time[mine][-1]) / season
    if len(changes) < 2:
        return dict.fromkeys(("naive", "drift"), np.full((len(_QUANTILES), len(future)), np.nan))
    change, span = np.array(changes), np.array(spans)
    drift = change.sum() / span.sum()
    variance = ((change - drift * span) ** 2 / span).sum() / (len(change) - 1)
    normals = {
        "naive": (last, np.mean(change**2 / span) * ahead),
        "drift": (last + drift * ahead, variance * ahead * (1 + ahead / span.sum())),
    }
    unit = stats.norm.ppf(_QUANTILES)[:, None]
    paths = {name: mean + np.sqrt(spread) * unit for name, (mean, spread) in normals.items()}
    floor = 0 if (values >= 0).all() else -np.inf
    return {name: np.exp(z) if logged else np.maximum(z, floor) for name, z in paths.items()}


def crps(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the continuous ranked probability score of each column of draws. Lower is better.

    >>> crps(np.array([[0.0], [2.0]]), np.array([1.0]))
    array([0.5])
    """
    count = len(draws)
    weights = (2 * np.arange(1, count + 1) - count - 1) / count**2
    return abs(draws - observed).mean(axis=0) - weights @ np.sort(draws, axis=0)


BASELINES = ("naive", "drift")


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Result):
    """What `backtest` returns.

    Attributes:
        forecasts: Each forecast's median and 90% interval, beside what was observed.
        folds: Each fit's diagnostics, or the error that stopped it.
        notes: What was assumed or left out.
    """

    forecasts: pd.DataFrame
    """Each forecast's median and 90% interval, beside what was observed."""
    folds: pd.DataFrame
    """Each fit's diagnostics, or the error that stopped it."""
    notes: tuple[str, ...]
    regressors: Mapping[str, str]
    source: Source | None = None
    axis: TimeAxis | None = None

    _listed = ("scores", "plot", "forecasts", "folds", "notes")

    @checked
    def scores(self, by: str | None = None) -> pd.DataFrame:
        """Return each forecaster's scores. Errors are fractions.

        Args:
            by: Split them by "horizon", "group" or "origin".

        Returns:
            A table of `rmspe`, `mape`, `crps_log` and `coverage_90`.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> result = brs.backtest(model, data, origins=1999, horizon=5, seed=1)
            >>> len(result.scores("horizon"))
            15
        """
        choices = [name for name in ("horizon", "group", "origin") if name in self.forecasts]
        if by is not None and by not in choices:
            raise InputError(f"Scores cannot be split by {by!r}. {suggest(by, choices)}")
        table = self.forecasts
        error = abs(1 - table["median"] / table["observed"].where(table["observed"] != 0))
        inside = table["observed"].between(table["lower"], table["upper"])
        keys = ["forecaster", by] if by else "forecaster"
        scores = (
            table.assign(error=error, square=error**2, inside=inside)
            .groupby(keys, sort=False)
            .agg(
                rmspe=("square", lambda squares: squares.mean() ** 0.5),
                mape=("error", "mean"),
                crps_log=("crps_log", "mean"),
                coverage_90=("inside", "mean"),
                forecasts=("inside", "size"),
                ahead=("horizon", _steps_ahead),
            )
        )
        names = scores.index.get_level_values("forecaster")
        return scores.assign(regressors=[self.regressors.get(name, "none") for name in names])

    def plot(self, **options: Any) -> Any:
        """Plot the scores or the forecasts, as `plots.backtest`.

        Args:
            **options: Any arguments of that function, such as `labels`.

        Returns:
            A matplotlib Figure.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> result = brs.backtest(model, data, origins=1999, horizon=5, seed=1)
            >>> figure = result.plot(by="time")
        """
        return plots.backtest(self, **options)

    def __repr__(self) -> str:
        return "\n".join([self.scores().to_string(float_format="{:.4f}".format), *self.notes])

    def _repr_html_(self) -> str:
        return self.scores().to_html(float_format="{:.4f}".format)


def _steps_ahead(horizons: pd.Series) -> str:
    first, last = horizons.min(), horizons.max()
    if last == 1:
        return "one step ahead"
    return f"{last} steps ahead" if first == last else f"{first} to {last} steps ahead"


@checked
def backtest(
    model: Model | Mapping[str, Model],
    data: Table,
    *,
    origins: Any = None,
    horizon: int = 1,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    seed: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
    engine: Engine = "auto",
    of: str | None = None,
    per: str | None = None,
    top: float = 0.05,
    window: float | None = None,
    along: Sequence[str] = ALONG,
) -> Backtest | SiteBacktest:
    """Refit at each origin on the data up to it, and forecast `horizon` periods from there.

    Args:
        model: One model, or several by name.
        data: The table: a pandas or Polars DataFrame.
        origins: The last period of each fit: one, or a list. By default, one hold-out of the last
            `horizon` periods. For forecasts one step ahead, give every period, and horizon=1.
        horizon: How many periods each fit forecasts.
        draws: Draws in each chain. By default, as many as convergence needs.
        tune: Steps in each chain that only tune the sampler.
        chains: The number of chains.
        seed: One seed always gives the same result.
        progress: Whether to show progress.
        executor: Runs the folds, with the same results as without it.
        engine: "pytensor" compiles the model as PyMC would, which takes longer to start.
        of: For a panel of sites, whose ranking is scored on the later periods: the severity to
            score.
        per: For sites, the column of length.
        top: For sites, the share of the network that is picked.
        window: Pick stretches of road this long, as `screen` does, on each forecaster's own
            estimates.
        along: The columns of each site's route and of its two mileposts.

    Returns:
        A `Backtest`, or of sites a `SiteBacktest`, with `scores()` and `plot()`.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> result = brs.backtest(model, data, origins=1999, horizon=5, seed=1)
        >>> result.scores().index.tolist()
        ['model', 'naive', 'drift']
    """
    models = dict(model) if isinstance(model, Mapping) else {"model": model}
    if (
        not models
        or set(models) & set(BASELINES)
        or not all(isinstance(m, Model) for m in models.values())
    ):
        raise InputError("Give a model, or models by name. 'naive' and 'drift' are the baselines.")
    require_whole("horizon", horizon, 1)
    data = as_table(data)
    settings = Settings.checked(draws, tune, chains, seed, False, engine)
    tables_by_model = {name: settled(m, data) for name, m in models.items()}
    rows = {name: m.rows(tables_by_model[name]) for name, m in models.items()}
    if len({(r.name, r.axis) for r in rows.values()}) > 1:
        raise InputError("The models must forecast the same outcome, by the same periods.")
    counts, *_ = (origin_counts(m, rows[name], origins, horizon) for name, m in models.items())
    first = next(iter(rows.values()))
    axis, source = first.calendar, Source.from_rows(first)

    leading = next(iter(models.values()))
    data, of_sites = next(iter(tables_by_model.values())), not leading.is_series
    if of_sites:
        of = check_site_question(models, data, of, per, top)
        road = _road(data, first, window, along)
    elif (of, per, window) != (None, None, None):
        raise InputError(
            "`of`, `per` and `window` are for a CountRegression with `group` and `time`."
        )

    more = (of, per) if of_sites else ()
    jobs = {
        (name, origin): (
            m,
            tables_by_model[name],
            origin,
            horizon,
            settings.reseeded(f"origin {origin}"),
            *more,
        )
        for name, m in models.items()
        for origin in counts
    }
    tables, folds = [], []
    for (name, origin), outcome in run_all(site_fold if of_sites else _fold, jobs, executor):
        record = {"forecaster": name, "origin": axis.text(origin), "ok": False, "error": ""}
        if isinstance(outcome, Exception):
            record["error"] = str(outcome) or type(outcome).__name__
        else:
            tables.append(outcome[0].assign(forecaster=name))
            record |= outcome[1]
        folds.append(record)
        if progress and sys.stderr.isatty():
            print(f"Backtest: {len(folds)} of {len(jobs)} fits done", file=sys.stderr)
    fold_table = pd.DataFrame(folds).set_index(["forecaster", "origin"])
    if not tables:
        raise InputError(" ".join(_failures(fold_table)))
    for text in failed_folds(fold_table):
        warn(text, FitWarning)
    if of_sites:
        tables += [site_baselines(leading, data, origin, horizon, of, per) for origin in counts]
        note = "Each site's rate is carried forward as it was. New sites are left out."
        sites = pd.concat(tables, ignore_index=True)
        sites = along_stretches(sites, road, first.groups, window) if road and window else sites
        return SiteBacktest(sites, fold_table, (note,), top, source)
    tables += [_baselines(first, origin, horizon) for origin in counts]
    forecasts, notes = _common(tables, first)
    for text in notes:
        warn(text, DataWarning)
    known = {name: "taken as known" if m.inputs else "none" for name, m in models.items()}
    if inputs := list(dict.fromkeys(name for m in models.values() for name in m.inputs)):
        notes.append(f"The future values of {listing(inputs)} were taken as known.")
    if (first.outcome == 0).any():
        notes.append("As there are zeros, CRPS is of log(1 + y), and % errors leave them out.")
    return Backtest(forecasts, fold_table, tuple(notes), known, source, axis)


class BacktestRequest(Request):
    origins: Period = None
    horizon: Count = 1
    of: str | None = None
    per: str | None = None
    top: float = 0.05
    window: float | None = None
    along: list[str] = list(ALONG)

    def check(self, setup: Setup) -> None:
        origin_counts(setup.model, setup.rows, self.origins, self.horizon)
        if not setup.model.is_series:
            check_site_question({"model": setup.model}, setup.table, self.of, self.per, self.top)
            _road(setup.table, setup.rows, self.window, self.along)

    def run(self, setup: Setup) -> list[Result]:
        options = dict(self) | setup.settings.arguments
        return [backtest(setup.model, setup.table, **options, executor=setup.executor)]


def _road(data: Table, rows: Rows, window: float | None, along: Sequence[str]) -> Road | None:
    if window is None:
        return None
    road = Road.from_sites(last_rows(data, rows), along)
    road.windows(window)
    return road


def origin_counts(model: Model, rows: Rows, origins: Any, horizon: int) -> list[int]:
    if rows.axis is None:
        raise InputError("A backtest needs a time series: a model with `time=`.")
    axis, first, last = rows.calendar, int(rows.time.min()), int(rows.time.max())
    if origins is None:
        counts = [last - horizon]
    else:
        several = isinstance(origins, Iterable) and not isinstance(origins, str)
        counts = sorted({axis.locate(o, end=True) for o in (origins if several else [origins])})
    outside = [axis.text(count) for count in counts if not first + model.is_series <= count < last]
    if outside or not counts:
        raise InputError(
            "An origin is the last period of a fit, so it must lie between "
            f"{axis.text(first + model.is_series)} and {axis.text(last - 1)}. These do not: "
            f"{listing(outside) or 'none were given'}."
        )
    return counts


def _held_out(rows: Rows, origin: int, horizon: int) -> Rows:
    main = rows.measure == 0
    seen = np.isin(rows.group, rows.group[main & (rows.time <= origin)])
    final = ~shares_of(rows).provisional
    return rows.take(main & seen & final & (rows.time > origin) & (rows.time <= origin + horizon))


def _fold(
    model: Model, data: Table, origin: int, horizon: int, settings: Settings
) -> tuple[pd.DataFrame, dict[str, Any]]:
    rows = model.rows(data)
    test = _held_out(rows, origin, horizon)
    if not len(test):
        raise InputError("There is no observation to score within the horizon.")
    everything = read(model, data)
    earlier = data.iloc[everything.position[everything.time <= origin]]
    inference = infer(for_part(model, earlier), earlier, settings)
    figures = fold_figures(inference)
    return _scored(
        rows, test, origin, predictive.predict(inference, data.iloc[test.position]).draws
    ), figures


def _baselines(rows: Rows, origin: int, horizon: int) -> pd.DataFrame:
    test = _held_out(rows, origin, horizon)
    paths = {name: np.empty((1000, len(test))) for name in BASELINES}
    for group in np.unique(test.group):
        past = (rows.group == group) & (rows.measure == 0) & (rows.time <= origin)
        future, season = test.group == group, round(rows.calendar.season)
        walks = random_walks(rows.time[past], rows.outcome[past], test.time[future], season)
        for name, walk in walks.items():
            paths[name][:, future] = walk
    scored = (_scored(rows, test, origin, paths[n]).assign(forecaster=n) for n in BASELINES)
    return pd.concat(scored).dropna(subset="median")


def _scored(rows: Rows, test: Rows, origin: int, draws: np.ndarray) -> pd.DataFrame:
    # A model on the natural scale can draw 0 or less, which has no log.
    shift = float((rows.outcome == 0).any())
    floor = 0 if shift else abs(rows.outcome).min() / 100
    with np.errstate(invalid="ignore"):
        logs, truth = np.log(np.maximum(draws, floor) + shift), np.log(test.outcome + shift)
    bounds = interval(draws, 0.9)
    return (
        replace(test, measures=test.measures[:1])
        .keys()
        .assign(
            origin=rows.calendar.text(origin),
            horizon=test.time - origin,
            observed=test.outcome,
            **{name: bounds[name] for name in ("median", "lower", "upper")},
            crps_log=crps(logs, truth),
        )
    )


def _common(tables: list[pd.DataFrame], rows: Rows) -> tuple[pd.DataFrame, list[str]]:
    """Keep the forecasts that every forecaster made, so that their scores compare."""
    table = pd.concat(tables, ignore_index=True)
    keys = ["origin", "time", "group"] if rows.groups else ["origin", "time"]
    shared = table.groupby(keys)["forecaster"].transform("size") == table["forecaster"].nunique()
    if not shared.any():
        raise InputError("The data before these origins are too short for the baselines.")
    notes = []
    if left := len(table[~shared].drop_duplicates(keys)):
        notes.append(f"{left} forecasts are not scored, as not every forecaster could make them.")
    if rows.groups and (absent := sorted(set(rows.groups) - set(table.loc[shared, "group"]))):
        notes.append(
            f"No forecast is scored for {listing(absent)}: too few rows around the origins."
        )
    front = ["forecaster", *keys]
    return table.loc[shared, front + [c for c in table if c not in front]].reset_index(
        drop=True
    ), notes


def _failures(folds: pd.DataFrame) -> list[str]:
    errors = folds.loc[folds["error"] != "", "error"]
    return [
        f"The fit of {name} to {origin} failed. {text}" for (name, origin), text in errors.items()
    ]


def failed_folds(folds: pd.DataFrame) -> list[str]:
    """Return a message for each fit that failed, and one for those that did not converge."""
    messages, unconverged = _failures(folds), folds.index[~folds["ok"] & (folds["error"] == "")]
    if len(unconverged):
        names = listing(f"{name} to {origin}" for name, origin in unconverged)
        messages.append(f"These fits of the backtest did not converge: {names}.")
    return messages
