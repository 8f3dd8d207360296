"""The base of every family: what users call, and what a family fills in."""

from __future__ import annotations

import html
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayes_rs.arguments import checked
from bayes_rs.core import predictive, sampling, simulation
from bayes_rs.core.deferred import graph, pm, xr
from bayes_rs.core.fit import Fit
from bayes_rs.core.laws.base import Law
from bayes_rs.core.priors import Parameter, Prior, Priors, resolve
from bayes_rs.core.specification import FrozenMapping, Specification
from bayes_rs.errors import DataWarning, FitWarning, InputError
from bayes_rs.tables.columns import Table, as_table
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.validation import read_rows, refuse_duplicates

if TYPE_CHECKING:
    from bayes_rs.core.effect import Effect
    from bayes_rs.core.forecast import Forecast
    from bayes_rs.core.formula import Formula
    from bayes_rs.core.scenario import Scenario

_NO_PRIORS = FrozenMapping({})


class Description(str):
    """Text that shows as it is laid out, at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


@dataclass(frozen=True, repr=False)
class Model(Specification):
    """A specification. It holds no data, and never changes."""

    priors: Mapping[str, str] = field(default=_NO_PRIORS, kw_only=True)
    exclude: tuple[int | str, ...] = field(default=(), kw_only=True)
    """Periods to treat as gaps, such as [2020, 2021]."""

    title: ClassVar[str]
    reported: ClassVar[tuple[str, ...]]
    """The variables of `summary()`, in order."""
    takes_categories: ClassVar[bool] = False
    floor: ClassVar[float] = -np.inf
    """Predictions below this are raised to it."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for text in self.priors.values():
            Prior.parse(text)

    # What users call.

    def describe(self, data: Table) -> Description:
        """The equations, and the priors as they are scaled to this data."""
        rows = self.rows(data)
        priors = [line for p in self.resolve_priors(rows).values() for line in p.lines()]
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
        return self.assemble(rows, self.resolve_priors(rows))

    @checked
    def prior_predictive(
        self, data: Table, *, draws: int = 500, seed: int | None = None
    ) -> xr.DataTree:
        """Parameters, and data sets, drawn from the priors alone."""
        sampling.require_whole("draws", draws, 1)
        sampling.seeded(seed)
        return graph.prior_predictive(self.build(data), draws, seed)

    @checked
    def simulate(
        self, data: Table, parameters: Mapping[str, Any], *, seed: int | None = None
    ) -> pd.DataFrame:
        """A copy of the data with a simulated outcome.

        `parameters` is keyed as the rows of `summary()` are. What it leaves out is drawn from
        the priors. The outcome's column may be absent.
        """
        return simulation.simulate(self, as_table(data), parameters, sampling.seeded(seed))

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
    ) -> Fit:
        """Sample the posterior with NUTS. One seed always gives the same draws.

        Unless `draws` is given, a run that has not converged is repeated with smaller steps or
        more draws. A fit that still has not converged gives a warning.
        """
        fit = self.sample(data, sampling.Settings.checked(draws, tune, chains, seed, progress))
        for note in fit.notes:
            warnings.warn(note, DataWarning, stacklevel=2)
        fit.diagnose().warn()
        for text in fit.alarms:
            warnings.warn(text, FitWarning, stacklevel=2)
        return fit

    # What a family must give.

    @property
    def outcomes(self) -> list[str]:
        """The columns that the outcome is made from."""
        raise NotImplementedError

    @property
    def inputs(self) -> list[str]:
        """The columns that a prediction needs."""
        return []

    def with_outcome(self, rows: Rows) -> Rows:
        """Check the values, and set the rows' outcome and its name."""
        raise NotImplementedError

    def parameters(self, rows: Rows) -> list[Parameter]:
        """The parameters with their default priors. Refuses data that cannot inform them."""
        raise NotImplementedError

    def graph(self, rows: Rows, priors: Priors) -> None:
        """Add priors, mean and likelihood to the PyMC model that is open."""
        raise NotImplementedError

    def equations(self, rows: Rows) -> list[str]:
        raise NotImplementedError

    # What a family may give.

    @property
    def outcome_name(self) -> str:
        return self.outcomes[0]

    @property
    def formulas(self) -> list[Formula]:
        return []

    @property
    def optional_inputs(self) -> list[str]:
        """Columns that the model forecasts itself, unless a scenario gives them."""
        return []

    def regressors(self, rows: Rows) -> dict[str, np.ndarray]:
        """The graph's named data that come from `inputs`, for a scenario's draws to replace."""
        return {}

    def draws_for(self, fit: Fit, rows: Rows, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The posterior draws, extended to any groups in the rows that the fit has not seen."""
        if new := rows.groups[len(fit.rows.groups) :]:
            raise InputError(f"This fit cannot predict for {new[0]!r}, a group it has not seen.")
        return fit.draws()

    def derive(self, rows: Rows, priors: Priors, fixed: Mapping[str, Any]) -> dict[str, Any]:
        """For `simulate`: values of the graph's variables that follow from the reported ones."""
        return {}

    def laws_by_rows(self, fit: Fit) -> Iterator[Law] | None:
        """If rows are independent: the law under every draw, a block of rows at a time."""
        return None

    def entangled(self, rows: Rows) -> bool:
        """Whether parameters will be strongly correlated in the posterior."""
        return False

    def burn_in(self, rows: Rows) -> int:
        """How many first rows of a series go to finding its states, and so have no residual."""
        return 0

    def dynamic_terms(self, rows: Rows) -> int:
        """The degrees of freedom that a test for autocorrelation loses."""
        return 0

    def effects(self, fit: Fit) -> list[Effect]:
        return []

    def components(self, fit: Fit) -> dict[str, np.ndarray]:
        """Parts of the fitted series, as draws by rows. `trend` is on the scale of the data."""
        return {}

    def findings(self, fit: Fit) -> list[str]:
        """Sentences for a report, besides those about effects and forecasts."""
        return []

    def tables(self, fit: Fit) -> dict[str, pd.DataFrame]:
        """Tables that belong to this family alone."""
        return {}

    def cautions(self, fit: Fit) -> list[str]:
        """Sentences on what, in this family, a reader should not take on trust."""
        return []

    def alarms(self, fit: Fit) -> list[str]:
        """Sentences on what makes this fit's answers wrong. `fit` warns of them."""
        return []

    def season_remedy(self, rows: Rows, cycle: str) -> str:
        """How to give this model the pattern over the "year" or the "week" that it lacks."""
        return "Add the rows up by year, or use a model that has a seasonal."

    def forecast(self, fit: Fit, horizon: int, scenario: Scenario | None) -> Forecast:
        from bayes_rs.core.forecast import forecast_series

        return forecast_series(fit, horizon, scenario)

    def predict(self, fit: Fit, table: pd.DataFrame) -> np.ndarray:
        """Joint draws of the main outcome in the rows of a table."""
        new = predictive.new_rows(fit, table)
        return predictive.predict(fit, new, predictive.draws_to_keep(fit, len(new)))

    def derived_paths(self, future: Rows, paths: np.ndarray) -> dict[str, np.ndarray]:
        """Other outcomes that follow from the main one, such as a rate."""
        return {}

    # What joins the two.

    @property
    def time_column(self) -> str | None:
        return getattr(self, "time", None)

    @property
    def group_column(self) -> str | None:
        return getattr(self, "group", None)

    @property
    def parts(self) -> dict[str, Model]:
        """The equations of a model that has several."""
        return {}

    @property
    def is_series(self) -> bool:
        """Whether rows follow each other in time, so that they can be forecast."""
        return self.time_column is not None

    def read(self, table: pd.DataFrame, like: Rows | None = None) -> Rows:
        """The rows of a table, as they are. With `like`, rows to predict, with no outcome."""
        outcomes = [] if like else self.outcomes
        return read_rows(
            table,
            numbers=outcomes + ([] if self.takes_categories else self.inputs),
            either=self.inputs,
            categories=[name for formula in self.formulas for name in formula.categories],
            outcomes=outcomes,
            time=self.time_column,
            group=self.group_column,
            like=like,
            series=self.is_series,
        )

    def rows(self, data: Table) -> Rows:
        """The rows to fit."""
        rows = self.usable_rows(data).without(self.exclude)
        doubts = [text for formula in self.formulas for text in formula.doubts(rows)]
        return replace(rows, notes=tuple(dict.fromkeys([*rows.notes, *doubts])))

    def usable_rows(self, data: Table) -> Rows:
        """In a series, a row with a missing value is a gap."""
        rows = self.read(data)
        if self.time_column:
            refuse_duplicates(rows, self.time_column, data)
        usable = self.with_outcome(rows.complete([*self.outcomes, *self.inputs])).in_time_order()
        return replace(usable, set_aside=self._history(rows, usable))

    def _history(self, rows: Rows, usable: Rows) -> Rows | None:
        """The periods that have an outcome, but lack a regressor."""
        measured = ~np.any([rows.missing(name) for name in self.outcomes], axis=0)
        others = rows.take(measured & ~np.isin(rows.position, usable.position)).in_groups_of(usable)
        if not (self.is_series and len(others)):
            return None
        if usable.name not in others.columns:
            return self.with_outcome(others)
        return replace(others, outcome=others.columns[usable.name], measures=usable.measures)

    def resolve_priors(self, rows: Rows) -> dict[str, Parameter]:
        return resolve(self.parameters(rows), self.priors)

    def assemble(self, rows: Rows, priors: Priors) -> pm.Model:
        with pm.Model(model=None) as model:
            self.graph(rows, priors)
        return model

    def sample(self, data: Table, settings: sampling.Settings) -> Fit:
        rows = self.rows(data)
        priors = self.resolve_priors(rows)

        def run(run: sampling.Run) -> tuple[xr.Dataset, xr.Dataset]:
            return self.run_sampler(rows, priors, run)

        posterior, sample_stats = sampling.until_converged(run, settings, len(rows))
        return Fit(self, as_table(data), posterior, sample_stats, settings.seed)

    def run_sampler(
        self, rows: Rows, priors: Priors, run: sampling.Run
    ) -> tuple[xr.Dataset, xr.Dataset]:
        return graph.sample(self.assemble(rows, priors), run, self.entangled(rows))

    def restore(self, *contents: Any, **options: Any) -> Fit:
        """The fit that a saved file's contents make."""
        return Fit(self, *contents, **options)


def require_rows(rows: Rows, needed: int, reason: str = "this model") -> None:
    """Refuse too few rows, and an outcome that never changes."""
    if len(rows) < needed:
        raise InputError(
            f"Too few rows: there are {len(rows)} usable, and {reason} needs at least {needed}. "
            "Add data, or use fewer terms."
        )
    if np.ptp(rows.outcome) == 0:
        raise InputError(
            f"{rows.name} is constant: it is {rows.outcome[0]:g} in every row, "
            "so there is nothing to model."
        )
