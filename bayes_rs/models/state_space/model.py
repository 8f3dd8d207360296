"""Structural time series, after Commandeur et al. (2013), equations 1, 3, 6, 7 and 8."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_rs.core.family import by_group_and_period, require_rows, sizes_in
from bayes_rs.core.findings import Check, Problem, Words
from bayes_rs.core.inference import Inference
from bayes_rs.engine import graph
from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.doubts import is_named_a_logarithm
from bayes_rs.formulas.expressions import refuse_log_of_zero
from bayes_rs.formulas.outcomes import is_population
from bayes_rs.formulas.priors import Parameter, Priors
from bayes_rs.models.regression import Say, sentences, whole_counts
from bayes_rs.models.state_space import choices
from bayes_rs.models.state_space.component import Values
from bayes_rs.models.state_space.components import COMPONENTS, components_in, loadings_of
from bayes_rs.models.state_space.counting import look_like_counts
from bayes_rs.models.state_space.findings import StateSpaceResults, relative_bounds
from bayes_rs.models.state_space.likelihoods import Signal
from bayes_rs.models.state_space.noise import Weather
from bayes_rs.models.state_space.options import EXACT_COUNTS
from bayes_rs.models.state_space.series import Break, Series
from bayes_rs.models.state_space.structure import State, StateEquation
from bayes_rs.models.state_space.terms import Regression
from bayes_rs.tables.columns import Table, column_names
from bayes_rs.tables.rows import Rows, Search
from bayes_rs.wording import in_words

_NUISANCE = tuple(name for component in COMPONENTS for name in component.nuisance)
_AUTOMATIC = ("family", "slope", "seasonal", "random", "builds_up")


@dataclass(frozen=True, repr=False)
class StateSpace(StateSpaceResults):
    """A series as trend + season + regressors + noise, where each part may drift over time.

    With no options it is the model that we advise. Each option that is "auto" is settled on the
    table: `describe` shows how, and `fit.model` is the outcome.

    Args:
        formula: Such as "deaths ~ 1", or "drivers ~ log(petrol_price) + law".
        time: The column of years or dates.
        level: A random walk, or a constant.
        slope: By default "damped", which returns to a long-run value. Or None, a constant or a
            random walk.
        seasonal: By default "fixed", where the calendar has a season. Or None, or one that changes
            slowly.
        varying: Terms whose coefficients follow a random walk.
        group: The column of countries or regions, which then learn from each other. Or several
            columns, nested or crossed, such as ["region", "country"].
        family: By default "poisson_lognormal" for a count, "lognormal" for the log of anything
            else, and otherwise "normal", whose priors are scaled to the data. "poisson" and
            "negative_binomial" are exact for tiny counts, and slower.
        random: Terms, or "seasonal", that differ by group, around a common value. By default, the
            interventions and the season that plainly do.
        catch_up: The column of population. A group's trend then depends on how its deaths per
            person compare with the others'.
        find_breaks: Whether to find and mark changes of definition and freak periods.
        builds_up: Interventions whose effect goes on changing after their start. By default, those
            that plainly do.
        pandemic: Whether March 2020 to December 2021 is a passing dip; or its first and last
            periods.
        bounds: The columns of the outcome's own lower and upper 95% bounds, as WHO's estimates
            have. Ranks, forecasts and targets then carry that uncertainty.
        complete: For counts that are still coming in, the share of each period's final count that
            is known so far, such as {"2026-11": 0.6}, or a range; or the column that has it.
        ended: The last period of each group that has ended, as in a merger.
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [1990, 1991].
        accept: What may be found in the table and is to be taken as it is, such as ["no_zeros"].
        outcome_kind: "count", "amount" or "rate", where the outcome's figures do not show that.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> fit = brs.StateSpace("drivers ~ log(kms) + law", "date").fit(data, seed=1)
        >>> fit.model.slope, fit.model.seasonal
        ('damped', 'fixed')
        >>> print(f"{fit.summary().at['beta[law]', 'mean']:.1f}")
        -0.2
    """

    kind = "state_space"
    title = "Structural time series"
    reported = (*(name for part in COMPONENTS for name in part.estimates), *_NUISANCE)
    chooses_its_season = True

    @property
    def nuisance(self) -> tuple[str, ...]:  # type: ignore[override]
        """Return the parameters that no finding quotes.

        One series' findings quote its latest slope, and not the long-run value.
        """
        return _NUISANCE + ("slope",) * (self.slope_moves and not self.group)

    # The model: a sum of components, and a likelihood.

    def parameters(self, rows: Rows) -> list[Parameter]:
        series = Series(self, rows)
        _refuse_what_cannot_be_estimated(series)
        return [spec for component in components_in(series) for spec in component.parameters()]

    def graph(self, rows: Rows, priors: Priors) -> None:
        series = Series(self, rows)
        components = components_in(series)
        value = Values(priors, {k: f for part in components for k, f in part.makers().items()})
        if rows.groups:
            graph.add_groups(rows.groups)
        mean, variance, equations = 0.0, 0.0, dict[State, StateEquation]()
        for component in components:
            mean = mean + component.mean(value, mean)
            variance = variance + component.variance(value)
            equations |= component.state_equations(value)
        series.likelihood.observe(Signal(mean, loadings_of(components), equations, variance), value)

    def equations(self, rows: Rows) -> list[str]:
        components = components_in(series := Series(self, rows))
        right_side = " + ".join(term for component in components for term in component.terms())
        lines = (line for component in components for line in component.equations())
        return [*series.likelihood.equations(right_side), *lines]

    def method(self, rows: Rows, say: Say) -> str:
        components = components_in(series := Series(self, rows))
        parts = in_words(filter(None, (component.phrase() for component in components)))
        return sentences(
            f"We modelled {series.likelihood.words(say(rows.name))} by a structural time series "
            f"(Commandeur et al. 2013; Durbin and Koopman 2012), with {parts}.",
            *(sentence for component in components for sentence in component.sentences(say)),
            "Each figure's own bounds were carried into the results, as an error that lasts."
            * bool(self.bounds),
        )

    def design_arrays(self, rows: Rows) -> dict[str, np.ndarray]:
        if self._open_options:  # as when a scenario is checked before the fit
            return super().design_arrays(rows)
        series = Series(self, rows)
        arrays = super().design_arrays(rows) | {"Z": loadings_of(components_in(series))}
        if (regression := Regression(series)).random_columns:
            arrays["X_random"] = regression.random_values
        return arrays

    def posterior_is_correlated(self, rows: Rows) -> bool:
        has_days = rows.calendar.per_year > 50 and Weather(Series(self, rows)).is_present
        return has_days or super().posterior_is_correlated(rows)

    def extend_draws(
        self, inference: Inference, rows: Rows, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        draws = super().extend_draws(inference, rows, rng)
        periods = max(int(rows.time.max() - inference.rows.time.max()), 0)
        for component in components_in(Series(self, inference.rows)):
            draws |= component.extended_draws(draws, periods, rng)
        return draws

    def diffuse_rows(self, rows: Rows) -> int:
        cycles = Series(self, rows).waves.cycles
        seasonal = len(cycles[0].names) if self.seasonal == "stochastic" else 0
        level = self.level == "stochastic" or bool(self.group)
        return level + (self.slope == "stochastic" and not self.group) + seasonal

    def dynamic_terms(self, rows: Rows) -> int:
        """Return one for each variance besides the irregular's, and at most one in a panel."""
        moving = {"stochastic": 1, "damped": 2}.get(str(self.slope), 0)
        moving += [self.level, self.seasonal].count("stochastic")
        moving += len(Regression(Series(self, rows)).varying_columns)
        return min(moving, 1) if self.group else moving

    def checks(self, inference: Inference, words: Words) -> Iterator[Check]:
        for component in components_in(Series(self, inference.rows)):
            yield from component.checks(words)

    # How it reads a table.

    @property
    def _open_options(self) -> list[str]:
        return [name for name in _AUTOMATIC if getattr(self, name) == "auto"]

    def resolved(self, data: Table) -> Self:
        if not (open_options := self._open_options):
            return self

        def settled(model: Self, chosen: Mapping[str, Any]) -> Self:
            return replace(model, **{name: chosen[name] for name in chosen if name in open_options})

        rows = self._before_the_search(data)
        model = settled(self, {"family": choices.family_for(self, rows)})
        model = settled(model, choices.trend_and_season(model, rows))
        if not {"random", "builds_up"} & set(open_options):
            return model
        model = settled(model, {"random": (), "builds_up": ()})
        _refuse_what_cannot_be_estimated(Series(model, rows))
        return settled(model, choices.shapes_and_differences(model, rows))

    def rows(self, data: Table) -> Rows:
        """Return the rows to fit. Only a model that is resolved searches them."""
        rows = self._before_the_search(data)
        if self._open_options:
            return rows
        _refuse_what_cannot_be_estimated(Series(self, rows))
        return choices.searched(self, rows, self.builds_up)

    def _before_the_search(self, data: Table) -> Rows:
        rows = super().rows(data)
        if self.bounds:
            relative_bounds(self, data, rows)  # which refuses any that miss their estimate
        if self.catch_up:
            return replace(rows, sizes=by_group_and_period(self, data, rows, self.catch_up))
        population = next(filter(is_population, column_names(data)), None)
        is_a_total = self.logged and rows.kind.of == "amount" and not self.parsed.offsets
        if population and is_a_total and len(rows.groups) > 1 and not rows.earlier_rules:
            with contextlib.suppress(InputError):  # the model can do without it
                rows = replace(rows, sizes=sizes_in(self, data, rows, population))
        return rows

    def search_results(self, rows: Rows) -> dict[str, Any]:
        return asdict(rows.search) | {"marks": [mark._asdict() for mark in rows.search.marks]}

    def marks_of_format_2(self, data: Table) -> tuple[Break, ...]:
        """Return the breaks that a fit in format 2 was sampled with.

        `old_formats` asks for them.
        """
        return choices.find_marks(Series(self, self._before_the_search(data)), format_2=True)

    def rows_with(self, data: Table, results: Mapping[str, Any]) -> Rows:
        rows, marks = self._before_the_search(data), tuple(Break(**x) for x in results["marks"])
        return replace(rows, search=replace(rows.search, **{**results, "marks": marks}))

    def with_outcome(self, rows: Rows) -> Rows:
        outcome, name = self.parsed.outcome.numbers(rows), self.parsed.outcome.text
        rows = replace(rows, outcome=outcome, measures=(name,))
        if self.family in EXACT_COUNTS:
            return whole_counts(rows)
        is_count = (
            look_like_counts(outcome) if rows.earlier_rules else choices.is_a_count(self, rows)
        )
        # Under the normal family too, the logged counts of a panel have counting noise.
        if self.family == "normal" and self.group and self.logged and name in rows.columns:
            rows = replace(rows, search=Search(counted=is_count))
        if self.has_counts(rows) or (self.family == "auto" and is_count):
            rows.refuse(outcome < 0, f"{name} is negative", "A count cannot be. Correct the value.")
        elif self.logged:
            refuse_log_of_zero(outcome, name, rows)
        return rows

    def remedy(self, rows: Rows, problem: Problem) -> str:
        if problem == "correlation":
            if self.level == "fixed":
                return "Try level='stochastic'."
            if not self.slope_moves or (not self.seasonal and rows.calendar.season > 1):
                return "Leave `slope` and `seasonal` at their defaults."
            if self.seasonal == "fixed":
                return "Try seasonal='stochastic'."
            return "Try an Arima with autoregressive terms." if not self.group else ""
        if not self.logged:
            is_plain = not (self.parsed.outcome.functions or is_named_a_logarithm(rows.name))
            can_be_logged = is_plain and rows.outcome.min() > 0
            return f"Try log({rows.name}) as the response." if can_be_logged else ""
        if self.family == "poisson" and problem == "excess":
            return "Try family='negative_binomial'."
        is_small = rows.kind.is_count and not self.has_counts(rows) and rows.outcome.min() < 20
        return "Leave `family` at its default, as the counts are small." if is_small else ""


def _refuse_what_cannot_be_estimated(series: Series) -> None:
    """Refuse too few rows, and regressors that the other components add up to."""
    rows = series.rows
    others = {"the slope": rows.time[:, None]} if series.model.slope else {}
    if series.waves.names and not series.has_natural_priors:
        others["the seasonal"] = series.waves.cycles[0].at(rows.time)
    # Priors in natural units stand in for the rows that a slope and a season would need.
    unknowns = 0 if series.has_natural_priors else sum(x.shape[1] for x in others.values())
    require_rows(rows, len(series.X.columns) + unknowns + len(rows.groups) + 5)
    X, is_a_trait = series.X, series.is_a_trait
    if len(rows.groups) < 2:
        X.refuse_redundant(others)
        return
    X.take(~is_a_trait).refuse_redundant(others, within=rows)
    X.take(is_a_trait).refuse_redundant()
    if is_a_trait.sum() >= len(rows.groups) - 1:
        raise InputError(
            f"These are collinear: the groups' levels, {listing(X.take(is_a_trait).labels, 10)}. "
            "Each group has a level of its own already, so remove those terms."
        )
    if traits := set(X.take(is_a_trait).labels) & {
        X.labels[i] for i in Regression(series).random_columns
    }:
        raise InputError(
            f"{traits.pop()} does not change within a group, so it cannot be `random`."
        )
