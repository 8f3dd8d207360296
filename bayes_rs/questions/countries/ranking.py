"""Put a panel's groups in order: by their rate in a period, their progress, or their curves."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_rs.arguments import Period, checked, require_whole
from bayes_rs.core.family import group_column, sizes_in
from bayes_rs.core.findings import Hierarchy
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference
from bayes_rs.core.results import Result, Source
from bayes_rs.engine.sampling.trace import interval, tails
from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.formulas.outcomes import is_named_deaths
from bayes_rs.questions.countries import rates
from bayes_rs.questions.countries.standings import Comparison, comparison
from bayes_rs.questions.requests import Request, Setup, TableResult
from bayes_rs.tables.countries import are_countries
from bayes_rs.tables.names import find_name

# What each tier of a panel's hierarchy explains, and how far each group was shrunk.


def hierarchy_of(fit: Fit) -> Hierarchy:
    tables = fit.model.hierarchy(inference_of(fit))
    if tables is None:
        raise InputError(
            "This needs a StateSpace fit whose groups' levels are pooled: one with `group`, and "
            "without `catch_up` or family='normal'."
        )
    return tables


@checked
def hierarchy(fit: Fit, by: Literal["tier", "group"] = "tier") -> pd.DataFrame:
    """Return each tier's share of the groups' differences, or how far each group was shrunk.

    Args:
        fit: Of a `StateSpace` with `group`.
        by: "tier" for the terms, each column of `group`, and the groups themselves. Or "group".

    Returns:
        By tier, the sd that it gives the groups' first levels and their yearly trends, and its %
        of their variance. By group, over all its periods: the `observed` rate, that of its `peers`,
        the underlying one, and the % by which it was `shrunk` towards its peers.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state < 'D'")
        >>> fit = brs.StateSpace("fatalities ~ 1", "year", group="state").fit(data, seed=1)
        >>> bool(brs.hierarchy(fit, by="group")["shrunk"].max() < 5)
        True
    """
    tables = hierarchy_of(fit)
    return (tables.tiers if by == "tier" else tables.groups).copy()


ONLY_DEATHS_COMPARE = (
    "Other counts do not compare between countries, whose police record very different shares of "
    "their crashes and injuries."
)


def ranks(draws: np.ndarray) -> np.ndarray:
    """Return the ranks within each draw, with 1 for the lowest."""
    places = np.empty(draws.shape, np.int32)
    np.put_along_axis(places, np.argsort(draws, axis=1), np.arange(1, draws.shape[1] + 1), axis=1)
    return places


def rank_columns(places: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    bounds = np.quantile(places, [0.5, *tails(prob)], axis=0, method="inverted_cdf")
    return dict(zip(("rank", "rank_lower", "rank_upper"), bounds, strict=True))


@dataclass(frozen=True, eq=False)
class Ranking(TableResult):
    kind: Literal["curve", "standing", "progress"]
    top: int
    at: str | None = None
    per: str | None = None
    since: str | None = None
    by: str | None = None
    periods: int = 1
    """How many of the fit's own periods `at` spans."""
    each: str = ""
    """What one of those is, such as "month"."""
    motorisation: float | None = None
    unit: str = ""
    """Of the risk on a curve."""
    recent: int = 5
    left_out: tuple[str, ...] = ()
    """The groups that have no value in the column `per`."""

    function = "rank"

    def for_report(self, inference: Inference) -> Result:
        """Return the whole ranking again, with the report's 95% intervals."""
        self.require_made_from(inference)
        whole = _ranking(self.comparison(Fit(inference)), inference, self.top, 0.95, steady=True)
        if len(self.frame) < len(whole.frame):
            raise InputError(
                "A report takes the whole table of brs.rank. To compare fewer groups, fit only "
                "those."
            )
        return whole

    def comparison(self, fit: Fit) -> Comparison:
        return comparison(
            fit, self.motorisation, self.at, self.per, self.since, self.by, self.recent
        )


class RankRequest(Request):
    at: Period = None
    per: str | None = None
    since: Period = None
    by: str | None = None

    def check(self, setup: Setup) -> None:
        rows = setup.rows
        if len(rows.groups) < 2 or rows.axis is None:
            raise InputError(
                "[rank] needs a model with `time` and `group`, and two or more groups."
            )
        rates.check_question(rows, self.at or rates.common_periods(rows)[-1], self.per, self.since)
        rates.subtotal_column(rows, self.by)
        if self.per:
            column = str(find_name(self.per, list(setup.table)))
            sizes_in(setup.model, setup.table, rows, column)

    def run(self, setup: Setup) -> list[Result]:
        return [*standing_and_progress(setup.fit, dict(self))]


def standing_and_progress(fit: Fit, asked: Mapping[str, Any] | None) -> list[Ranking]:
    """Return a report's rankings: as asked, or else for the last year and the decade before."""
    inference, keys = inference_of(fit), {k: x for k, x in (asked or {}).items() if x is not None}
    if unknown := set(keys) - set(RankRequest.model_fields):
        raise InputError(f"`rank` takes at, per, since and by, not {listing(unknown)}.")
    if not (rates.is_panel(inference) and fit.model.is_series):
        return [ranked(fit, **keys)] if asked is not None else []
    if (
        not keys
        and len(inference.rows) == len(inference.rows.groups)
        and np.ptp(inference.rows.time)
    ):
        return []  # a cross-section whose countries have no period in common
    rows, periods, rankings = inference.rows, rates.common_periods(inference.rows), []
    at, since, by = keys.get("at", periods[-1]), keys.get("since"), keys.get("by")
    if since is None and str(at) in periods[1:]:
        since = periods[max(periods.index(str(at)) - 10, 0)]
    if (per := keys.get("per") or rates.usual_denominator(inference)) or (
        rates.is_rate(rows) if keys else rows.kind.of != "amount"
    ):
        rankings.append(ranked(fit, at=at, per=keys.get("per"), by=by))
    if since is not None and (rankings or asked is not None):
        rankings.append(ranked(fit, at=at, per=per, since=since, by=by))
    return rankings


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
    by: str | None = None,
) -> pd.DataFrame:
    """Return a panel's groups in order, safest first, with the ranks that each could have.

    `extrapolated` marks a group whose own data do not reach the period or the level. `ratio` is a
    group's deaths over those `expected` of it from the other groups: see docs/countries.md.

    Args:
        fit: What `model.fit` returned.
        motorisation: Compare a Smeed fit's curves at this many vehicles per person. With no `at`,
            `per` or `since` it does so anyway, at the level that most groups have passed through.
        top: `p_safest` and `p_least_safe` are the chances of being among this many.
        recent: For curves, `actual` and `expected` are of each group's last so many periods.
        prob: The probability that each interval holds.
        at: Compare underlying rates in this period. By default, the last year that most have.
        per: The column that they are rates of, such as population or distance.
        since: Compare the % change from this period to `at`: in the rate if `per` is given, and
            otherwise in the outcome itself. Where the model marks a step in between, as at a change
            of definition, `without_breaks` is the change without it.
        by: Where several columns name the groups, compare the totals for each value of this one.

    Returns:
        A row for each group, with its rate or change, its `rank` and their intervals.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state < 'D'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year", group="state")
        >>> fit = model.fit(data, seed=1)
        >>> brs.rank(fit, at=2004, per="vehicle_miles").index[0]
        'Connecticut'
    """
    require_whole("top", top, 1)
    require_whole("recent", recent, 1)
    tails(prob)
    basis = comparison(fit, motorisation, at, per, since, by, recent)
    _warn_of(basis, inference_of(fit))
    return _ranking(basis, inference_of(fit), top, prob).as_table()


def ranked(
    fit: Fit,
    motorisation: float | None = None,
    at: Any = None,
    per: str | None = None,
    since: Any = None,
    by: str | None = None,
) -> Ranking:
    """Return a ranking without warnings, for a report, which has its own words for them."""
    basis = comparison(fit, motorisation, at, per, since, by)
    return _ranking(basis, inference_of(fit), 3, 0.95, steady=True)


def _ranking(
    compared: Comparison, inference: Inference, top: int, prob: float, steady: bool = False
) -> Ranking:
    """Rank the groups. If `steady`, their order is that without any marked steps."""
    basis = (
        compared.without_steps if steady and compared.without_steps is not None else compared.draws
    )
    places = np.zeros(compared.draws.shape, np.int32)
    places[:, compared.kept] = ranks(basis[:, compared.kept])
    count, (names, classes) = int(places.max()), compared.grouping
    top, history = min(top, count - 1), inference.rows.with_set_aside()
    ends = np.array([history.time[series[-1]] for series in history.series().values()])
    ends = pd.Series(ends[: len(classes)]).groupby(classes).max().loc[0:].to_numpy()
    table = pd.DataFrame(
        {**interval(compared.draws, prob), **rank_columns(places, prob)}
        | {"p_safest": (places <= top).mean(0), "p_least_safe": (places > count - top).mean(0)}
        | {
            "extrapolated": compared.extrapolated,
            "actual": compared.actual,
            "expected": compared.expected,
        }
        | _named_interval("ratio", np.exp(compared.above_peers), prob)
        | compared.columns
        | {"last_period": inference.rows.calendar.labels(ends)}
        | _named_interval("without_breaks", compared.without_steps, prob),
        index=pd.Index(names, name="group"),
    ).iloc[compared.kept]
    if "motorisation" in table:
        table.insert(0, "motorisation", table.pop("motorisation"))
    table = table.iloc[np.argsort(np.median(basis[:, compared.kept], axis=0), kind="stable")]
    return Ranking(table, Source.from_fit(inference), compared.kind, top, **compared.facts)


def _named_interval(name: str, draws: np.ndarray | None, prob: float) -> dict[str, np.ndarray]:
    if draws is None:
        return {}
    bounds = interval(draws, prob)
    return {name: bounds["median"]} | {f"{name}_{end}": bounds[end] for end in ("lower", "upper")}


def _warn_of(compared: Comparison, inference: Inference) -> None:
    name = inference.rows.name
    if left_out := compared.facts.get("left_out"):
        text = f"{compared.facts['per']!r} has no value for {listing(left_out, 50)}"
        warn(f"{text}, which the ranking leaves out.", DataWarning)
    of_levels = compared.kind != "progress" and not is_named_deaths(name)
    if of_levels and compares_countries(inference, compared.facts.get("by")):
        warn(f"{name!r} does not seem to be deaths. {ONLY_DEATHS_COMPARE}", DataWarning)


def compares_countries(inference: Inference, by: str | None) -> bool:
    rows = inference.rows
    columns = {
        name: tuple(parts.values())
        for name, parts in rows.group_parts.items()
        if by in (None, name)
    }
    columns = columns or {str(group_column(inference.model)): rows.groups}
    return any(are_countries(set(values), name) for name, values in columns.items())


@checked
def probability_safer(
    fit: Fit,
    motorisation: float | None = None,
    *,
    at: Any = None,
    per: str | None = None,
    since: Any = None,
    by: str | None = None,
) -> pd.DataFrame:
    """Return a table whose `loc[a, b]` is the probability that a is lower than b in `rank`.

    Args:
        fit: What `model.fit` returned.
        motorisation: Vehicles per person. By default, the level that most groups have passed
            through.
        at: The period. By default, the last year that most groups have.
        per: The column that the rates are of, such as population or distance.
        since: The earlier period of a % change.
        by: Where several columns name the groups, the one to add up by.

    Returns:
        A square table of the groups.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state < 'D'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year", group="state")
        >>> fit = model.fit(data, seed=1)
        >>> table = brs.probability_safer(fit, at=2004, per="vehicle_miles")
        >>> bool(table.loc["Connecticut", "Arizona"] > 0.99)
        True
    """
    compared = comparison(fit, motorisation, at, per, since, by)
    _warn_of(compared, inference_of(fit))
    draws = compared.draws[:, compared.kept]
    names = pd.Index(compared.grouping.names, name="group")[compared.kept]
    return pd.DataFrame(
        [(group_draws[:, None] < draws).mean(axis=0) for group_draws in draws.T], names, list(names)
    )
