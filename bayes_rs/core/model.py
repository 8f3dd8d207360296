"""What users call on a model of any family."""

from __future__ import annotations

import functools
import html
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked, require_whole
from bayes_rs.core import fitting
from bayes_rs.core.door import prepare_rows, resolve, unexamined
from bayes_rs.core.family import Family, assemble, resolve_priors, time_column
from bayes_rs.core.fit import Fit
from bayes_rs.core.fitting import adopted, warnings_of
from bayes_rs.core.inference import Inference
from bayes_rs.deferred import Tensor, pm, xr
from bayes_rs.engine import graph
from bayes_rs.engine.sampling.settings import Engine, Settings, seeded
from bayes_rs.errors import DataWarning, FitWarning, InputError, suggest, warn
from bayes_rs.formulas.priors import Priors
from bayes_rs.tables.columns import Table, as_table
from bayes_rs.tables.names import COLUMN_LIKENESSES, find_term, match_names
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.validation import read_rows

# Simulate a table from a model at given parameter values.


def simulate(
    model: Family, data: pd.DataFrame, values: Mapping[str, Any], rng: np.random.Generator
) -> pd.DataFrame:
    table = data.copy()
    names = match_names([*model.outcomes, *model.inputs], list(table), "column", COLUMN_LIKENESSES)
    for name in model.outcomes:
        if name not in names or table[names[name]].isna().all():
            # Default priors need some outcome to scale to; its values are then overwritten.
            stand_in = 100.0 + np.arange(len(table)) ** 2 % 7 + _rising(model, table)
            table[names.setdefault(name, name)] = stand_in
    model = model.resolved(unexamined(model, table))
    rows = model.rows(unexamined(model, table))
    priors = resolve_priors(model, rows)
    pymc_model = assemble(model, rows, priors)
    fixed = _fixed_values(pymc_model, priors, values, rng)
    fixed |= model.graph_values(rows, priors, fixed)
    observed = graph.observed_variable(pymc_model).name
    outcome = graph.simulate(pymc_model, [observed], fixed, rng)[observed]
    for measure, name in enumerate(rows.measures):
        column = np.full(len(table), np.nan)
        chosen = rows.measure == measure
        column[rows.position[chosen]] = outcome[chosen]
        whole = outcome.dtype.kind == "i" and not np.isnan(column).any()
        table[names.get(name, name)] = column.astype(np.int64) if whole else column
    if len(model.outcomes) > len(rows.measures):
        drawn = graph.simulate(pymc_model, list(priors), fixed, rng) | fixed
        more = model.simulated_columns(replace(rows, outcome=1.0 * outcome), drawn, rng)
        for name, column in more.items():
            by_row = pd.Series(column, rows.position).reindex(range(len(table)))
            table[names.get(name, name)] = by_row.to_numpy()
    table.attrs["simulated"] = True
    return table


def _rising(model: Family, table: pd.DataFrame) -> np.ndarray:
    if time_column(model) is None:
        return np.zeros(len(table))
    time = read_rows(table, time=time_column(model), series=False).time
    return np.round(50 * (time - time.min()) / max(np.ptp(time), 1))


def _fixed_values(
    model: pm.Model, priors: Priors, values: Mapping[str, Any], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return whole variables from the user's values, and draw the rest from the priors."""
    places: dict[str, tuple[str, Any]] = {}
    for variable in model.free_RVs + model.deterministics:
        places[variable.name] = (variable.name, ...)
        dims = model.named_vars_to_dims.get(variable.name, ())
        for i, label in enumerate(model.coords[dims[0]] or () if len(dims) == 1 else ()):
            places[f"{variable.name}[{label}]"] = (variable.name, i)
    flat: dict[str, Any] = {}
    for key, value in values.items():
        nested = isinstance(value, Mapping)
        flat |= {f"{key}[{k}]": item for k, item in value.items()} if nested else {key: value}
    spelt = {}
    for key in flat:
        if (place := find_term(str(key), list(places))) is None:
            raise InputError(f"This model has no parameter {key!r}. {suggest(key, list(places))}")
        spelt[key] = places[place]
    names = list(dict.fromkeys(spelt[key][0] for key in flat))
    fixed = {n: np.array(v, float) for n, v in graph.simulate(model, names, {}, rng).items()}
    for key, value in flat.items():
        name, where = spelt[key]
        try:
            fixed[name][where] = value
        except (ValueError, TypeError):
            raise InputError(f"{key} must be {fixed[name][where].size} number(s).") from None
        low, high = priors[name].support if name in priors else (-np.inf, np.inf)
        if not np.all((low <= fixed[name]) & (fixed[name] <= high)):
            raise InputError(f"{key} must lie between {low:g} and {high:g}, not at {value!r}.")
    return fixed


# What users call on a model of any family.


class Description(str):
    """Text that shows as it is laid out, at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


@dataclass(frozen=True, repr=False)
class Model(Family):
    """A specification. It holds no data, and never changes.

    Every family has the methods `describe`, `prior_predictive`, `simulate`, `fit`, `build` and
    `adopt`.

    Args:
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [2020, 2021].
        accept: What may be found in the table and is to be taken as it is, such as ["no_zeros"].
        outcome_kind: "count", "amount" or "rate", where the outcome's figures do not show that.
        complete: For counts that are still coming in, the share of each period's final count that
            is known so far. `StateSpace` and `Arima` take it.
        ended: In a panel of series, the last period of each group that has ended.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
        >>> model = brs.StateSpace("fatalities ~ 1", "year")
        >>> isinstance(model, brs.Model)
        True
    """

    _listed = ("describe", "build", "prior_predictive", "simulate", "fit", "adopt")

    def rows(self, data: Table) -> Rows:
        return prepare_rows(self, data)

    def describe(self, data: Table) -> Description:
        """Describe the model that this table would get: in words, equations and priors.

        Args:
            data: The table: a pandas or Polars DataFrame.

        Returns:
            Text, which names each prior as `priors=` takes it.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> "sigma_level" in model.describe(data)
            True
        """
        model, table = resolve(self, data)
        return model._description(model.rows(table))

    def _description(self, rows: Rows) -> Description:
        priors = [line for p in resolve_priors(self, rows).values() for line in p.lines()]
        if type(self).__module__.partition(".")[0] != "bayes_rs":
            priors.append("Any priors that this family writes in plain PyMC are not shown.")
        words = self.method(rows, _as_named)
        blocks = {
            "In words": textwrap.wrap(words, 96),
            "Equations": self.equations(rows),
            "Priors": priors,
            "Data": [rows.extent(), *rows.notes],
        }
        lines = (f"\n{name}\n  " + "\n  ".join(block) for name, block in blocks.items() if block)
        return Description("\n".join([self.title, *lines]))

    def build(self, data: Table, term: Callable[[pd.DataFrame], Tensor] | None = None) -> pm.Model:
        """Return the PyMC model. It observes `y`, whose mean apart from its errors is `mu`.

        Args:
            data: The table: a pandas or Polars DataFrame.
            term: A function that takes the fitted rows of the table, makes any PyMC variables, and
                returns a value for each row. That is added to the terms: so to the logarithm of
                `mu`, for a count or a logged outcome.

        Returns:
            A `pymc.Model`. In a `Drag` or `Prognosis` each name begins with its equation's, and
            `pm.do` on `exposure.y` or `growth.y` moves the others.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> model.build(data).observed_RVs
            [y]
        """
        model, table = resolve(self, data)
        rows = model.rows(table)
        of_the_rows = term and functools.partial(term, table.iloc[rows.position])
        built = assemble(model, rows, resolve_priors(model, rows), of_the_rows)
        graph.name_the_mean(built)
        return built

    @checked
    def prior_predictive(
        self, data: Table, *, draws: int = 500, seed: int | None = None
    ) -> xr.DataTree:
        """Return parameters, and data sets, drawn from the priors alone.

        Args:
            data: The table: a pandas or Polars DataFrame.
            draws: How many data sets.
            seed: One seed always gives the same result.

        Returns:
            An ArviZ tree, with the groups `prior` and `prior_predictive`.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> model.prior_predictive(data, draws=50, seed=1)["prior_predictive"]["y"].shape
            (1, 50, 25)
        """
        require_whole("draws", draws, 1)
        seeded(seed)
        return graph.prior_predictive(self.build(data), draws, seed)

    @checked
    def simulate(
        self, data: Table, parameters: Mapping[str, Any], *, seed: int | None = None
    ) -> pd.DataFrame:
        """Return a copy of the data with a simulated outcome.

        Args:
            data: The table. The outcome's column may be absent.
            parameters: Values, keyed as the rows of `summary()` are. What is left out is drawn from
                the priors.
            seed: One seed always gives the same result.

        Returns:
            The table, with the outcome's column replaced.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> len(model.simulate(data, {"slope": -0.03}, seed=1))
            25
        """
        return simulate(self, as_table(data), parameters, seeded(seed))

    @checked
    def fit(
        self,
        data: Table,
        *,
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        progress: bool = True,
        engine: Engine = "auto",
    ) -> Fit:
        """Sample the posterior with NUTS.

        Unless `draws` is given, a run that has not converged gets more draws, or is repeated with
        smaller steps. A fit that still has not converged gives a warning.

        Args:
            data: The table: a pandas or Polars DataFrame.
            draws: Draws in each chain. By default, as many as convergence needs.
            tune: Steps in each chain that only tune the sampler.
            chains: The number of chains.
            seed: One seed gives the same draws, on one machine and set of versions.
            progress: Whether to show progress.
            engine: "pytensor" compiles the model as PyMC would, which takes longer to start.

        Returns:
            A `Fit`.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> fit = model.fit(data, seed=1)
            >>> fit.diagnose().ok
            True
        """
        settings = Settings.checked(draws, tune, chains, seed, progress, engine)
        return with_warnings(fitting.infer(self, data, settings))

    def adopt(self, data: Table, idata: xr.DataTree) -> Fit:
        """Return a fit from the draws of `self.build(data)`, after you have added to it in PyMC.

        The additions may be priors, constraints, other observations, and the `term` of `build`.
        Change the equation of `y` in no other way. With a term, there are no predictions.

        Args:
            data: The table: a pandas or Polars DataFrame.
            idata: What `pm.sample` returned.

        Returns:
            A `Fit`. Prior sensitivity, AIC, BIC, Bayes factors and backtests no longer hold, and
            are left out.

        Examples:
            >>> import bayes_rs as brs
            >>> data = brs.load_dataset("us_states").query("state == 'Ohio'")
            >>> model = brs.StateSpace("fatalities ~ 1", "year")
            >>> fit = model.fit(data, seed=1)
            >>> model.adopt(data, fit.idata).summary().equals(fit.summary())
            True
        """
        model, table = resolve(self, data)
        return with_warnings(adopted(model, table, model.build(table), idata))


def _as_named(term: str) -> str:
    """Return a term without the function that a sentence puts into words."""
    return re.sub(r"^(?:log|bc|gradual|fading)\((.+)\)$", r"\1", term)


def description_of(inference: Inference) -> Description:
    """Describe a fit's model as it was sampled, which may not be how its table reads today."""
    model: Any = inference.model
    return (
        model.describe(inference.table)
        if inference.saved_search is None
        else model._description(inference.rows)
    )


def with_warnings(inference: Inference) -> Fit:
    for note in inference.notes:
        warn(note, DataWarning)
    inference.diagnose().warn()
    for check in warnings_of(inference):
        warn(check.warning, FitWarning)
    return Fit(inference)
