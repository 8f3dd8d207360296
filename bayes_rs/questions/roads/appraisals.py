"""Which measures are worth their cost at which sites, and which fit a budget?"""

from __future__ import annotations

import contextlib
import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.results import Result, Source
from bayes_rs.deferred import plots
from bayes_rs.engine.sampling.trace import tails
from bayes_rs.errors import DataWarning, InputError, listing, warn
from bayes_rs.formulas.expressions import Expression
from bayes_rs.io.read_table import read_table
from bayes_rs.questions.checks.counts import site_predictor
from bayes_rs.questions.measures import Measure, Measures, as_measures, is_a_number
from bayes_rs.questions.requests import Request, Setup
from bayes_rs.questions.roads.budgets import funded
from bayes_rs.questions.roads.screening import ScreenRequest
from bayes_rs.questions.roads.sites import (
    ALONG,
    Places,
    Road,
    SiteTotals,
    counts_of,
    last_rows,
    offset_question,
    worth,
)
from bayes_rs.tables.columns import as_numbers, find_column, row_locator
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import sums_into
from bayes_rs.tables.validation import read_rows
from bayes_rs.wording import cell, counted, estimate


@checked
def appraise(
    fit: Fit,
    measures: Measures,
    costs: Mapping[str, float],
    budget: float | None = None,
    discount: float = 0.03,
    *,
    window: float | None = None,
    along: Sequence[str] = ALONG,
    by: Literal["excess", "expected"] = "excess",
    of: str | None = None,
    prob: float = 0.95,
) -> Appraisal:
    """Set each measure's benefit against its cost, wherever it is eligible, and choose a list.

    A site's crashes are taken to go on at its own long-run rate in the fitted years. The list has
    the greatest expected net benefit, with one measure at most on any piece of road. All measures
    are compared over the longest of their lives, and those that wear out sooner are renewed.

    Args:
        fit: What `model.fit` returned.
        measures: Each needs a `cost` and a `life`. Its `where` is a condition on a site's last row,
            such as "lanes == 2", or a list of sites.
        costs: The cost of one crash, by the most severe count that it is in.
        budget: What may be spent now. With none, the list has all that is expected to pay.
        discount: The yearly rate. Benefits come at the end of each year of a measure's life.
        window: Appraise the stretches of this length that `screen` finds, in place of sites. A
            measure is applied to the part of a stretch that is eligible.
        along: The columns of each site's route and of its two mileposts.
        by: What those stretches are chosen by: "excess" or "expected".
        of: The severity that they are chosen on. By default, on `costs`.
        prob: The probability that each interval holds.

    Returns:
        An `Appraisal`, with `table()` and `plot()`.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("washington_segments")
        >>> model = brs.CountRegression("freq ~ log(aadt) + log(length)", group="segment")
        >>> fit = model.fit(data, seed=1)
        >>> lights = brs.Measure("Lights", (0.7, 0.9), cost=400_000, life=10)
        >>> projects = brs.appraise(fit, [lights], {"freq": 20_000}, budget=2_000_000)
        >>> int(projects.table()["funded"].sum())
        5
    """
    inference = inference_of(fit)
    site_predictor(fit)
    tails(prob)
    rows, sites = inference.rows, last_rows(inference.table, inference.rows)
    options = _options(measures, sites, rows, budget, discount)
    road = None if window is None else Road.from_sites(sites, along)
    if question := offset_question(fit.model, rows):
        question.refuse_unless(())
    totals = SiteTotals.from_fit(fit, None, costs)
    places = Places.sites(totals, np.ones(len(sites)))
    if road and window is not None:
        places = Places.stretches(
            SiteTotals.from_fit(fit, of, None) if of else totals, road, window, by
        )
    notes = [] if rows.axis or totals.duration else [_ONE_YEAR]
    for note in notes:
        warn(note, DataWarning)

    tables, benefits = [], []
    period = max(option.life for option in options)
    for option in options:
        sums = sums_into(np.where(option.eligible, places.of_sites, -1), len(places.table))
        (where,) = np.nonzero(sums.sum(axis=1))
        measure, yearly = option.measure, sums[where] * (1 / totals.years)
        cut = measure.share * (1 - measure.factors(len(totals.expected), inference.seed))
        years = _discounted_years(period, discount)
        benefit = (totals.expected @ yearly.T * (years * cut)[:, None]).astype(np.float32)
        projects = pd.DataFrame({"place": where, "measure": measure.name})
        for name, means in totals.means.items():
            key = "avoided" if name == rows.name else f"avoided_{name}"
            projects[key] = period * cut.mean() * (yearly @ means)
        projects["benefit"] = benefit.mean(axis=0, dtype=float)
        projects["cost"] = sums[where] @ option.cost(sums)
        # Each year of the period bears the same share of a measure's cost as a year of its life.
        whole_cost = projects["cost"].to_numpy() * years / _discounted_years(option.life, discount)
        if any(other.life != period for other in options):
            projects["renewals"] = (whole_cost - projects["cost"]) * (option.life < period)
        projects["ratio"], ratios = projects["benefit"] / whole_cost, benefit / whole_cost
        projects["lower"], projects["upper"] = np.quantile(ratios, tails(prob), axis=0)
        tables.append(projects.assign(p_worthwhile=(ratios > 1).mean(axis=0)))
        benefits.append(benefit)
    table = pd.concat(tables, ignore_index=True)
    place, net = table.pop("place").to_numpy(), (table["benefit"] - _whole_costs(table)).to_numpy()
    table["funded"], shortfall = funded(net, table["cost"].to_numpy(), place, budget)
    chosen = np.split(table["funded"].to_numpy(), np.cumsum([len(part) for part in tables[:-1]]))
    in_all = np.sum(
        [x[:, is_funded].sum(axis=1) for x, is_funded in zip(benefits, chosen, strict=True)], 0
    )
    table = pd.concat([places.table.iloc[place].reset_index(), table], axis=1)
    table = table.set_index([*places.table.index.names, "measure"])
    table = table.iloc[np.lexsort([-table["ratio"], ~table["funded"]])]
    chosen_measures = tuple(option.measure for option in options)
    facts = (chosen_measures, dict(costs), budget, discount, prob, tuple(notes), shortfall)
    return Appraisal(Source.from_fit(inference), table, in_all.astype(float), *facts)


def _discounted_years(years: float, discount: float) -> float:
    """Return what 1 a year, at the end of each of so many years, is worth today."""
    return (1 - (1 + discount) ** -years) / discount if discount else years


def _whole_costs(table: pd.DataFrame) -> pd.Series:
    return table["cost"] + table.get("renewals", 0)


_ONE_YEAR = (
    "The model has no `time`, so each row is taken for one year's crashes. If it holds several "
    "years', put their number in a column, and offset(log(years)) in the formula."
)


@dataclass(frozen=True, eq=False, repr=False)
class Appraisal(Result):
    """What `appraise` returns."""

    source: Source
    frame: pd.DataFrame
    benefit: np.ndarray
    """Draws, of the whole funded list."""
    measures: Sequence[Measure]
    costs: Mapping[str, float]
    budget: float | None
    discount: float
    prob: float
    notes: Sequence[str]
    shortfall: float
    """The most by which the list's net benefit may be below the best possible, as a share."""

    _listed = ("table", "plot")

    def table(self) -> pd.DataFrame:
        """Return each site or stretch and measure: the funded first, in order of their `ratio`.

        `avoided` is the mean number of crashes over the longest life, and `benefit` their
        discounted cost. `ratio` is of that to `cost` and any discounted `renewals`. `lower` and
        `upper` bound it, and `p_worthwhile` is the probability that it is over 1.

        Returns:
            A row for each site or stretch and measure.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("washington_segments")
            >>> model = brs.CountRegression("freq ~ log(aadt) + log(length)", group="segment")
            >>> fit = model.fit(data, seed=1)
            >>> lights = brs.Measure("Lights", (0.7, 0.9), cost=400_000, life=10)
            >>> projects = brs.appraise(fit, [lights], {"freq": 20_000}, budget=2_000_000)
            >>> bool(projects.table()["ratio"].iloc[0] > 1)
            True
        """
        return self.frame.copy()

    def plot(self, **options: Any) -> Any:
        """Plot the ratios of the first projects, as `plots.projects`.

        Args:
            **options: Any arguments of that function, such as `labels`.

        Returns:
            A matplotlib Figure.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("washington_segments")
            >>> model = brs.CountRegression("freq ~ log(aadt) + log(length)", group="segment")
            >>> fit = model.fit(data, seed=1)
            >>> lights = brs.Measure("Lights", (0.7, 0.9), cost=400_000, life=10)
            >>> projects = brs.appraise(fit, [lights], {"freq": 20_000}, budget=2_000_000)
            >>> figure = projects.plot()
        """
        return plots.projects(self, **options)

    @property
    def projects(self) -> pd.DataFrame:
        return self.frame[self.frame["funded"]]

    @property
    def optimality(self) -> str:
        """Return a sentence on how near the best list this is, or none if it is the best."""
        if self.shortfall <= 2e-6:
            return ""
        gap = np.ceil(1e5 * self.shortfall) / 1e3
        return f"No list within the budget has a net benefit more than {gap:g}% greater."

    @property
    def renewals(self) -> float:
        """Return what the funded projects will cost later, discounted."""
        return float((_whole_costs(self.projects) - self.projects["cost"]).sum())

    def __repr__(self) -> str:
        return f"{self._heading}\n{self.frame.head(10).to_string(float_format=cell)}"

    def _repr_html_(self) -> str:
        return (
            f"<p>{html.escape(self._heading)}</p>{self.frame.head(10).to_html(float_format=cell)}"
        )

    @property
    def _heading(self) -> str:
        if self.projects.empty:
            return "No project is funded."
        return (
            f"Funded: {counted(len(self.projects), 'project')}, at a cost of "
            f"{self.projects['cost'].sum():,.0f}"
            + f" and {self.renewals:,.0f} in renewals"
            * bool(self.renewals)
            + f", for a benefit of {estimate(self.benefit)}, "
            f"discounted at {100 * self.discount:g}% a year. {self.optimality}"
        ).strip()


class AppraiseRequest(Request):
    measures: list[dict[str, Any]] | str
    """A table for each, or the name of a spreadsheet that has a row for each."""
    costs: dict[str, float]
    budget: float | None = None
    discount: float = 0.03
    window: float | None = None
    along: list[str] = list(ALONG)
    by: Literal["excess", "expected"] = "excess"
    of: str | None = None
    """These four are by default those of [screen]."""

    def check(self, setup: Setup) -> None:
        if not setup.model.has("predictor"):
            raise InputError("[appraise] needs a model of the kind count_regression.")
        given, sites = self._arguments(setup), last_rows(setup.table, setup.rows)
        names = list(counts_of(setup.model, setup.rows))
        worth(names, None, self.costs)
        worth(names, given.get("of"), None)
        _options(given["measures"], sites, setup.rows, self.budget, self.discount)
        if given.get("window") is not None:
            Road.from_sites(sites, given.get("along", ALONG)).windows(given["window"])

    def run(self, setup: Setup) -> list[Result]:
        return [appraise(setup.fit, **self._arguments(setup))]

    def columns(self, setup: Setup) -> list[str]:
        names = list(self.along)
        for measure in as_measures(self._arguments(setup)["measures"]):
            names += list(measure.cost) if isinstance(measure.cost, Mapping) else []
            if isinstance(measure.where, str):
                with contextlib.suppress(InputError):  # it may name a site, and be no condition
                    names += Expression.condition(measure.where).variables
                names.append(measure.where)
        return names

    def _arguments(self, setup: Setup) -> dict[str, Any]:
        screening = setup.request(ScreenRequest)
        arguments = (
            screening.model_dump(include={"window", "along", "by", "of"}) if screening else {}
        )
        arguments |= self.model_dump(exclude_unset=True)
        if isinstance(self.measures, str):
            arguments["measures"] = read_table(setup.folder / self.measures)
        return arguments


@dataclass(frozen=True, eq=False)
class _Option:
    """A measure, at each site."""

    measure: Measure
    eligible: np.ndarray
    by_site: np.ndarray | None
    """Its cost, if that depends on the site's length or the like."""

    @property
    def life(self) -> float:
        return float(self.measure.life or 0)

    def cost(self, sums: Any) -> np.ndarray:
        """Return the cost by site.

        One for a project is shared among the sites that `sums` adds up.
        """
        if self.by_site is not None:
            return self.by_site
        return self.measure.cost / np.maximum(sums.sum(axis=1) @ sums, 1)


def _options(
    measures: Measures, sites: pd.DataFrame, rows: Rows, budget: float | None, discount: float
) -> list[_Option]:
    if not 0 <= discount < 0.5:
        raise InputError(f"`discount` is a yearly rate, such as 0.03 for 3%, not {discount!r}.")
    if budget is not None and not budget >= 0:
        raise InputError(f"`budget` is a sum of money, 0 or more, not {budget!r}.")
    options = []
    for measure in as_measures(measures):
        if measure.life is None:
            measure.refuse("an appraisal needs its `life`, in years.")
        if measure.start is not None or measure.full_by is not None:
            measure.refuse("leave out `start` and `full_by`: an appraisal has it built now.")
        eligible = _eligible(measure, sites, rows)
        options.append(_Option(measure, eligible, _cost_by_site(measure, sites, eligible)))
    if not options:
        raise InputError("Give at least one measure.")
    return options


def _eligible(measure: Measure, sites: pd.DataFrame, rows: Rows) -> np.ndarray:
    where, names = measure.where, np.array(rows.groups or sites.index.astype(str))
    if where is None:
        return np.ones(len(sites), bool)
    if isinstance(where, str) and where not in names:
        rule = Expression.column(where) if where in sites.columns else Expression.condition(where)
        if rule.variables == [where] and where not in sites.columns:
            measure.refuse(f"`where` is a site, or a condition such as \"route == '{where}'\".")
        values = rule.values(read_rows(sites, either=rule.variables))
        if not np.isin(values[~np.isnan(values)], (0, 1)).all():
            measure.refuse(f'`where` is a condition, such as "lanes == 2", and not {where!r}.')
        is_eligible = values == 1
    else:
        wanted = list(map(str, np.atleast_1d(where)))
        if unknown := [name for name in wanted if name not in names]:
            measure.refuse(f"`where` has {listing(unknown)}, and the fit has no such site.")
        is_eligible = np.isin(names, wanted)
    if not is_eligible.any():
        measure.refuse(f"no site has {where}.")
    return is_eligible


def _cost_by_site(measure: Measure, sites: pd.DataFrame, eligible: np.ndarray) -> np.ndarray | None:
    given = measure.cost
    prices = list(given.values()) if isinstance(given, Mapping) else [given]
    if not prices or not all(is_a_number(amount) and amount > 0 for amount in prices):
        measure.refuse(
            '`cost` is a sum above 0 for each project, or {"length": 50000} for each unit of that '
            f"column, and not {given!r}."
        )
    if not isinstance(given, Mapping):
        return None
    locate = row_locator(sites)
    cost = sum(price * as_numbers(find_column(sites, key), locate) for key, price in given.items())
    if (odd := eligible & ~(cost > 0)).any():
        measure.refuse(f"its cost is missing or not above 0 in {locate(odd)}.")
    return np.where(eligible, cost, 0)
