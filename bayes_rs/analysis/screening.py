"""Which sites have more crashes than sites like them?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_rs.analysis.contract import Request, Setup, TableResult
from bayes_rs.analysis.counts import SiteCounts, has_sites, mean_draw, site_predictor
from bayes_rs.analysis.ranking import rank_columns, ranks
from bayes_rs.arguments import checked, require_whole
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference, blocks
from bayes_rs.core.results import Result, Source
from bayes_rs.errors import InputError, listing
from bayes_rs.sampling.summaries import tails
from bayes_rs.tables.columns import as_numbers, find_column
from bayes_rs.tables.names import find_name
from bayes_rs.tables.rows import Rows

_SITES_AT_ONCE = 10_000


def can_screen(fit: Fit) -> bool:
    return (
        has_sites(fit)
        and not fit.model.is_series
        and bool({"dispersion", "sd"} & {*inference_of(fit).reported})
    )


def site_starts(rows: Rows) -> np.ndarray:
    """A site is a group if the model has one, and otherwise a row."""
    return np.flatnonzero(np.diff(rows.group, prepend=-1)) if rows.groups else np.arange(len(rows))


def site_sizes(table: pd.DataFrame, rows: Rows, per: str | None) -> np.ndarray:
    """Each site's sum of a column over its rows, such as its mile-years. With none, its rows."""
    values = np.ones(len(rows))
    if per is not None:
        values = as_numbers(find_column(table, per).iloc[rows.position], rows.locate)
        rows.refuse(~(values > 0), f"Column {per!r} is missing or not above 0", "Correct it.")
    return np.add.reduceat(values, site_starts(rows))


def worth(
    names: Sequence[str], of: str | None, costs: Mapping[str, float] | None
) -> dict[str, float]:
    """What one more in each count adds. `names` are the whole, then its parts from the largest."""
    if of is not None and costs is not None:
        raise InputError("Give `of` or `costs`, not both.")
    for name in [of] if of is not None else costs or ():
        try:
            find_name(name, names)
        except InputError:
            raise InputError(
                f"{name!r} is not one of this model's counts, {listing(names)}. A part of the "
                "outcome must be listed in `severity`."
            ) from None
    if costs is None:
        return {names[0] if of is None else str(find_name(of, names)): 1.0}
    given = {find_name(name, names): cost for name, cost in costs.items()}
    if not (given and all(0 <= cost < np.inf for cost in given.values())):
        raise InputError("`costs` gives the cost of one crash, 0 or more, for some of the counts.")
    found, milder = {}, 0.0
    for name in names:  # a part with no cost of its own has that of the count that holds it
        found[name], milder = given.get(name, milder) - milder, given.get(name, milder)
    return found


def check_top(top: float) -> None:
    if isinstance(top, float) and not 0 < top < 1:
        raise InputError(f"`top` is a whole number of sites, or a share below 1, not {top!r}.")
    if not 0 < top < 1:
        require_whole("top", top, 1)


@checked
def screen(
    fit: Fit,
    *,
    top: int | float = 10,
    by: Literal["excess", "expected"] = "excess",
    prob: float = 0.95,
    of: str | None = None,
    per: str | None = None,
    costs: Mapping[str, float] | None = None,
    keep: Sequence[str] = (),
) -> pd.DataFrame:
    """Each site, worst first. A site is a group if the model has one, and otherwise a row.

    `predicted` is the mean for sites like it. `expected` is its own long-run count over the fitted
    periods, between that and what was observed, and `excess` is the difference. The `eb_` columns
    are the Highway Safety Manual's empirical Bayes estimates, at the posterior mean. Sites are
    ranked on their average for one period, as they may not all have the same number.

    Args:
        top: `p_worst` is the probability of being among this many of the worst. A share, such as
            0.05, is of the sites; or with `per`, of their total length.
        of: A part from the model's `severity`, to screen in place of all crashes.
        per: The column of length. Sites are then ranked on `excess_rate` or `expected_rate`, which
            are for one unit of it and one row, such as a mile and a year.
        costs: The cost of one crash, by the most severe count that it is in. Results are in money.
        keep: Columns of yours to carry along, such as route and milepost, from a site's last row.
    """
    keep = [keep] if isinstance(keep, str) else list(keep)
    return _screened(fit, top, by, prob, of, per, costs, keep).as_table()


@dataclass(frozen=True, eq=False)
class Screening(TableResult):
    subject: str
    """The count that is screened, or "cost"."""
    by: str
    per: str | None
    top: float
    prob: float
    keep: list[str]
    sites: int
    """How many were screened. A user may have kept fewer rows."""

    function = "screen"

    def for_report(self, inference: Inference) -> Result:
        self.require_made_from(inference)
        if len(self.frame) < self.sites:
            raise InputError(
                "A report takes the whole table of brs.screen, and shortens it itself."
            )
        return self


class ScreenRequest(Request):
    top: int | float = 10
    by: Literal["excess", "expected"] = "excess"
    of: str | None = None
    per: str | None = None
    costs: dict[str, float] | None = None
    keep: list[str] = []

    def check(self, setup: Setup) -> None:
        if not isinstance(setup.model, SiteCounts):
            raise InputError("[screen] needs a model of the kind count_regression.")
        shares = setup.model.shares(setup.rows)
        worth(list(shares.counts) if shares else [setup.rows.name], self.of, self.costs)
        check_top(self.top)
        site_sizes(setup.table, setup.rows, self.per)
        for name in self.keep:
            find_name(name, list(setup.table))

    def run(self, setup: Setup) -> list[Result]:
        return [for_a_report(setup.fit, self.model_dump(exclude_unset=True))]


def for_a_report(fit: Fit, arguments: Mapping[str, Any]) -> Screening:
    """Of few sites, the worst are by default a quarter, as ten would be too many."""
    sites = len(site_starts(inference_of(fit).rows))
    few: dict[str, Any] = {"top": max(sites // 4, 1)} if sites < 40 else {}
    return Screening.of(screen(fit, **(few | dict(arguments))))


def _screened(
    fit: Fit,
    top: float,
    by: str,
    prob: float,
    of: str | None,
    per: str | None,
    costs: Mapping[str, float] | None,
    keep: list[str],
) -> Screening:
    inference = inference_of(fit)
    predictor, rows = site_predictor(fit), inference.rows
    check_top(top)
    tails(prob)
    if not {"dispersion", "sd"} & set(inference.reported):
        raise InputError(
            "In a Poisson model with no random term, no site differs from sites like it. Use "
            "family='negative_binomial', or random=['Intercept']."
        )
    shares, starts = fit.model.shares(rows), site_starts(rows)
    counts = shares.counts if shares else {rows.name: rows.outcome}
    weights, periods = worth(list(counts), of, costs), site_sizes(inference.table, rows, None)
    sizes = site_sizes(inference.table, rows, per) if per else np.ones(len(starts))
    lengths = sizes / periods if per else sizes
    sizes = sizes if per else periods  # so that a site with fewer periods is not buried
    lasts = rows.position[np.append(starts[1:], len(rows)) - 1]
    carried = {name: find_column(fit.data, name).iloc[lasts].to_numpy() for name in keep}
    has_parts = set(weights) != {rows.name}

    def by_site(whole: np.ndarray, parts: Mapping[str, np.ndarray]) -> np.ndarray:
        value = sum(weight * parts.get(name, 1.0) for name, weight in weights.items())
        return np.add.reduceat(whole * value, starts, axis=-1)

    draws, rng = inference.draws(max(inference.affordable(len(rows)), 200)), inference.rng("screen")
    shape, done = (len(draws["Intercept"]), len(starts)), 0
    kept = {name: np.empty(shape, np.float32) for name in ("expected", "excess")}
    places, worst = np.empty(shape, np.int32), np.zeros(len(starts))
    for block in blocks(draws, len(rows)):
        now = slice(done, done := done + len(block["Intercept"]))
        own = by_site(predictor.own_means(block, rng), shares.own(block, rng) if has_parts else {})
        dist = predictor.distribution(block)
        alike = by_site(dist.mean, shares.typical(block, dist) if has_parts else {})
        kept["expected"][now], kept["excess"][now] = own, own - alike
        places[now] = ranks(-kept[by][now] / sizes)
        worst += _among_the_worst(places[now], top, lengths).sum(axis=0)

    chunks = (slice(first, first + _SITES_AT_ONCE) for first in range(0, shape[1], _SITES_AT_ONCE))
    table = pd.concat(
        _summary(kept["expected"][:, sites], kept["excess"][:, sites], places[:, sites], prob)
        for sites in chunks
    )
    table.index = pd.Index(rows.groups, name="site") if rows.groups else rows.index
    observed = {name: np.add.reduceat(counts[name], starts) for name in weights}
    table.insert(0, "observed", sum(weights[name] * observed[name] for name in weights))
    table.insert(1, "predicted", table["expected"] - table["excess"])
    table["p_worst"] = worst / shape[0]
    table["eb_expected"], table["eb_excess"] = _empirical_bayes(fit, weights, observed)
    if np.ptp(periods):
        table["periods"] = periods.astype(int)
    if per:
        for name in ("expected", "excess"):
            table[f"{name}_rate"] = table[name] / sizes
    if taken := set(carried) & set(table):
        raise InputError(f"The table has a column {listing(taken)} of its own. Rename yours.")
    for place, (name, values) in enumerate(carried.items()):
        table.insert(place, name, values)
    subject = "cost" if costs else next(iter(weights))
    table = table.rename_axis(table.index.names if any(table.index.names) else "row")
    table = table.iloc[np.argsort(-(table[by] / sizes).to_numpy(), kind="stable")]
    return Screening(table, Source.of(inference), subject, by, per, top, prob, keep, len(table))


def _among_the_worst(places: np.ndarray, top: float, lengths: np.ndarray) -> np.ndarray:
    if top >= 1:
        return places <= top
    reached = np.cumsum(lengths[np.argsort(places, axis=1)], axis=1)
    count = (reached <= top * lengths.sum() * (1 + 1e-12)).sum(axis=1, keepdims=True)
    return places <= np.maximum(count, 1)


def _summary(own: np.ndarray, excess: np.ndarray, places: np.ndarray, prob: float) -> pd.DataFrame:
    mean, columns = own.astype(float).mean(axis=0), dict[str, Any]()
    # A median, as a large random slope gives the mean for similar sites a very long tail.
    predicted = np.median(np.maximum(own.astype(float) - excess, 0), axis=0)
    for name, centre, values in (("expected", mean, own), ("excess", mean - predicted, excess)):
        lower, upper = np.quantile(values, tails(prob), axis=0)
        columns |= {name: centre, f"{name}_lower": lower, f"{name}_upper": upper}
    return pd.DataFrame(columns | rank_columns(places, prob))


def _empirical_bayes(
    fit: Fit, weights: Mapping[str, float], observed: Mapping[str, np.ndarray]
) -> tuple[Any, Any]:
    """With random terms, the dispersion is that of the negative binomial of the same variance."""
    rows, predictor, point = inference_of(fit).rows, site_predictor(fit), mean_draw(fit)
    dist, starts, shares = predictor.distribution(point), site_starts(rows), fit.model.shares(rows)
    parts, periods = (
        shares.typical(point, dist) if shares else {},
        np.diff(starts, append=len(rows)),
    )
    dispersion = np.broadcast_to(dist.dispersion[0], len(rows))[starts]
    passing = dispersion / periods if predictor.dispersion_passes else dispersion
    spread = (1 + passing) * np.exp(np.add.reduceat(dist.variance[0], starts) / periods) - 1
    expected, predicted = np.zeros(len(starts)), np.zeros(len(starts))
    for name, value in weights.items():
        mean = np.add.reduceat((dist.mean * parts.get(name, 1.0))[0], starts)
        weight = 1 / (1 + spread * mean)
        expected += value * (weight * mean + (1 - weight) * observed[name])
        predicted += value * mean
    return expected, expected - predicted
