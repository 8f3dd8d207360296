"""Put a panel's groups in order: by their rate in a period, their progress, or their curves."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_rs.analysis import curves, rates
from bayes_rs.analysis.peers import HasCircumstances, above_peers
from bayes_rs.arguments import checked, require_whole
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference
from bayes_rs.errors import DataWarning, InputError, warn
from bayes_rs.sampling.summaries import interval, tails


def ranks(draws: np.ndarray) -> np.ndarray:
    """Within each draw, 1 for the lowest."""
    found = np.empty(draws.shape, np.int32)
    np.put_along_axis(found, np.argsort(draws, axis=1), np.arange(1, draws.shape[1] + 1), axis=1)
    return found


def rank_columns(places: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    bounds = np.quantile(places, [0.5, *tails(prob)], axis=0, method="inverted_cdf")
    return dict(zip(("rank", "rank_lower", "rank_upper"), bounds, strict=True))


@dataclass(frozen=True, eq=False)
class Comparison:
    """What the groups are compared on. Arrays have the groups as their last axis."""

    kind: Literal["curve", "standing", "progress"]
    draws: np.ndarray
    extrapolated: np.ndarray
    actual: np.ndarray
    expected: np.ndarray
    above_peers: np.ndarray
    """Draws of the log of each group's ratio to its peers."""
    facts: dict[str, Any]
    """The period, units and so on, which the table keeps in its `attrs`."""
    columns: dict[str, Any]
    kept: np.ndarray | slice = field(default_factory=lambda: slice(None))
    """The groups to compare, which are those that existed then."""


@checked
def rank(
    fit: Fit,
    motorisation: float | None = None,
    *,
    top: int = 3,
    recent: int = 5,
    prob: float = 0.95,
    at: Any = None,
    per: str | None = None,
    since: Any = None,
) -> pd.DataFrame:
    """A panel's groups in order, safest first, with the ranks that each could have.

    `extrapolated` marks a group whose own data do not reach the period or the level. `ratio` is a
    group's deaths over those `expected` of it from the other groups: see docs/countries.md.

    Args:
        motorisation: Compare a Smeed fit's curves at this many vehicles per person. With no `at`,
            `per` or `since` it does so anyway, at the level that most groups have passed through.
        top: `p_safest` and `p_least_safe` are the chances of being among this many.
        recent: For curves, `actual` and `expected` are of each group's last so many periods.
        at: Compare underlying rates in this period. By default, the last year that most have.
        per: The column that they are rates of, such as population or distance.
        since: Compare the % change from this period to `at`: in the rate if `per` is given, and
            otherwise in the outcome itself.
    """
    require_whole("top", top, 1)
    require_whole("recent", recent, 1)
    tails(prob)
    found, rows = comparison(fit, motorisation, at, per, since, recent), inference_of(fit).rows
    places = np.zeros(found.draws.shape, np.int32)
    places[:, found.kept] = ranks(found.draws[:, found.kept])
    count = int(places.max())
    top = min(top, count - 1)
    history = rows.with_set_aside()
    ends = np.array([history.time[series[-1]] for series in history.series().values()])
    ratio = interval(np.exp(found.above_peers), prob)
    table = pd.DataFrame(
        {"motorisation": np.nan, **interval(found.draws, prob), **rank_columns(places, prob)}
        | {"p_safest": (places <= top).mean(0), "p_least_safe": (places > count - top).mean(0)}
        | {"extrapolated": found.extrapolated, "actual": found.actual, "expected": found.expected}
        | {"ratio": ratio["median"], "ratio_lower": ratio["lower"], "ratio_upper": ratio["upper"]}
        | found.columns
        | {"last_period": rows.calendar.labels(ends)},
        index=pd.Index(rows.groups, name="group"),
    ).iloc[found.kept]
    table.attrs = {"kind": found.kind, "outcome": rows.name, "top": top} | found.facts
    return table.sort_values("median")


@checked
def probability_safer(
    fit: Fit,
    motorisation: float | None = None,
    *,
    at: Any = None,
    per: str | None = None,
    since: Any = None,
) -> pd.DataFrame:
    """`table.loc[a, b]` is the probability that a is lower than b, as `rank` measures them."""
    found = comparison(fit, motorisation, at, per, since)
    draws = found.draws[:, found.kept]
    names = pd.Index(inference_of(fit).rows.groups, name="group")[found.kept]
    return pd.DataFrame(
        [(own[:, None] < draws).mean(axis=0) for own in draws.T], names, list(names)
    )


def comparison(
    fit: Fit, motorisation: float | None, at: Any, per: str | None, since: Any, recent: int = 5
) -> Comparison:
    inference, in_a_period = inference_of(fit), any(x is not None for x in (at, per, since))
    if motorisation is not None and in_a_period:
        raise InputError("Give `motorisation` to compare curves, or `at`, `per` and `since`.")
    if motorisation is not None or (curves.has_curves(fit) and not in_a_period):
        return _of_curves(fit, motorisation, recent)
    if not rates.is_panel(inference):
        raise InputError("Ranking needs a fit with `time=` and `group=`, and two or more groups.")
    rows = inference.rows
    at = rates.common_periods(rows)[-1] if at is None else at
    rates.check_question(rows, at, per, since)
    asked = per is not None
    if per is None and since is None:
        per = rates.usual_denominator(inference)
        if per is None and not rates.is_rate(rows):
            raise InputError("Give `per`: the column of population, vehicles or distance.")
    if (per or since is None) and (guess := rates.guess_of(inference, per, asked)):
        warn(guess.strip(), DataWarning)
    return inference.remember(
        f"comparison {(at, per, since)}",
        lambda: (
            _of_standing(inference, at, per)
            if since is None
            else _of_progress(inference, at, per, since)
        ),
    )


def _of_curves(fit: Fit, motorisation: float | None, recent: int) -> Comparison:
    model, (level, risk, outside) = curves.curves(fit), curves.risks_at(fit, motorisation)
    actual, above = curves.recent_against_peers(fit, recent)
    expected = (actual + 0.5 * (actual == 0)) / np.exp(np.median(above, axis=0))
    axis, times = inference_of(fit).rows.calendar, curves.times_at(fit, level)
    facts = {"unit": f"{model.fatalities} per {model.per:,.0f} {model.vehicles}", "recent": recent}
    columns = {"motorisation": level, "period": axis.labels(times)}
    return Comparison("curve", risk, outside, actual, expected, above, facts, columns)


def _of_standing(inference: Inference, at: Any, per: str | None) -> Comparison:
    (now,) = rates.standings(inference, {"at": at}, per)
    above = _against_peers(inference, now.rates, _circumstances(inference, now))
    expected = np.median(now.underlying / np.exp(above), axis=0)
    columns = {"observed": now.actual / now.size, "size": now.size}
    if curves.has_curves(fit := Fit(inference)):
        levels = curves.curves(fit).motorisation(now.cells)
        columns["motorisation"] = levels.reshape(len(expected), -1).mean(axis=1)
    facts = {"at": now.period, "per": per, "periods": len(now.cells) // len(expected)}
    facts["each"] = inference.rows.calendar.unit
    return Comparison(
        "standing",
        now.rates,
        now.estimated,
        now.actual,
        expected,
        above,
        facts,
        columns,
        now.exists,
    )


def _of_progress(inference: Inference, at: Any, per: str | None, since: Any) -> Comparison:
    now, then = rates.standings(inference, {"at": at, "since": since}, per)
    moved = _circumstances(inference, now) - _circumstances(inference, then)
    above = _against_peers(inference, now.rates / then.rates, moved)
    expected = np.median(now.underlying / np.exp(above), axis=0)
    before = np.where(then.actual > 0, then.actual, np.nan) / then.size
    return Comparison(
        "progress",
        100 * (now.rates / then.rates - 1),
        now.estimated | then.estimated,
        now.actual,
        expected,
        above,
        {"at": now.period, "since": then.period, "per": per},
        {"observed": 100 * (now.actual / now.size / before - 1)},
        now.exists & then.exists,
    )


def _circumstances(inference: Inference, standing: rates.Standing) -> np.ndarray:
    """Groups by whatever the model allows for."""
    count = len(inference.rows.groups)
    if not isinstance(inference.model, HasCircumstances):
        return np.empty((count, 0))
    fitted = inference.rows.only(inference.model.inputs)
    X = inference.model.circumstances(fitted.join(standing.cells))[len(fitted) :]
    return X.reshape(count, -1, X.shape[1]).mean(axis=1)


def _against_peers(inference: Inference, values: np.ndarray, X: np.ndarray) -> np.ndarray:
    logs, rng = np.log(np.where(values > 0, values, np.nan)), inference.rng("peers")
    found = np.empty_like(logs)
    for own in range(len(X)):
        peers = np.arange(len(X)) != own
        gaps = logs[:, peers] - logs[:, [own]]
        found[:, own] = above_peers(gaps, X[peers] - X[own], X.std(axis=0), rng)
    return found
