"""Split the change between pairs of rows among the variables, the trend and chance.

On the scale where the terms add up, the change is a sum already. Moving along the straight path
between the two rows on that scale turns each piece into the outcome's own units by one weight. In
logs that weight is the logarithmic mean (Ang 2005), and the pieces' order cannot matter.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.core.composite import outcome_name
from bayes_rs.core.expectation import AS_FITTED, Setting
from bayes_rs.core.family import Family
from bayes_rs.core.findings import Decomposition
from bayes_rs.core.inference import Inference, expectation_of
from bayes_rs.core.predictive import fitted_curve
from bayes_rs.formulas.expressions import Expression
from bayes_rs.models.equation import Chain, Column, Equation, Terms, in_rows
from bayes_rs.tables.coverage import final_figures
from bayes_rs.tables.rows import Edit, Rows

DRAWS = 1000


class Part(NamedTuple):
    name: str
    is_variable: bool = False
    route: str = ""
    """The way by which it reaches the outcome, such as "traffic", where a model has several."""


SEASON, TREND, CHANCE, MIX = Part("season"), Part("trend"), Part("chance"), Part("mix")

type Parts = dict[Part, np.ndarray]
"""Draws by pairs, which add up to each pair's observed change."""


def parts_of_change(inference: Inference, before: np.ndarray, after: np.ndarray) -> Parts:
    """Return the parts of the change from each of some fitted rows to its partner."""
    expectation = expectation_of(inference)
    if isinstance(expectation, Chain):
        times = expectation.rows.time
        return _parts_through_a_chain(inference, expectation, times[before], times[after])
    return _parts_in_one_equation(inference, before, after)


def _parts_in_one_equation(inference: Inference, before: np.ndarray, after: np.ndarray) -> Parts:
    equation: Any = expectation_of(inference)
    if equation.fitted is None and not any(terms.by_row for terms in equation.terms):
        equation = replace(equation, kept=inference.kept(DRAWS))
    model, draws, scale = inference.model, equation.draws, equation.on_the_terms_scale
    decomposition = model.decomposition(inference, draws)
    trend, season, paths = decomposition or Decomposition(fitted_curve(inference, draws))

    def change(values: np.ndarray | float) -> np.ndarray:
        values = np.atleast_2d(values + np.zeros(len(equation.rows)))
        return values[:, after] - values[:, before]

    splits = any(terms.traffic for terms in equation.terms)
    traffic, risk = ("traffic", "risk") if splits else ("", "")
    shifts: Parts = defaultdict(float)  # type: ignore[arg-type]
    for terms in equation.terms:
        for i, name, shift in _shifts(equation, terms, before, after):
            part = Part(name, True, traffic if i in terms.traffic else risk) if name else SEASON
            shifts[part] = shifts[part] + shift  # which may have more pairs than those before
    if (exposure := exposure_of(model)) and len(equation.rows.groups) > 1:
        shifts[MIX] = _shift_of_mix(equation.rows, exposure, before, after)
        shifts[Part(exposure, True, risk)] = shifts[Part(exposure, True, risk)] - shifts[MIX]
    for name, path in paths.items():
        is_traffic = name in equation.variables
        shifts[Part(name, is_traffic, traffic if is_traffic else risk)] = change(path)
    shifts[TREND._replace(route=risk)] = change(scale(trend)) - sum(shifts.values())
    shifts[SEASON] = shifts[SEASON] + change(season)

    # A count has a mean of its own, and a normal outcome is its own mean with its error in it.
    first, last = (equation.expected(AS_FITTED, which) for which in (before, after))
    weight = _weight(first, last, scale)
    parts = {part: np.broadcast_to(weight * x, (draws, len(before))) for part, x in shifts.items()}
    parts[CHANCE] = change(final_figures(equation.rows)) - sum(parts.values())
    return {part: values[:: max(draws // DRAWS, 1)] for part, values in parts.items()}


def exposure_of(model: Family) -> str | None:
    """Return the column x, if the model has offset(log(x))."""
    has_offset = any(formula.offsets for formula in model.formulas) and not model.parts
    return model.size_column if has_offset and model.size_column in model.inputs else None


def _shift_of_mix(rows: Rows, exposure: str, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return for each pair the change in the logarithm of its group's share of the exposure."""
    group, sizes = rows.group[before], rows.columns[exposure]
    first, last = (
        np.bincount(group, sizes[which])[group] / sizes[which].sum() for which in (before, after)
    )
    return np.log(last / first)


def _weight(first: np.ndarray, last: np.ndarray, scale: Any = np.log) -> np.ndarray:
    """Return the outcome's change for each unit on that scale, along the straight path."""
    last = np.where(np.isclose(first, last, 1e-7, 0), first * (1 + 1e-7) + 1e-12, last)
    return (last - first) / (scale(last) - scale(first))


def _shifts(
    equation: Equation, terms: Terms, before: np.ndarray, after: np.ndarray
) -> Iterator[tuple[int, str, np.ndarray]]:
    """Yield what each column moves by, for each of its variables. A season's wave has none.

    Within an interaction a variable gets the average of its move over every order (Shapley's rule).
    """
    for i, factors in enumerate(terms.factors):
        sources = list(
            {source.key: source for factor in factors for source in factor.sources}.values()
        )
        columns = {
            moved: _column(terms, i, [sources[k] for k in moved], len(sources), before, after)
            for size in range(len(sources) + 1)
            for moved in itertools.combinations(range(len(sources)), size)
        }

        def move(new: Column, old: Column, i: int = i) -> np.ndarray:
            """Return what a column's move adds to the sum of the terms.

            A coefficient that changes over time counts at its average.
            """
            then, now = (
                terms.shift(i, new, old, which, equation.kept) for which in (before, after)
            )
            return (then + now) / 2

        if not sources:
            yield i, "", move(in_rows(terms.fitted[i], after), in_rows(terms.fitted[i], before))
        for k, source in enumerate(sources):
            for moved in (subset for subset in columns if k not in subset):
                orders = len(sources) * math.comb(len(sources) - 1, len(moved))
                shift = move(columns[tuple(sorted((*moved, k)))], columns[moved]) / orders
                yield i, source.key if source.key in terms.rows.columns else source.text, shift


def _column(
    terms: Terms, i: int, moved: list[Expression], of: int, before: np.ndarray, after: np.ndarray
) -> Column:
    """Return a column in the earlier rows, with some variables as they were in the later ones."""
    if len(moved) in (0, of):
        return in_rows(terms.fitted[i], after if moved else before)
    rows = terms.rows
    places = pd.MultiIndex.from_arrays([rows.group[before], rows.time[before]])

    def later(source: Expression) -> Edit:
        others = source.values(rows)[after]

        def edit(values: np.ndarray, edited: Rows) -> np.ndarray:
            at = places.get_indexer(pd.MultiIndex.from_arrays([edited.group, edited.time]))
            return np.where(at >= 0, others[at], values)

        return edit

    return terms.columns(Setting({source.key: later(source) for source in moved}), before)[i]


def _parts_through_a_chain(
    inference: Inference, chain: Chain, before: np.ndarray, after: np.ndarray
) -> Parts:
    """Return the parts of a change, passing what moved one equation's outcome on to the next."""
    names = {outcome_name(part.model): name for name, part in inference.parts.items()}
    parts: dict[str, Parts] = {}
    ends = {}
    for outcome, equation in chain.equations.items():
        pair = [pd.Index(equation.rows.time).get_indexer(times) for times in (before, after)]
        if (np.array(pair) < 0).any():  # it was not fitted then, and is only a regressor
            continue
        ends[outcome] = [equation.rows.outcome[which] for which in pair]
        route = (
            "traffic" if outcome in inference.model.exposure_names else names[outcome].split(".")[0]
        )
        parts[outcome] = defaultdict(float)  # type: ignore[arg-type]
        for part, draws in _parts_in_one_equation(inference.parts[names[outcome]], *pair).items():
            if part.is_variable and part.name in parts:
                for cause, share in _passed_on(part.name, parts[part.name], ends[part.name]):
                    parts[outcome][cause] += draws[:DRAWS] * share
            else:
                parts[outcome][part._replace(route=part.route or route)] += draws[:DRAWS]
    if len(chain.factors) == 1:
        return parts[chain.factors[0]]
    weight = _weight(*np.prod([ends[name] for name in chain.factors], axis=0))
    whole: Parts = defaultdict(float)  # type: ignore[arg-type]
    for name in chain.factors:
        for part, draws in parts[name].items():
            whole[part] += draws * weight / _weight(*ends[name])
    return whole


def _passed_on(
    name: str, parts: Parts, ends: list[np.ndarray]
) -> Iterator[tuple[Part, np.ndarray]]:
    """Yield each cause's share of an outcome's change. The rest stays in the outcome's name."""
    change = ends[1] - ends[0]
    for part, draws in parts.items():
        share = draws / np.where(change == 0, np.inf, change)
        has_a_cause = part.is_variable or part.name == SEASON.name
        yield part if has_a_cause else Part(name, True, part.route), share
