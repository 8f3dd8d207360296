"""Which sites have more crashes than sites like them?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked, require_whole
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.inference import Inference
from bayes_rs.core.results import Result, Source
from bayes_rs.engine.sampling.trace import tails
from bayes_rs.errors import InputError, listing
from bayes_rs.questions.checks.counts import has_sites, site_predictor
from bayes_rs.questions.countries.ranking import rank_columns, ranks
from bayes_rs.questions.requests import Request, Setup, TableResult
from bayes_rs.questions.roads.sites import (
    ALONG,
    Places,
    Road,
    SiteTotals,
    busiest_points,
    counts_of,
    empirical_bayes,
    last_rows,
    length_column,
    offset_question,
    site_sizes,
    site_starts,
    worth,
)
from bayes_rs.tables.columns import find_column
from bayes_rs.tables.names import find_name

_SITES_AT_ONCE = 10_000


def can_screen(fit: Fit) -> bool:
    return (
        has_sites(fit)
        and not fit.model.is_series
        and bool({"dispersion", "sd"} & {*inference_of(fit).reported})
    )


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
    window: float | None = None,
    along: Sequence[str] = ALONG,
) -> pd.DataFrame:
    """Return each site, worst first. A site is a group if the model has one, and otherwise a row.

    `predicted` is the mean for sites like it. `expected` is its own long-run count over the fitted
    periods, between that and what was observed, and `excess` is the difference. The `eb_` columns
    are the Highway Safety Manual's empirical Bayes estimates, by maximum likelihood. Sites are
    ranked on their average for one period, as they may not all have the same number.

    Args:
        fit: What `model.fit` returned.
        top: `p_worst` is the probability of being among this many of the worst. A share, such as
            0.05, is of the sites; or with `per`, of their total length.
        by: What they are ranked by: "excess" or "expected".
        prob: The probability that each interval holds.
        of: A part from the model's `severity`, to screen in place of all crashes.
        per: The column of length. Sites are then ranked on `excess_rate` or `expected_rate`, which
            are for one unit of it and one row, such as a mile and a year.
        costs: The cost of one crash, by the most severe count that it is in. Results are in money.
        keep: Columns of yours to carry along, such as route and milepost, from a site's last row.
        window: Screen stretches of road in place of sites: runs of adjoining sites, at least this
            long, which do not overlap. They are ranked for one unit of length and one period.
        along: For `window`, the columns of each site's route and of its two mileposts.

    Returns:
        A row for each site or stretch, worst first.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("washington_segments")
        >>> model = brs.CountRegression("freq ~ log(aadt) + log(length)", group="segment")
        >>> fit = model.fit(data, seed=1)
        >>> len(brs.screen(fit, top=10))
        275
    """
    inference = inference_of(fit)
    site_predictor(fit)
    check_top(top)
    tails(prob)
    rows, sites = inference.rows, last_rows(inference.table, inference.rows)
    sizes = site_sizes(inference.table, rows, per)
    keep = [keep] if isinstance(keep, str) else list(keep)
    keep = [name for name in keep if window is None or name not in along]
    carried = {name: find_column(sites, name).to_numpy() for name in keep}
    road = None if window is None else Road.from_sites(sites, along)
    if question := offset_question(fit.model, rows, per):
        question.refuse_unless(())
    totals = SiteTotals.from_fit(fit, of, costs)
    # `per` may be the very column that the periods come from.
    sizes = sizes / (totals.periods if per and per == totals.duration else totals.row_counts)
    places = Places.sites(totals, sizes)
    if road and window is not None:
        places = Places.stretches(totals, road, window, by)

    table = _estimates(totals, places, by, top, prob)
    table["eb_expected"], table["eb_excess"] = places.added(_by_the_manual(fit, totals, per))
    size = places.added(places.site_lengths * totals.periods)
    if road or np.ptp(totals.periods):
        table["periods"] = size / places.lengths if road else totals.periods
    if road or per:
        table["expected_rate"], table["excess_rate"] = (
            table["expected"] / size,
            table["excess"] / size,
        )
    if road:
        fitted = inference.table.iloc[rows.position]
        stretch = places.of_sites.repeat(totals.row_counts)
        table, per = table.join(busiest_points(fitted, stretch, rows.outcome)), "length"
    if taken := set(carried) & {*table, *places.table}:
        raise InputError(f"The table has a column {listing(taken)} of its own. Rename yours.")
    front = places.table.assign(**{name: places.first(values) for name, values in carried.items()})
    table = pd.concat([front.reset_index(drop=True), table], axis=1).set_axis(front.index)
    table = table.iloc[np.argsort(-table[by].to_numpy() / size, kind="stable")]
    subject = "cost" if costs else next(iter(totals.weights))
    asked = (subject, by, per, top, prob, keep, len(table), window, list(along))
    return Screening(table, Source.from_fit(inference), *asked).as_table()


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
    window: float | None
    along: list[str]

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
    window: float | None = None
    along: list[str] = list(ALONG)

    def check(self, setup: Setup) -> None:
        if not setup.model.has("predictor"):
            raise InputError("[screen] needs a model of the kind count_regression.")
        worth(list(counts_of(setup.model, setup.rows)), self.of, self.costs)
        if self.window is not None:
            Road.from_sites(last_rows(setup.table, setup.rows), self.along).windows(self.window)
        if question := offset_question(setup.model, setup.rows, self.per):
            question.refuse_unless(())
        check_top(self.top)
        site_sizes(setup.table, setup.rows, self.per)
        for name in self.keep:
            find_name(name, list(setup.table))

    def run(self, setup: Setup) -> list[Result]:
        return [screening_for_report(setup.fit, self.model_dump(exclude_unset=True))]


def screening_for_report(fit: Fit, arguments: Mapping[str, Any]) -> Screening:
    """Screen for a report. Of few sites the worst are a quarter, as ten would be too many."""
    sites = len(site_starts(inference_of(fit).rows))
    few: dict[str, Any] = {"top": max(sites // 4, 1)} if sites < 40 else {}
    return Screening.from_table(screen(fit, **(few | dict(arguments))))


def _estimates(
    totals: SiteTotals, places: Places, by: str, top: float, prob: float
) -> pd.DataFrame:
    order = ranks(-places.added(totals.for_one_period(by)) / places.lengths.astype(np.float32))
    table = _summary(places.added(totals.expected), places.added(totals.excess), order, prob)
    table.insert(0, "observed", places.added(totals.weighted(totals.observed)))
    table.insert(1, "predicted", table["expected"] - table["excess"])
    worst = _among_the_worst(order, top, places.lengths, places.site_lengths.sum())
    return table.assign(p_worst=worst.mean(axis=0))


def _among_the_worst(
    places: np.ndarray, top: float, lengths: np.ndarray, network: float
) -> np.ndarray:
    if top >= 1:
        return places <= top
    reached = np.cumsum(lengths[np.argsort(places, axis=1)], axis=1)
    count = (reached <= top * network * (1 + 1e-12)).sum(axis=1, keepdims=True)
    return places <= np.maximum(count, 1)


def _summary(
    expected: np.ndarray, excess: np.ndarray, places: np.ndarray, prob: float
) -> pd.DataFrame:
    if expected.shape[1] > _SITES_AT_ONCE:
        halves = zip(
            *(np.array_split(x, 2, axis=1) for x in (expected, excess, places)), strict=True
        )
        return pd.concat([_summary(a, b, c, prob) for a, b, c in halves], ignore_index=True)
    mean, columns = expected.astype(float).mean(axis=0), dict[str, Any]()
    # A median, as a large random slope gives the mean for similar sites a very long tail.
    predicted = np.median(np.maximum(expected.astype(float) - excess, 0), axis=0)
    for name, centre, values in (
        ("expected", mean, expected),
        ("excess", mean - predicted, excess),
    ):
        lower, upper = np.quantile(values, tails(prob), axis=0)
        columns |= {name: centre, f"{name}_lower": lower, f"{name}_upper": upper}
    return pd.DataFrame(columns | rank_columns(places, prob))


def _by_the_manual(fit: Fit, totals: SiteTotals, per: str | None) -> np.ndarray:
    """Return each site's expected value and its excess. Each count has a fit of its own."""
    inference, starts = inference_of(fit), site_starts(totals.rows)
    length = length_column(fit.model.parsed) or per
    lengths = site_sizes(inference.table, totals.rows, length) / totals.row_counts
    each = {
        name: np.array(empirical_bayes(site_predictor(fit), starts, totals.observed[name], lengths))
        for name in totals.weights
    }
    expected, predicted = totals.weighted(each)
    return np.array([expected, expected - predicted])
