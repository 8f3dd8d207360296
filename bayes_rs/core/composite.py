"""A model of several equations, where one's outcome may be a later one's regressor.

Given the data the equations share no parameter, so each is sampled alone. Predictions pass through
them in order, draw by draw.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.core import predictive
from bayes_rs.core.deferred import graph, pm, xr
from bayes_rs.core.fit import Fit
from bayes_rs.core.forecast import Forecast, make_forecast
from bayes_rs.core.formula import Formula
from bayes_rs.core.model import Description, Model
from bayes_rs.core.sampling import Settings, generator, seeded
from bayes_rs.core.scenario import Scenario, future_rows
from bayes_rs.errors import InputError, listing
from bayes_rs.tables.columns import Table, as_table
from bayes_rs.tables.rows import Rows


@dataclass(frozen=True, repr=False)
class Composite(Model):
    """A family gives `layers` and `combine`. Parameters and priors are named `part.parameter`."""

    takes_categories = True

    @property
    def layers(self) -> dict[str, Model]:
        """The equations by name, each after those whose outcomes it uses."""
        raise NotImplementedError

    def combine(self, outcomes: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """All that is forecast, the main outcome first, from each equation's outcome."""
        raise NotImplementedError

    @property
    def exposure_name(self) -> str | None:
        """The column of traffic, if an equation forecasts it."""
        return None

    def validate(self) -> None:
        if len({part.time_column for part in self.parts.values()}) > 1:
            raise InputError("Every equation must have the same `time` column.")

    @property
    def parts(self) -> dict[str, Model]:
        own = self._by_part(self.priors, "prior")
        return {
            n: replace(m, priors={**m.priors, **own[n]}, exclude=(*m.exclude, *self.exclude))
            for n, m in self.layers.items()
        }

    def _by_part(self, values: Mapping[str, Any], what: str) -> dict[str, dict[str, Any]]:
        found: dict[str, dict[str, Any]] = {name: {} for name in self.layers}
        for key, value in values.items():
            name = max((n for n in found if str(key).startswith(f"{n}.")), key=len, default=None)
            if name is None:
                starts = listing(f"'{name}.'" for name in found)
                raise InputError(f"This model has no {what} {key!r}. Names begin with {starts}.")
            found[name][key.removeprefix(f"{name}.")] = value
        return found

    @property
    def time_column(self) -> str | None:
        return next(iter(self.layers.values())).time_column

    @property
    def outcomes(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.layers.values() for name in part.outcomes))

    @property
    def inputs(self) -> list[str]:
        needed, made = [], set()
        for part in self.layers.values():
            needed += [name for name in part.inputs if name not in made]
            made.add(part.outcome_name)
        return list(dict.fromkeys(needed))

    @property
    def formulas(self) -> list[Formula]:
        return [formula for part in self.layers.values() for formula in part.formulas]

    @property
    def optional_inputs(self) -> list[str]:
        return [self.exposure_name] if self.exposure_name else []

    def observed(self, data: Table) -> tuple[Rows, dict[str, np.ndarray]]:
        """Every period of the table, and what `combine` makes of each, with NaN at gaps."""
        rows, outcomes = self.read(data).in_time_order(), {}
        for name, part in self.parts.items():
            own = part.rows(data).with_set_aside()
            if own.axis != rows.axis:
                raise InputError(
                    f"{own.name} is by {own.calendar.unit}, and the table by {rows.calendar.unit}. "
                    "Every equation needs the same periods; to_monthly() spreads annual figures."
                )
            outcomes[name] = pd.Series(own.outcome, own.time).reindex(rows.time).to_numpy()
        return rows, self.combine(outcomes)

    def usable_rows(self, data: Table) -> Rows:
        rows, seen = self.observed(data)
        name = next(iter(seen))
        return replace(rows, outcome=seen[name], measures=(name,)).take(~np.isnan(seen[name]))

    def rows(self, data: Table) -> Rows:
        excluded = {time for part in self.parts.values() for time in part.rows(data).excluded}
        return replace(super().rows(data), excluded=frozenset(excluded))

    def describe(self, data: Table) -> Description:
        texts = [f"[{name}] {part.describe(data)}" for name, part in self.parts.items()]
        return Description("\n\n".join([self.title, *self.equations(self.rows(data)), *texts]))

    def build(self, data: Table) -> pm.Model:
        return graph.merge({name: part.build(data) for name, part in self.parts.items()})

    @checked
    def simulate(
        self, data: Table, parameters: Mapping[str, Any], *, seed: int | None = None
    ) -> pd.DataFrame:
        own = self._by_part(parameters, "parameter")
        seeded(seed)
        for name, part in self.parts.items():
            stream = None if seed is None else int(generator(seed, name).integers(2**31))
            data = part.simulate(data, own[name], seed=stream)
        return data

    def sample(self, data: Table, settings: Settings) -> Fit:
        self.describe(data)  # so that a mistake in the last equation is found before any sampling
        fits: dict[str, Fit] = {}
        while True:  # until all have as many draws as the one that needed most
            most = max((fit.shape[1] for fit in fits.values()), default=0)
            short = [n for n in self.parts if n not in fits or fits[n].shape[1] < most]
            if not short:
                break
            own = replace(settings.reseeded(short[0]), least_draws=most)
            fits[short[0]] = self.parts[short[0]].sample(data, own)
        posterior = _merge({name: fit.posterior for name, fit in fits.items()})
        stats = _merge({name: fit.sample_stats for name, fit in fits.items()})
        stats["diverging"] = sum(fit.sample_stats["diverging"] for fit in fits.values()) > 0
        stats.attrs = {
            "attempts": max(fit.sample_stats.attrs["attempts"] for fit in fits.values()),
            "sampling_time": sum(fit.sample_stats.attrs["sampling_time"] for fit in fits.values()),
        }
        return CompositeFit(self, as_table(data), posterior, stats, settings.seed)

    def restore(self, *contents: Any, **options: Any) -> Fit:
        return CompositeFit(self, *contents, **options)

    def paths(self, fit: Fit, new: Rows) -> dict[str, np.ndarray]:
        """Draws of everything in the new rows. An outcome that they hold is taken as given."""
        columns, outcomes = dict(new.columns), {}
        for name, part in fit.parts.items():
            made = part.model.outcome_name
            if made not in new.columns:
                own = replace(new, columns={key: columns[key] for key in part.model.inputs})
                columns[made] = predictive.predict(part, own)
            outcomes[name] = np.broadcast_to(columns[made], (math.prod(fit.shape), len(new)))
        return self.combine(outcomes)

    def predict(self, fit: Fit, table: pd.DataFrame) -> np.ndarray:
        return next(iter(self.paths(fit, predictive.new_rows(fit, table)).values()))

    def forecast(self, fit: Fit, horizon: int, scenario: Scenario | None) -> Forecast:
        future = future_rows(self, fit.rows, horizon, scenario, math.prod(fit.shape), fit.seed)
        rows, seen = self.observed(fit.table)
        rows, past = replace(rows, excluded=fit.rows.excluded), rows.time < future.time[0]
        main, *others = (
            make_forecast(name, fit.shape, future, paths, rows.take(past), seen[name][past])
            for name, paths in self.paths(fit, future).items()
        )
        return replace(main, others={o.name: o for o in others}, exposure=self.exposure_name)

    def findings(self, fit: Fit) -> list[str]:
        return [text for part in fit.parts.values() for text in part.model.findings(part)]

    def cautions(self, fit: Fit) -> list[str]:
        """Each equation's, but no sentence twice."""
        found, said = [], set()
        for name, part in fit.parts.items():
            for text in part.model.cautions(part):
                first, *advice = re.split(r"(?<=\.) (?=[A-Z])", text)
                found.append(
                    " ".join([f"In {name}:", first, *(s for s in advice if s not in said)])
                )
                said.update(advice)
        return found


class CompositeFit(Fit):
    """`parts` holds each equation's own fit."""

    @cached_property
    def parts(self) -> dict[str, Fit]:
        return {
            name: Fit(
                model,
                self.data,
                _extract(self.posterior, name),
                _extract(self.sample_stats, name),
                int(generator(self.seed, name).integers(2**31)),
                self.versions,
                origin=self.origin and self.origin._replace(faults=()),
            )
            for name, model in self.model.parts.items()
        }

    @property
    def reported(self) -> list[str]:
        return [f"{name}.{row}" for name, part in self.parts.items() for row in part.reported]

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for part in self.parts.values() for note in part.notes))

    @cached_property
    def alarms(self) -> tuple[str, ...]:
        return (*self.faults, *(text for part in self.parts.values() for text in part.alarms))

    def residuals(self) -> pd.DataFrame:
        tables = {name: part.residuals() for name, part in self.parts.items()}
        return pd.concat(tables, names=["equation"])

    def pointwise_groups(self) -> dict[str, xr.Dataset]:
        groups = ("posterior_predictive", "log_likelihood", "observed_data")
        parts = self.parts.items()
        return {g: _merge({n: part.idata[g].to_dataset() for n, part in parts}) for g in groups}

    def loo(self) -> Any:
        return predictive.join_loo([part.loo() for part in self.parts.values()])


def _merge(datasets: Mapping[str, xr.Dataset]) -> xr.Dataset:
    renamed = [
        dataset.rename(
            {k: f"{name}.{k}" for k in {*dataset.variables, *dataset.dims} - {"chain", "draw"}}
        )
        for name, dataset in datasets.items()
    ]
    return xr.merge(renamed, join="exact", compat="override", combine_attrs="drop")


def _extract(dataset: xr.Dataset, name: str) -> xr.Dataset:
    prefix = f"{name}."
    own = dataset[[key for key in dataset if str(key).startswith(prefix)]]
    keys = [str(key) for key in {*own.variables, *own.dims} if str(key).startswith(prefix)]
    return own.rename({key: key.removeprefix(prefix) for key in keys})
