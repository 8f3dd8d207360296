"""What users call on a model of any family."""

from __future__ import annotations

import html
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bayes_rs.arguments import checked, require_whole
from bayes_rs.core import fitting, graph, simulation
from bayes_rs.core.adoption import adopted
from bayes_rs.core.family import Family, assemble, resolve_priors
from bayes_rs.core.fit import Fit
from bayes_rs.core.fit_warnings import warnings_of
from bayes_rs.core.inference import Inference
from bayes_rs.deferred import pm, xr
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
    """A specification. It holds no data, and never changes."""

    _listed = ("describe", "build", "prior_predictive", "simulate", "fit", "adopt")

    def describe(self, data: Table) -> Description:
        """The equations, and the priors as they are scaled to this data."""
        return self._description(self.rows(data))

    def _description(self, rows: Rows) -> Description:
        priors = [line for p in resolve_priors(self, rows).values() for line in p.lines()]
        if type(self).__module__.partition(".")[0] != "bayes_rs":
            priors.append("Any priors that this family writes in plain PyMC are not shown.")
        blocks = {
            "Equations": self.equations(rows),
            "Priors": priors,
            "Data": [rows.extent(), *rows.notes],
        }
        lines = (f"\n{name}\n  " + "\n  ".join(block) for name, block in blocks.items())
        return Description("\n".join([self.title, *lines]))

    def build(self, data: Table) -> pm.Model:
        """The PyMC model. Its observed variable is `y`, on the scale of the data."""
        rows = self.rows(data)
        return assemble(self, rows, resolve_priors(self, rows))

    @checked
    def prior_predictive(
        self, data: Table, *, draws: int = 500, seed: int | None = None
    ) -> xr.DataTree:
        """Parameters, and data sets, drawn from the priors alone."""
        require_whole("draws", draws, 1)
        seeded(seed)
        return graph.prior_predictive(self.build(data), draws, seed)

    @checked
    def simulate(
        self, data: Table, parameters: Mapping[str, Any], *, seed: int | None = None
    ) -> pd.DataFrame:
        """A copy of the data with a simulated outcome.

        `parameters` is keyed as the rows of `summary()` are. What it leaves out is drawn from
        the priors. The outcome's column may be absent.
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
        """Sample the posterior with NUTS. One seed always gives the same draws.

        Unless `draws` is given, a run that has not converged gets more draws, or is repeated with
        smaller steps. A fit that still has not converged gives a warning.

        `engine="pytensor"` compiles the model as PyMC would, which takes longer to start.
        """
        settings = Settings.checked(draws, tune, chains, seed, progress, engine)
        return with_warnings(fitting.infer(self, data, settings))

    def adopt(self, data: Table, idata: xr.DataTree) -> Fit:
        """A fit from the draws of `self.build(data)`, after you have added to it in PyMC.

        The additions may be priors, constraints and other observations. Results follow this
        model's own equation for `y`, so leave that as it is.
        """
        return with_warnings(adopted(self, as_table(data), self.build(data), idata))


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
