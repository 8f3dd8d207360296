"""An intervention's effect in each period before and after its start."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_rs.arguments import Count, Whole, checked, require_whole
from bayes_rs.core.door import resolve
from bayes_rs.core.expectation import Setting, set_to
from bayes_rs.core.fit import Fit, inference_of
from bayes_rs.core.fitting import infer
from bayes_rs.core.inference import expectation_of
from bayes_rs.core.model import Model
from bayes_rs.core.results import Result, Source
from bayes_rs.deferred import stats
from bayes_rs.engine.sampling.settings import Engine, Settings
from bayes_rs.engine.sampling.trace import interval, tails
from bayes_rs.errors import DataWarning, FitWarning, InputError, listing, warn
from bayes_rs.formulas.expressions import DELAYS, Expression
from bayes_rs.formulas.formula import Term, label
from bayes_rs.questions.laws.interventions import (
    NEVER,
    Intervention,
    LawTest,
    terms_of,
    unused_name,
    with_terms,
    with_usable_priors,
)
from bayes_rs.questions.requests import Request, Setup
from bayes_rs.tables.names import find_term

REFERENCE = -1
DIVERGING = 0.05
_FEWEST_BEFORE, _LATER_SPANS = 3, 8


@checked
def event_study(
    fit: Fit,
    term: str,
    *,
    before: int | None = None,
    after: int | None = None,
    prob: float = 0.95,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    progress: bool = True,
    engine: Engine = "auto",
) -> pd.DataFrame:
    """Fit the model again, with an effect for each period before and after each group's start.

    Period 0 is the first with the intervention, and all are measured from period -1. The first row
    takes in all earlier ones. An effect that differs by group is the adopters' average. Warns if
    the treated were already diverging, which `attrs["p_diverging"]` tests.

    Args:
        fit: What `model.fit` returned.
        term: The intervention, such as "law".
        before: How many periods before. By default 5 years of annual data, and otherwise 12.
        after: How many after, likewise.
        prob: The probability that each interval holds.
        draws: Draws in each chain. By default, as many as convergence needs.
        tune: Steps in each chain that only tune the sampler.
        chains: The number of chains.
        progress: Whether to show progress.
        engine: "pytensor" compiles the model as PyMC would, which takes longer to start.

    Returns:
        A row for each period since the start.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ law", "date")
        >>> events = brs.event_study(model.fit(data, seed=1), "law", before=3, after=3)
        >>> bool(events.at[0, "median"] < 0)
        True
    """
    tails(prob)
    inference = inference_of(fit)
    if inference.extended:
        raise InputError("An event study refits the model, and would do so without your additions.")
    events = Events.planned(fit.model, inference.table, term, before, after)
    result = events.run(Settings.checked(draws, tune, chains, fit.seed, progress, engine), prob)
    for note in result.notes:
        warn(note, DataWarning)
    for text in result.troubles:
        warn(text, FitWarning)
    if result.p_diverging < DIVERGING:
        warn(
            f"{inference.rows.name} was already moving differently before {term} began (p = "
            f"{result.p_diverging:.2g}), so some of its effect may be an earlier trend.",
            FitWarning,
        )
    return result.as_table()


@dataclass(frozen=True, eq=False)
class EventStudy(LawTest):
    unit: str
    """Of the effects: "%", or nothing for the outcome's own."""
    each: str
    """What a period is, such as "month"."""
    prob: float
    p_diverging: float
    troubles: list[str]
    notes: list[str]

    function = "event_study"


class EventStudyRequest(Request):
    term: str
    before: Count | None = None
    after: Whole | None = None

    def check(self, setup: Setup) -> None:
        Events.planned(setup.model, setup.table, **dict(self))

    def run(self, setup: Setup) -> list[Result]:
        return [Events.planned(setup.model, setup.table, **dict(self)).run(setup.settings)]


@dataclass(frozen=True, eq=False)
class Events:
    """The model that has a column for each period, in place of the intervention's terms."""

    model: Model
    table: pd.DataFrame
    real: Intervention
    columns: dict[int, list[str]]
    """Those that are on in each period."""
    periods: np.ndarray
    """The period of each row of the table that counts in one, and otherwise REFERENCE."""
    groups: dict[int, int]
    """How many groups were seen in each period."""

    @classmethod
    def planned(
        cls, model: Model, data: pd.DataFrame, term: str, before: int | None, after: int | None
    ) -> Events:
        if not hasattr(model, "formula"):
            raise InputError(
                "An event study needs a model with a formula: a StateSpace, Arima, BoxCox or "
                "CountRegression. For the direct effect in one equation of a Drag, take it from "
                "fit.parts."
            )
        real = Intervention.named(term, model, data)
        real.require_start()
        model = resolve(model, data)[0]
        if building := getattr(model, "builds_up", ()):  # the periods take the place of a build-up
            others = [name for name in building if not find_term(name, [real.factor.text])]
            model = replace(model, builds_up=others)  # type: ignore[call-arg]
        fitted = model.rows(data)
        rows, starts = real.rows, real.starts[real.rows.group]
        usual = 5 if rows.calendar.per_year == 1 else 12
        before, after = usual if before is None else before, usual if after is None else after
        require_whole("before", before, 2)
        require_whole("after", after, 0)
        adopts, used = np.isin(rows.group, real.adopters), np.isin(rows.position, fitted.position)
        since = rows.time - starts
        seen = since[adopts & used]
        if seen.min() > -_FEWEST_BEFORE:
            raise InputError(
                f"There are too few periods before {real.factor.text}: an event study needs "
                f"{_FEWEST_BEFORE} or more. Add earlier periods."
            )
        if REFERENCE not in seen:
            raise InputError(
                f"An event study measures from the period just before {real.factor.text}, which "
                "is missing or excluded. Put it back."
            )
        base = fitted.outcome[
            np.isin(fitted.position, rows.position[adopts & (since == REFERENCE)])
        ]
        if getattr(model, "logged", True) and not base.any():
            raise InputError(
                f"An event study measures from the period just before {real.factor.text}, in which "
                f"{fitted.name} is 0. Add the counts up over longer periods."
            )
        period = _numbered(np.where(adopts, since, seen.max()), max(-before, seen.min()), after)
        weight = np.where(period < 0, 1, _weights(real, model)) * (starts != NEVER)
        stem, table = unused_name("period", data), data.iloc[rows.position].copy()
        counted = used & adopts & (weight > 0)
        numbers = np.unique(period[counted]).tolist()
        groups = {
            number: len(np.unique(rows.group[(period == number) & used & (weight > 0)]))
            for number in numbers
            if number <= after
        }
        names = {k: f"{stem}_{'before' if k < 0 else 'after'}_{abs(k)}" for k in numbers}
        del names[REFERENCE]
        in_force = f"{stem}_in_force"
        table[in_force], change = weight * (period >= 0), _replacing(real, model, in_force)
        columns = {number: [name] for number, name in names.items()}
        if any(in_force in x.variables for term in terms_of(model) for x in change(term) or ()):
            later = [number for number in numbers if number >= 0]
            columns |= {number: [in_force, names[number]] for number in later}
            columns[later[0]] = [in_force]
            del names[later[0]]
        for number, name in names.items():
            table[name] = weight * (period == number)
        beliefs = {f"beta[{label(term)}]" for term in terms_of(model) if real.is_in(term)}
        priors = {key: x for key, x in model.priors.items() if not find_term(key, [*beliefs])}
        changed = with_terms(replace(model, priors=priors), change, tuple(names.values()))
        changed = with_usable_priors(changed, table)
        try:
            changed.describe(table)
        except InputError as error:
            raise InputError(f"Try a smaller `before` or `after`. With these: {error}") from None
        return cls(changed, table, real, columns, np.where(counted, period, REFERENCE), groups)

    def run(self, settings: Settings, prob: float = 0.95) -> EventStudy:
        inference = infer(self.model, self.table, settings.reseeded("event study"))
        expectation, effects = expectation_of(inference), {}
        unit = "%" if getattr(self.model, "logged", True) else ""
        for number in (number for number in self.groups if number != REFERENCE):
            on, off = (Setting(dict.fromkeys(self.columns[number], set_to(x))) for x in (1.0, 0.0))
            which = np.flatnonzero(self.periods[expectation.rows.position] == number)
            each = expectation.contrast(on, off, which, np.arange(len(which)))
            if unit:  # each adopter counts once, whatever its size
                effects[number] = 100 * np.expm1(np.log(each.changed / each.versus).mean(axis=1))
            else:
                effects[number] = each.change.mean(axis=1)
        table = pd.DataFrame([interval(draws, prob) for draws in effects.values()], effects)
        table = table.reindex(list(self.groups), fill_value=0.0).rename_axis("period")
        table["groups"] = self.groups
        leads = {number: draws for number, draws in effects.items() if number < 0}
        if unit:
            leads = {number: np.log1p(draws / 100) for number, draws in leads.items()}
        real, diagnosis = self.real, inference.diagnose()
        always = [
            real.rows.groups[i] for i in np.flatnonzero(real.starts == real.timeline.index[0])
        ]
        note = (
            f"{listing(always)} had {real.factor.text} from the start, and count as old adopters."
        )
        return EventStudy(
            table,
            Source.from_rows(inference.rows),
            real.factor.text,
            unit,
            real.rows.calendar.unit,
            prob,
            _p_diverging(leads),
            troubles=[] if diagnosis.ok else [f"The event study's fit: {diagnosis!r}"],
            notes=[note] if always else [],
        )


def _replacing(real: Intervention, model: Model, in_force: str) -> Callable[[Term], Term | None]:
    """Return the change that puts the periods in the place of the intervention's terms.

    Where its effect differs, by group or with another variable, a column for being in force
    keeps that. Each period's effect is then the average over the adopters.
    """
    column, random = Expression.column(in_force), list(getattr(model, "random", ()))
    holding = [term for term in terms_of(model) if any(map(real.is_part_of, term))]
    differs = any(not real.is_in(term) or find_term(label(term), random) for term in holding)

    def change(term: Term) -> Term | None:
        if real.is_in(term):
            return (column,) if differs else None
        for member in real.members:
            term = tuple(factor.replacing(member.factor, column) for factor in term)
        return term

    return change


def _numbered(since: np.ndarray, first: int, after: int) -> np.ndarray:
    """Number each row's period. Later ones are not shown, but have their effects in a few spans.

    If they shared one, an effect that is still growing would bend the periods before the start.
    """
    width = max(int(np.ceil((since.max() - after) / _LATER_SPANS)), 1)
    return np.where(
        since > after, after + 1 + (since - after - 1) // width, np.maximum(since, first)
    )


def _weights(real: Intervention, model: Model) -> np.ndarray:
    """Return each row's strength of the law: 0 once repealed, unless its effect may linger."""
    delayed = any(term[0].function in DELAYS for term in terms_of(model) if real.is_in(term))
    if delayed or real.factor.function in ("pulse", "window"):
        real = replace(real, timeline=real.timeline.cummax())
    return np.minimum(real.strength(real.rows.group, real.rows.time), 1)


def _p_diverging(leads: dict[int, np.ndarray]) -> float:
    """Return the p-value of Wald tests for any earlier gap and for a steady one, by Bonferroni."""
    draws, distance = np.array(list(leads.values())), np.array(list(leads)) - REFERENCE
    mean, precision = draws.mean(axis=1), np.linalg.inv(np.atleast_2d(np.cov(draws)))
    any_gap = stats.chi2.sf(mean @ precision @ mean, len(mean))
    steady = stats.chi2.sf(
        (distance @ precision @ mean) ** 2 / (distance @ precision @ distance), 1
    )
    return float(any_gap if len(mean) == 1 else min(2 * min(any_gap, steady), 1))
