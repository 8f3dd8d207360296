"""What users call on a model of any family."""

from __future__ import annotations

import functools
import html
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_rs.arguments import checked, require_whole
from bayes_rs.core import fitting, graph, simulation
from bayes_rs.core.abilities import Explains
from bayes_rs.core.adoption import adopted
from bayes_rs.core.door import prepare_rows, resolve
from bayes_rs.core.family import Family, assemble, resolve_priors
from bayes_rs.core.fit import Fit
from bayes_rs.core.fit_warnings import warnings_of
from bayes_rs.core.inference import Inference
from bayes_rs.deferred import Tensor, pm, xr
from bayes_rs.errors import DataWarning, FitWarning, warn
from bayes_rs.sampling.settings import Engine, Settings, seeded
from bayes_rs.tables.columns import Table, as_table
from bayes_rs.tables.rows import Rows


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
        """The model that would be fitted to this table: in words, in equations, and its priors.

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
        words = self.method(rows, _as_named) if isinstance(self, Explains) else ""
        blocks = {
            "In words": textwrap.wrap(words, 96),
            "Equations": self.equations(rows),
            "Priors": priors,
            "Data": [rows.extent(), *rows.notes],
        }
        lines = (f"\n{name}\n  " + "\n  ".join(block) for name, block in blocks.items() if block)
        return Description("\n".join([self.title, *lines]))

    def build(self, data: Table, term: Callable[[pd.DataFrame], Tensor] | None = None) -> pm.Model:
        """The PyMC model. It observes `y`, whose mean apart from its errors is `mu`.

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
        """Parameters, and data sets, drawn from the priors alone.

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
        """A copy of the data with a simulated outcome.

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
        return simulation.simulate(self, as_table(data), parameters, seeded(seed))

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
        """A fit from the draws of `self.build(data)`, after you have added to it in PyMC.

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
    """As it was sampled, which for a saved fit may not be how its table would be read today."""
    model: Any = inference.model
    return (
        model.describe(inference.table)
        if inference.found is None
        else model._description(inference.rows)
    )


def with_warnings(inference: Inference) -> Fit:
    for note in inference.notes:
        warn(note, DataWarning)
    inference.diagnose().warn()
    for check in warnings_of(inference):
        warn(check.warning, FitWarning)
    return Fit(inference)
