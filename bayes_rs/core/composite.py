"""A model of several equations, where one's outcome may be a later one's regressor.

Given the data the equations share no parameter, so each is sampled alone. Predictions pass through
them in order, draw by draw.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.core import predictive
from bayes_rs.core.door import without_excluded
from bayes_rs.core.family import Family, assemble, read, resolve_priors, time_column
from bayes_rs.core.findings import Prediction
from bayes_rs.core.forecast import Forecast, make_forecast
from bayes_rs.core.inference import Inference
from bayes_rs.core.model import Description, Model
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.engine import graph
from bayes_rs.engine.sampling.settings import generator, seeded
from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.formula import Formula
from bayes_rs.tables.columns import Table
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import Kind


@dataclass(frozen=True, repr=False)
class Composite(Model):
    """A model of several equations. A family gives `layers` and `combine`.

    Parameters and priors are named `part.parameter`.
    """

    @property
    def layers(self) -> dict[str, Model]:
        """Return the equations by name, each after those whose outcomes it uses."""
        raise NotImplementedError

    def combine(self, outcomes: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return all that is forecast, the main outcome first, from each equation's outcome."""
        raise NotImplementedError

    def linkage(self, say: Callable[[str], str]) -> str:
        """Return a sentence for a paper, on how the equations are joined."""
        return ""

    def validate(self) -> None:
        if len({time_column(part) for part in self.parts.values()}) > 1:
            raise InputError("Every equation must have the same `time` column.")

    @property
    def parts(self) -> dict[str, Model]:
        priors = self._by_part(self.priors, "prior")
        return {
            n: replace(
                m,
                priors={**m.priors, **priors[n]},
                exclude=(*m.exclude, *self.exclude),
                accept=(*m.accept, *self.accept),
            )
            for n, m in self.layers.items()
        }

    def _by_part(self, values: Mapping[str, Any], what: str) -> dict[str, dict[str, Any]]:
        """Split values that are named `part.parameter` by their part."""
        by_part: dict[str, dict[str, Any]] = {name: {} for name in self.layers}
        for key, value in values.items():
            name = max((n for n in by_part if str(key).startswith(f"{n}.")), key=len, default=None)
            if name is None:
                starts = listing(f"'{name}.'" for name in by_part)
                raise InputError(f"This model has no {what} {key!r}. Names begin with {starts}.")
            by_part[name][key.removeprefix(f"{name}.")] = value
        return by_part

    @property
    def time(self) -> str | None:
        return time_column(next(iter(self.layers.values())))

    @property
    def outcomes(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.layers.values() for name in part.outcomes))

    @property
    def inputs(self) -> list[str]:
        needed, made = [], set()
        for part in self.layers.values():
            needed += [name for name in part.inputs if name not in made]
            made.add(outcome_name(part))
        return list(dict.fromkeys(needed))

    @property
    def formulas(self) -> list[Formula]:
        return [formula for part in self.layers.values() for formula in part.formulas]

    def observed(self, data: Table) -> tuple[Rows, dict[str, np.ndarray]]:
        """Return every period of the table, and what `combine` makes of each, with NaN at gaps."""
        rows, outcomes = read(self, data).in_time_order(), {}
        for name, part in self.parts.items():
            fitted = part.rows(data).with_set_aside()
            if fitted.axis != rows.axis:
                raise InputError(
                    f"{fitted.name} is by {fitted.calendar.unit}, and the table by "
                    f"{rows.calendar.unit}. Every equation needs the same periods; to_monthly() "
                    "spreads annual figures."
                )
            outcomes[name] = pd.Series(fitted.outcome, fitted.time).reindex(rows.time).to_numpy()
        return rows, self.combine(outcomes)

    def rows(self, data: Table) -> Rows:
        whole, seen = self.observed(data)
        name = next(iter(seen))
        rows = replace(whole, outcome=seen[name], measures=(name,)).take(~np.isnan(seen[name]))
        parts = {outcome_name(part): part.rows(data) for part in self.parts.values()}
        excluded = {time for part in parts.values() for time in part.excluded}
        rows = replace(
            rows,
            kind=parts[name].kind if name in parts else Kind(),
            ahead=whole.take(whole.time > rows.time.max()),
            decisions=tuple(
                dict.fromkeys(note for part in parts.values() for note in part.decisions)
            ),
        )
        return replace(without_excluded(self, rows), excluded=frozenset(excluded))

    def build(self, data: Table, term: Callable[[pd.DataFrame], Tensor] | None = None) -> pm.Model:
        """One joint model, in which a later equation's regressor is an earlier one's `y`."""
        if term:
            raise InputError("This model has several equations. Add the term to one of its parts.")
        rows = {name: part.rows(data) for name, part in self.parts.items()}
        links = {name: functools.partial(self._link, name, rows) for name in rows}
        parts = {name: part.resolved(data) for name, part in self.parts.items()}
        graphs = {
            name: assemble(part, fitted := part.rows(data), resolve_priors(part, fitted))
            for name, part in parts.items()
        }
        joint = graph.join(graphs, links)
        graph.name_the_mean(joint)
        return joint

    def _link(
        self, name: str, rows: Mapping[str, Rows], earlier: Mapping[str, Tensor]
    ) -> dict[str, Tensor]:
        """Return an equation's design arrays, with the earlier equations' outcomes as regressors.

        A period that the earlier equation does not fit keeps the table's own value.
        """
        part, fitted, columns = self.parts[name], rows[name], {}
        for source, outcome in earlier.items():
            if (column := outcome_name(self.parts[source])) in part.inputs:
                at = pd.Index(rows[source].time).get_indexer(fitted.time)
                columns[column] = pt.switch(at >= 0, outcome[at], fitted.columns[column])
        return part.linked_regressors(fitted, columns) if columns else {}

    def describe(self, data: Table) -> Description:
        texts = [f"[{name}] {part.describe(data)}" for name, part in self.parts.items()]
        return Description("\n\n".join([self.title, *self.equations(self.rows(data)), *texts]))

    @checked
    def simulate(
        self, data: Table, parameters: Mapping[str, Any], *, seed: int | None = None
    ) -> pd.DataFrame:
        by_part = self._by_part(parameters, "parameter")
        seeded(seed)
        for name, part in self.parts.items():
            stream = None if seed is None else int(generator(seed, name).integers(2**31))
            data = part.simulate(data, by_part[name], seed=stream)
        return data

    def _passed_on(self, inference: Inference, new: Rows) -> dict[str, Prediction]:
        """Predict each equation in turn. An outcome that the new rows hold is taken as given."""
        columns, predictions = dict(new.columns), {}
        shape = math.prod(inference.shape), len(new)
        for name, part in inference.parts.items():
            made = outcome_name(part.model)
            if made in new.columns:
                given = np.broadcast_to(columns[made], shape)
                predictions[name] = Prediction(given, given)
                continue
            inputs = replace(new, columns={key: columns[key] for key in part.model.inputs})
            predictions[name] = predictive.prediction_from_graph(part, inputs)
            # A wide forecast of an amount can reach 0, which has no logarithm in a later equation.
            least = 1e-6 * part.rows.outcome.min() if part.rows.outcome.min() > 0 else -np.inf
            columns[made] = np.maximum(predictions[name].draws, least)
        return predictions

    def _paths(self, inference: Inference, new: Rows) -> dict[str, np.ndarray]:
        return self.combine({name: x.draws for name, x in self._passed_on(inference, new).items()})

    def predict_rows(self, inference: Inference, new: Rows) -> Prediction:
        predictions, draws, means = self._passed_on(inference, new), {}, {}
        for (
            name,
            part,
        ) in predictions.items():  # a later equation's mean is given the draws that it used
            used = any(outcome_name(self.layers[name]) in x.inputs for x in self.layers.values())
            draws[name], means[name] = part.draws, part.draws if used else part.means
        drawn, mean = (next(iter(self.combine(values).values())) for values in (draws, means))
        return Prediction(drawn, mean)

    def other_kinds(self, table: pd.DataFrame) -> dict[str, Kind]:
        return {outcome_name(part): part.rows(table).kind for part in self.parts.values()}

    def forecast_rows(self, inference: Inference, future: Rows) -> Forecast:
        rows, seen = self.observed(inference.table)
        rows = replace(rows, excluded=inference.rows.excluded)
        last = inference.rows.with_set_aside().time.max()
        past = rows.time <= last
        main, *others = (
            make_forecast(name, inference.shape, future, paths, rows.take(past), seen[name][past])
            for name, paths in self._paths(inference, future).items()
        )
        exposure = self.exposure_names[0] if len(self.exposure_names) == 1 else None
        return replace(main, others={o.name: o for o in others}, exposure=exposure)


def outcome_name(model: Family) -> str:
    """Return the response of a model's formula, which may be a ratio, or else its first outcome."""
    formulas = model.formulas
    return formulas[0].outcome.text if formulas else model.outcomes[0]
