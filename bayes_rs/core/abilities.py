"""What a family may add to its priors and graph. Each method has a default that will do."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_rs.core.findings import (
    Captioned,
    Check,
    Decomposition,
    Effect,
    Finding,
    Hierarchy,
    Prediction,
    Problem,
    Step,
    Words,
)
from bayes_rs.deferred import Tensor, xr
from bayes_rs.engine.graph.count_distributions import Distribution
from bayes_rs.errors import InputError
from bayes_rs.formulas.priors import Priors
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import Kind

if TYPE_CHECKING:
    from bayes_rs.core.expectation import Expectation
    from bayes_rs.core.forecast import Forecast
    from bayes_rs.core.inference import Inference


type Arrays = dict[str, np.ndarray]


class Abilities:
    """A family overrides what it needs. A method with no body is called only if it `has` it."""

    def has(self, method: str) -> bool:
        """Return True if the family has its own version of a method."""
        return getattr(type(self), method, None) is not getattr(Abilities, method, None)

    # Sampling and simulating.

    def posterior_is_correlated(self, rows: Rows) -> bool:
        """Return True if the sampler should learn the posterior's correlations."""
        return False

    def posterior_is_curved(self) -> bool:
        """Return True if the sampler should start with small steps."""
        return False

    def slices(self, rows: Rows) -> tuple[str, np.ndarray] | None:
        """Return a parameter with a uniform prior, and edges with one mode between each two."""

    def unwrapped(self, rows: Rows, posterior: xr.Dataset) -> xr.Dataset:
        """Return the draws, with each phase moved by whole turns to lie near the others."""
        return posterior

    def graph_values(self, rows: Rows, priors: Priors, reported: Mapping[str, Any]) -> Arrays:
        """Return the graph's variables that follow from the values given to `simulate`."""
        return {}

    def simulated_columns(self, rows: Rows, values: Arrays, rng: np.random.Generator) -> Arrays:
        """Return further columns for `simulate`, given the new outcome and every parameter."""
        return {}

    def search_results(self, rows: Rows) -> dict[str, Any] | None:
        """Return what a search of the rows found, such as breaks, as data for a saved fit."""

    def rows_with(self, data: pd.DataFrame, results: Mapping[str, Any]) -> Rows:
        """Return the rows to fit, with saved results in place of a search."""
        raise NotImplementedError

    # Residuals and leave-one-out.

    def diffuse_rows(self, rows: Rows) -> int:
        """Return how many first rows of a series go to finding its states, and have no residual."""
        return 0

    def dynamic_terms(self, rows: Rows) -> int:
        """Return the degrees of freedom that a test for autocorrelation loses."""
        return 0

    def distributions_by_rows(self, inference: Inference) -> Iterator[Distribution]:
        """Yield the distribution of independent rows under every draw, a block at a time."""
        raise NotImplementedError

    def group_log_likelihoods(self, inference: Inference) -> Iterator[np.ndarray]:
        """Yield each whole group's log-likelihood under every draw, a block at a time."""
        raise NotImplementedError

    def design_matrix(self, inference: Inference) -> pd.DataFrame:
        """Return the regressors that are checked for collinearity."""
        raise InputError("Collinearity is a matter for models with a formula.")

    # Prediction.

    def design_arrays(self, rows: Rows) -> Arrays:
        """Return the graph's named data that come from `inputs`, which a scenario may replace."""
        return {}

    def linked_regressors(self, rows: Rows, columns: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the design arrays, where those columns are other equations' outcomes."""
        return {}

    def extend_draws(self, inference: Inference, rows: Rows, rng: np.random.Generator) -> Arrays:
        """Return the draws, with some for any groups or periods that the fit has not seen."""
        if new := rows.groups[len(inference.rows.groups) :]:
            raise InputError(f"This fit cannot predict for {new[0]!r}, a group it has not seen.")
        return inference.draws()

    def derived_outcomes(self, rows: Rows, paths: np.ndarray) -> Arrays:
        """Return the outcomes that follow from the main one, such as a rate."""
        return {}

    def other_kinds(self, table: pd.DataFrame) -> dict[str, Kind]:
        """Return the kind of each other outcome that is forecast, unless it is an amount."""
        return {}

    def predict_rows(self, inference: Inference, new: Rows) -> Prediction | np.ndarray:
        """Predict the main outcome in place of the graph. Draws alone will do."""
        raise NotImplementedError

    def forecast_rows(self, inference: Inference, future: Rows) -> Forecast:
        """Return a forecast in place of the one that the graph would give."""
        raise NotImplementedError

    def paths_and_final_counts(self, inference: Inference, new: Rows) -> np.ndarray:
        """Return joint draws of the new rows, and then of each provisional row's final count."""
        raise NotImplementedError

    def lasting_errors(
        self, inference: Inference, time: np.ndarray, group: np.ndarray, draws: int
    ) -> np.ndarray | None:
        """Return draws of the true figure over the published one, if the outcome has bounds."""

    # Results.

    def components(self, inference: Inference) -> Arrays:
        """Return parts of the fitted series, as draws by rows. `trend` is on the data's scale."""
        return {}

    def expectation(self, inference: Inference) -> Expectation:
        """Return the expected outcome under other regressors. Effects are its contrasts."""
        raise InputError("This needs a family that has an `expectation`: see docs/extending.md.")

    def decomposition(self, inference: Inference, draws: int) -> Decomposition | None:
        """Return the trend and season that `explain` uses. By default all errors are chance."""

    def effects(self, inference: Inference) -> list[Effect]:
        return []

    def group_effects(self, inference: Inference) -> list[Effect]:
        """Return the effects that differ by group, each with draws by groups."""
        return []

    def underlying(self, inference: Inference, cells: Rows, sizes: np.ndarray | None) -> np.ndarray:
        """Return joint draws of the outcome without its chance variation, in those cells."""
        raise NotImplementedError

    def circumstances(self, rows: Rows) -> np.ndarray:
        """Return rows by the things, such as motorisation, that a fair comparison allows for."""
        return np.empty((len(rows), 0))

    def hierarchy(self, inference: Inference) -> Hierarchy | None:
        """Return what each tier of groups explains, if their levels are pooled."""

    def marked_steps(self, inference: Inference) -> list[Step]:
        return []

    def late_steps(self, inference: Inference) -> list[Step]:
        """Return the sharp steps that it took for a part of an effect that builds up."""
        return []

    def main_findings(self, inference: Inference) -> list[Finding]:
        return []

    def tables(self, inference: Inference) -> Mapping[str, Captioned | pd.DataFrame]:
        """Return further tables for a report, by the name of each one's file."""
        return {}

    # Words.

    def warnings(self, inference: Inference) -> Iterable[Check]:
        """Return the failed checks that `fit` warns of."""
        return ()

    def checks(self, inference: Inference, words: Words) -> Iterable[Check]:
        """Return further checks for a report."""
        return ()

    def method(self, rows: Rows, say: Callable[[str], str]) -> str:
        """Return sentences for a paper. `say` gives the words for a column or a term."""
        return ""

    def remedy(self, rows: Rows, problem: Problem) -> str:
        """Return what to change in this model, if anything would help with that problem."""
        return ""

    def seasonal_option(self, rows: Rows, cycle: str) -> str:
        """Return the argument or term that gives it a pattern over the "year" or the "week"."""
        return ""
