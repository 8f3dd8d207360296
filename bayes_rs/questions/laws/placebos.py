"""Would the model find an effect where there was no intervention?"""

from __future__ import annotations

import itertools
import math
import re
import sys
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.arguments import Count, checked, require_whole
from bayes_rs.core.door import resolve, settled
from bayes_rs.core.family import for_part, read
from bayes_rs.core.fit import inference_of
from bayes_rs.core.fitting import infer
from bayes_rs.core.inference import Inference
from bayes_rs.core.model import Model
from bayes_rs.core.results import Result, Source
from bayes_rs.engine.sampling.settings import Engine, Settings, generator
from bayes_rs.engine.sampling.trace import interval
from bayes_rs.errors import DataWarning, FitWarning, InputError, listing, warn
from bayes_rs.formulas.expressions import INTERVENTIONS, WHOLE_TERMS, Expression
from bayes_rs.formulas.formula import Term, label
from bayes_rs.formulas.priors import Prior
from bayes_rs.formulas.regressors import root
from bayes_rs.questions.laws.interventions import (
    NEVER,
    Intervention,
    LawTest,
    impact,
    terms_of,
    unused_name,
    with_terms,
    with_usable_priors,
)
from bayes_rs.questions.requests import Request, Setup, run_all
from bayes_rs.tables.columns import Table
from bayes_rs.tables.names import find_term
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import Change

type By = Literal["date", "group"]

_FEWEST_PLACEBOS = 3
# With fewer groups that never had it, false dates say more.
_ENOUGH_GROUPS = 5
_ESTIMATES = ["mean", "median", "lower", "upper", "z", "claims_effect"]


@checked
def placebo(
    model: Model,
    data: Table,
    term: str,
    *,
    by: By | None = None,
    count: int = 19,
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    seed: int | None = None,
    progress: bool = True,
    executor: Executor | None = None,
    engine: Engine = "auto",
) -> pd.DataFrame:
    """Fit the model again with false interventions, on rows that the real one never touched.

    Each row is one of them, with its % effect while in force. `real` is the real estimate, and
    `real_rank` its place among them all: 1 if it is the most sds from no effect.

    Args:
        model: The model, which is not changed.
        data: The table: a pandas or Polars DataFrame.
        term: The intervention, such as "law" or "step('1983-02')".
        by: "date" moves it to earlier dates, and "group" to groups that never had it. By default,
            groups if five or more never had it.
        count: The most placebos. With 19, a real effect that comes first has a `p_value` of 0.05.
        draws: Draws in each chain. By default, as many as convergence needs.
        tune: Steps in each chain that only tune the sampler.
        chains: The number of chains.
        seed: One seed always gives the same result.
        progress: Whether to show progress.
        executor: Runs the fits, with the same results as without it.
        engine: "pytensor" compiles the model as PyMC would, which takes longer to start.

    Returns:
        A row for each placebo.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.StateSpace("drivers ~ law", "date")
        >>> placebos = brs.placebo(model, data, "law", count=3, seed=1)
        >>> len(placebos)
        3
    """
    settings = Settings.checked(draws, tune, chains, seed, progress, engine)
    trial = Trial.planned(model, settled(model, data), term, by, count, settings.seed)
    result = trial.run(settings, executor)
    for note in result.notes:
        warn(note, DataWarning)
    for text in result.troubles:
        warn(text, FitWarning)
    return result.as_table()


@dataclass(frozen=True, eq=False)
class Placebos(LawTest):
    by: By
    start: str
    """Of the real intervention."""
    real: Mapping[str, Any]
    """Its estimate, as a row of the table would give it."""
    troubles: list[str]
    """The fits that failed or did not converge."""
    notes: list[str]

    function = "placebo"


class PlaceboRequest(Request):
    term: str
    by: By | None = None
    count: Count = 19

    def check(self, setup: Setup) -> None:
        self._trial(setup)

    def run(self, setup: Setup) -> list[Result]:
        return [self._trial(setup).run(setup.settings, setup.executor, inference_of(setup.fit))]

    def _trial(self, setup: Setup) -> Trial:
        return Trial.planned(
            setup.model, settled(setup.model, setup.table), **dict(self), seed=setup.settings.seed
        )


class Move(NamedTuple):
    """How a placebo differs from the real intervention."""

    earlier: int = 0
    donors: Mapping[int, int] = MappingProxyType({})
    """For each group that is given it, the real adopter whose dates it takes."""

    def applied(self, real: Intervention, kept: np.ndarray, table: pd.DataFrame) -> Expression:
        """Return the false intervention: a step() with other dates, or a new column."""
        rows, function = real.rows, real.factor.function
        if function in INTERVENTIONS:
            on = real.timeline.index[real.timeline.any(axis=1)] - self.earlier
            dates = [on[0]] if function in ("step", "ramp") else sorted({on[0], on[-1]})
            if function in ("pulse", "window"):
                function = "window" if len(dates) > 1 else "pulse"
            arguments = [repr(rows.calendar.text(date)) for date in dates]
            if len(groups := [*self.donors] or real.adopters) < len(rows.groups):
                arguments.append(f"group={rows.groups[groups[0]]!r}")
            return Expression.parse(f"{function}({', '.join(arguments)})")
        like = np.array([self.donors.get(code, code) for code in range(len(real.starts))])
        column = unused_name("placebo", table)
        table[column] = real.strength(like[rows.group[kept]], rows.time[kept] + self.earlier)
        return Expression.column(column)


@dataclass(frozen=True, eq=False)
class Trial:
    """The placebos that are to be fitted."""

    model: Model
    data: pd.DataFrame
    real: Intervention
    by: By
    kept: np.ndarray
    """Which rows of the whole table they use."""
    moves: dict[str, Move]
    """By each placebo's name."""

    @classmethod
    def planned(
        cls, model: Model, data: pd.DataFrame, term: str, by: By | None, count: int, seed: int
    ) -> Trial:
        require_whole("count", count, 1)
        real = Intervention.named(term, model, data)
        real.require_start()
        model = resolve(model, data)[0]  # so that the placebos have the real fit's model
        model.describe(data)
        starts = real.starts[real.rows.group]
        by = by or ("group" if (real.starts == NEVER).sum() >= _ENOUGH_GROUPS else "date")
        if by == "group":
            kept, moves = starts == NEVER, _false_groups(real, count, generator(seed, "placebo"))
        else:
            kept, moves = real.rows.time < starts, _false_dates(real, count, model, data)
        trial = cls(model, data, real, by, kept, moves)
        false_model, table, _ = trial.false_study(next(iter(moves)))
        try:
            false_model.describe(table)
        except InputError as error:
            raise InputError(
                f"Without the rows that had {term}, the model fails. {error}"
            ) from None
        return trial

    def false_study(self, name: str) -> tuple[Model, pd.DataFrame, str]:
        """Return the model, its table, and the term that takes the intervention's place."""
        table = self.data.iloc[self.real.rows.position[self.kept]].copy()
        idle = self.idle_terms(table)
        false = [self.moves[name].applied(member, self.kept, table) for member in self.real.members]

        def change(term: Term) -> Term | None:
            if label(term) in idle:
                return None
            for member, new in zip(self.real.members, false, strict=True):
                term = tuple(factor.replacing(member.factor, new) for factor in term)
            return None if len(term) > 1 and self._is_idle(term, table) else term

        priors = {
            key: text for key, text in self.model.priors.items() if key not in self.non_null_priors
        }
        model = with_terms(replace(self.model, priors=priors), change)
        return with_usable_priors(model, table), table, false[0].text

    def _is_idle(self, term: Term, table: pd.DataFrame) -> bool:
        """Return whether an interaction with the false intervention never changes."""
        model: Any = self.model
        if getattr(model, "builds_up", ()):  # which cannot name an interaction
            model = replace(model, builds_up=())
        alone = with_terms(model, lambda other: term if self._holds_it(other) else other)
        return _is_idle(term, read(alone, table), self.model.is_series)

    def _holds_it(self, term: Term) -> bool:
        return any(map(self.real.is_part_of, term))

    @property
    def non_null_priors(self) -> list[str]:
        """Return the priors that expect the real intervention to have had an effect."""
        labels = [label(term) for term in terms_of(self.model) if self._holds_it(term)]
        return [
            key
            for key, text in self.model.priors.items()
            if (match := re.fullmatch(r".*(beta|gamma)\w*\[(.+)\]", key)) and "sigma" not in key
            if find_term(match[2], labels) and Prior.parse(text).quantile([0.5])[0] != 0
        ]

    def idle_terms(self, table: pd.DataFrame) -> list[str]:
        """Return the terms that never change in these rows, such as a later law."""
        rows = read(self.model, table)
        others = [term for term in terms_of(self.model) if not self._holds_it(term)]
        return [label(term) for term in others if _is_idle(term, rows, self.model.is_series)]

    def run(
        self, settings: Settings, executor: Executor | None, real: Inference | None = None
    ) -> Placebos:
        """Fit the placebos. `real` is the fit of the real intervention, if that has been made."""
        jobs: dict[Any, tuple[Any, ...]] = {
            name: (
                *self.false_study(name),
                replace(settings, aside=True).reseeded(f"placebo {name}"),
            )
            for name in self.moves
        }
        if real is None:
            jobs = {None: (self.model, self.data, self.real.factor.text, settings)} | jobs
        figures = {None: _figures(real, self.real)} if real else {}
        for name, outcome in run_all(_fitted, jobs, executor):
            if isinstance(outcome, Exception):
                if name is None:
                    raise outcome
                error = str(outcome) or type(outcome).__name__
                outcome = {"ok": False, "claims_effect": False, "error": error}
            figures[name] = outcome
            if settings.progress and sys.stderr.isatty():
                print(f"Placebos: {len(figures) - 1} of {len(self.moves)} done", file=sys.stderr)
        return self._result(figures.pop(None), figures)

    def _result(self, real: dict[str, Any], false: dict[Any, dict[str, Any]]) -> Placebos:
        axis = self.real.rows.calendar
        index = pd.Index(false, name="groups" if self.by == "group" else "start")
        table = pd.DataFrame(list(false.values()), index, [*_ESTIMATES, "ok", "error"])
        failed, troubles = table.pop("error").dropna(), []
        if len(failed) == len(table):
            raise InputError(f"No placebo could be fitted. {failed.iloc[0]}")
        if len(failed):
            troubles.append(f"These placebos failed: {listing(failed.index)}. {failed.iloc[0]}")
        if len(stuck := table.index[~table["ok"]].difference(failed.index)):
            troubles.append(f"These placebos did not converge: {listing(stuck)}.")
        if not real["ok"]:
            troubles.append("The fit of the real intervention did not converge.")
        place = 1 + int((table["z"].abs() >= abs(real["z"])).sum())
        table = table.assign(
            real=real["median"], real_rank=place, p_value=place / (1 + table["z"].count())
        )
        idle = self.idle_terms(self.data.iloc[self.real.rows.position[self.kept]])
        notes = [f"The placebos leave out {name}: it never changes in their rows." for name in idle]
        notes += [
            f"The placebos have the default prior in place of {key}."
            for key in self.non_null_priors
        ]
        return Placebos(
            table,
            Source.from_rows(self.model.rows(self.data)),
            self.real.factor.text,
            self.by,
            axis.text(self.real.starts[self.real.adopters].min()),
            {name: real[name] for name in _ESTIMATES},
            troubles,
            notes,
        )


def _fitted(model: Model, data: pd.DataFrame, term: str, settings: Settings) -> dict[str, Any]:
    quiet = replace(settings, progress=False)
    model = for_part(model, data)
    return _figures(infer(model, data, quiet), Intervention.named(term, model, data))


def _figures(inference: Inference, intervention: Intervention) -> dict[str, Any]:
    measured = impact(inference, intervention)
    bounds = {name: float(value) for name, value in interval(measured.percent).items()}
    clear = Change(measured.change).clear
    return bounds | {"z": measured.z, "claims_effect": clear, "ok": inference.diagnose().ok}


def _is_idle(term: Term, rows: Rows, groups_have_levels: bool) -> bool:
    product = np.ones(len(rows))
    for factor in map(root, term):
        if factor.function == "harmonics":
            return False
        try:
            values = (factor.argument() if factor.function in WHOLE_TERMS else factor).values(rows)
        except InputError:  # it names a group that these rows lack
            return True
        product = product * (pd.factorize(values)[0] + 1 if values.dtype == object else values)
    within = rows.group if groups_have_levels else np.zeros(len(rows))
    return bool(pd.Series(product).groupby(within).nunique().max() <= 1)


def _false_dates(
    real: Intervention, count: int, model: Model, data: pd.DataFrame
) -> dict[str, Move]:
    """Return placebos in which every group's start moves back by the same number of periods."""
    rows, axis, fitted = real.rows, real.rows.calendar, model.rows(data)
    starts, first = real.starts[real.adopters], int(fitted.time.min())
    # A false start needs a season before it, and half a season or two periods after.
    before = max(round(axis.season), 4)
    length = int((real.timeline > 0).sum().max())
    after = min(max(round(axis.season / 2), 2), length) + real.delay
    typical = int(np.median(starts))
    others = [
        Intervention.from_factor(root(term[0]), rows) for term in terms_of(model) if len(term) == 1
    ]
    taken = {int(other.starts.min()) for other in others if other and len(starts) == 1}
    taken |= fitted.excluded
    shifts = [k for k in range(typical - first - before, after - 1, -1) if typical - k not in taken]
    if len(shifts) < _FEWEST_PLACEBOS:
        raise InputError(
            f"There are too few periods before {real.factor.text} for false dates: "
            f"{max(typical - first, 0)}, where {before + after + _FEWEST_PLACEBOS - 1} are needed. "
            "Add earlier periods."
        )
    chosen = np.unique(np.linspace(0, len(shifts) - 1, min(count, len(shifts))).round()).astype(int)
    moves = {}
    for shift in np.array(shifts)[chosen]:
        name = axis.text(typical - shift)
        if np.ptp(starts):
            name = f"{shift} {axis.unit}s earlier"
        moves[name] = Move(earlier=int(shift))
    return moves


def _false_groups(real: Intervention, count: int, rng: np.random.Generator) -> dict[str, Move]:
    """Return placebos in which some groups that never had it get the real adopters' dates."""
    rows, never = real.rows, np.flatnonzero(real.starts == NEVER).tolist()
    if len(never) < _FEWEST_PLACEBOS:
        raise InputError(
            f"Placebos by group need {_FEWEST_PLACEBOS} or more groups that never had "
            f"{real.factor.text}, and there are {len(never)}. Use by='date'."
        )
    size = min(len(real.adopters), len(never) // 2)
    sets: list[tuple[int, ...]] = []
    if math.comb(len(never), size) <= count:
        sets = list(itertools.combinations(never, size))
    while len(sets) < min(count, math.comb(len(never), size)):
        drawn = tuple(sorted(rng.choice(never, size, replace=False).tolist()))
        sets += [] if drawn in sets else [drawn]
    moves = {}
    for chosen in sorted(sets):
        donors = rng.choice(real.adopters, size, replace=False).tolist()
        name = ", ".join(rows.groups[code] for code in chosen)
        moves[name] = Move(donors=dict(zip(chosen, donors, strict=True)))
    return moves
