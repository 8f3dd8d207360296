"""What a family may also give. It has an ability by having the method, and inherits nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayes_rs.core.expectation import Expectation
from bayes_rs.core.family import Family
from bayes_rs.core.findings import (
    Anatomy,
    Captioned,
    Check,
    Effect,
    Finding,
    Hierarchy,
    Step,
    Words,
)
from bayes_rs.core.forecast import Forecast
from bayes_rs.core.inference import Inference
from bayes_rs.deferred import Tensor, xr
from bayes_rs.engine.graph.count_distributions import Distribution
from bayes_rs.errors import InputError
from bayes_rs.formulas.priors import Priors
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import Kind
from bayes_rs.wording import capitalised

# Sampling.


@runtime_checkable
class Correlated(Protocol):
    def posterior_is_correlated(self, rows: Rows) -> bool:
        """If so, the sampler learns the correlations."""


@runtime_checkable
class Curved(Protocol):
    def posterior_is_curved(self) -> bool:
        """If so, the sampler starts with the small steps that it would often come to need."""


@runtime_checkable
class Multimodal(Protocol):
    def slices(self, rows: Rows) -> tuple[str, np.ndarray] | None:
        """A parameter with a uniform prior, and edges that leave one mode between each two."""


@runtime_checkable
class HasPhases(Protocol):
    def unwrapped(self, rows: Rows, posterior: xr.Dataset) -> xr.Dataset:
        """The draws, with each phase moved by whole turns to lie near the others."""


@runtime_checkable
class Rescaled(Protocol):
    def graph_values(
        self, rows: Rows, priors: Priors, reported: Mapping[str, Any]
    ) -> dict[str, Any]:
        """For `simulate`: values of the graph's variables that follow from the reported ones."""


@runtime_checkable
class SimulatesMore(Protocol):
    def simulated_columns(
        self, rows: Rows, values: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """For `simulate`: further columns, given the rows' new outcome and every parameter."""


# Residuals and leave-one-out.


@runtime_checkable
class DiffuseStart(Protocol):
    def diffuse_rows(self, rows: Rows) -> int:
        """How many first rows of a series go to finding its states, and so have no residual."""


@runtime_checkable
class Dynamic(Protocol):
    def dynamic_terms(self, rows: Rows) -> int:
        """The degrees of freedom that a test for autocorrelation loses."""


@runtime_checkable
class Seasonal(Protocol):
    def seasonal_option(self, rows: Rows, cycle: str) -> str:
        """The argument or term that gives it a pattern over the "year" or the "week"."""


@runtime_checkable
class IndependentRows(Protocol):
    def distributions_by_rows(self, inference: Inference) -> Iterator[Distribution]:
        """The distribution under every draw, a block of rows at a time."""


@runtime_checkable
class IndependentGroups(Protocol):
    def group_log_likelihoods(self, inference: Inference) -> Iterator[np.ndarray]:
        """Of each whole group under every draw, a block of groups at a time."""


# Prediction.


@runtime_checkable
class HasDesign(Protocol):
    def design_arrays(self, rows: Rows) -> dict[str, np.ndarray]:
        """The graph's named data that come from `inputs`, for a scenario's draws to replace."""


@runtime_checkable
class Linkable(Protocol):
    def linked_regressors(self, rows: Rows, columns: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The same, where those columns are other equations' outcomes in one joint model."""


@runtime_checkable
class ExtendsDraws(Protocol):
    def extend_draws(
        self, inference: Inference, rows: Rows, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """The draws, with those of any groups or periods in the rows that the fit has not seen."""


@runtime_checkable
class DerivesOutcomes(Protocol):
    def derived_outcomes(self, rows: Rows, paths: np.ndarray) -> dict[str, np.ndarray]:
        """Other outcomes that follow from the main one, such as a rate."""


@runtime_checkable
class HasOtherKinds(Protocol):
    def other_kinds(self, table: pd.DataFrame) -> dict[str, Kind]:
        """Of the other outcomes that it forecasts. Any that is left out is an amount."""


@runtime_checkable
class Completes(Protocol):
    def paths_and_final_counts(self, inference: Inference, new: Rows) -> np.ndarray:
        """Joint draws of the new rows, and then of the final count of each provisional row."""


class Prediction(NamedTuple):
    """Of an outcome in some rows, as draws by rows."""

    draws: np.ndarray
    means: np.ndarray
    """The expected values that they are drawn around."""
    parts: Mapping[str, Prediction] = MappingProxyType({})
    """The same for each part of the outcome, such as its serious crashes."""

    @classmethod
    def joined(cls, blocks: Iterable[Prediction]) -> Prediction:
        draws, means, _ = zip(*blocks, strict=True)
        return cls(np.concatenate(draws), np.concatenate(means))


@runtime_checkable
class Predicts(Protocol):
    def predict_rows(self, inference: Inference, new: Rows) -> Prediction | np.ndarray:
        """Of the main outcome, in place of what its graph would give. Draws alone will do."""


@runtime_checkable
class Forecasts(Protocol):
    def forecast_rows(self, inference: Inference, future: Rows) -> Forecast:
        """In place of the forecast that its graph would give."""


# Results.


@runtime_checkable
class HasComponents(Protocol):
    def components(self, inference: Inference) -> dict[str, np.ndarray]:
        """Parts of the fitted series, as draws by rows. `trend` is on the scale of the data."""


@runtime_checkable
class Expects(Protocol):
    def expectation(self, inference: Inference) -> Expectation:
        """The expected outcome of its rows under other regressors. Effects are its contrasts."""


@runtime_checkable
class HasAnatomy(Protocol):
    def anatomy(self, inference: Inference, draws: int) -> Anatomy:
        """For `explain`, and under `inference.draws(draws)`. Without it, all errors are chance."""


@runtime_checkable
class HasEffects(Protocol):
    def effects(self, inference: Inference) -> list[Effect]: ...


@runtime_checkable
class HasGroupEffects(Protocol):
    def group_effects(self, inference: Inference) -> list[Effect]:
        """The effects that differ by group, each with draws by groups."""


@runtime_checkable
class Smooths(Protocol):
    def underlying(self, inference: Inference, cells: Rows, sizes: np.ndarray | None) -> np.ndarray:
        """Joint draws of the outcome without its chance variation, in these groups and periods."""


@runtime_checkable
class Pools(Protocol):
    def hierarchy(self, inference: Inference) -> Hierarchy | None: ...


@runtime_checkable
class HasBounds(Protocol):
    bounds: tuple[str, str] | None

    def lasting_errors(
        self, inference: Inference, time: np.ndarray, group: np.ndarray, draws: int
    ) -> np.ndarray: ...


@runtime_checkable
class HasDenominator(Protocol):
    @property
    def denominator(self) -> str | None:
        """The column that its groups are most naturally compared per unit of."""


@runtime_checkable
class HasFindings(Protocol):
    def main_findings(self, inference: Inference) -> list[Finding]: ...


type Problem = Literal["correlation", "spread", "shape", "total", "excess"]
"""Of the residuals: a pattern over time, a size that changes, skew, a sum that is not 0, or more
variance than the model allows."""


@runtime_checkable
class Explains(Protocol):
    def method(self, rows: Rows, say: Callable[[str], str]) -> str:
        """Sentences for a paper, with citations. `say` gives the words for a column or a term."""

    def remedy(self, rows: Rows, problem: Problem) -> str:
        """What to change in this very model. Empty if nothing in it would help."""


@runtime_checkable
class HasTables(Protocol):
    def tables(self, inference: Inference) -> Mapping[str, Captioned | pd.DataFrame]:
        """By the name of each one's file."""


@runtime_checkable
class HasSteps(Protocol):
    def marked_steps(self, inference: Inference) -> list[Step]: ...


@runtime_checkable
class HasWarnings(Protocol):
    def warnings(self, inference: Inference) -> Iterable[Check]:
        """The failed checks that `fit` warns of."""


@runtime_checkable
class HasChecks(Protocol):
    def checks(self, inference: Inference, words: Words) -> Iterable[Check]:
        """Further ones, for a report."""


def tables_of(inference: Inference) -> dict[str, Captioned]:
    model = inference.model
    return {
        name: own
        if isinstance(own, Captioned)
        else Captioned(own, capitalised(name.replace("_", " ")), own.attrs.get("caption", ""))
        for name, own in (model.tables(inference) if isinstance(model, HasTables) else {}).items()
    }


def steps_of(inference: Inference) -> list[Step]:
    model = inference.model
    return model.marked_steps(inference) if isinstance(model, HasSteps) else []


def components_of(inference: Inference) -> dict[str, np.ndarray]:
    model = inference.model
    if not isinstance(model, HasComponents):
        return {}
    return inference.remember("components", lambda: model.components(inference))


def expectation_of(inference: Inference) -> Expectation:
    model = inference.model
    if not isinstance(model, Expects):
        raise InputError("This needs a family that has an `expectation`: see docs/architecture.md.")
    return inference.remember("expectation", lambda: model.expectation(inference))


def effects_of(inference: Inference) -> list[Effect]:
    model = inference.model
    if not isinstance(model, HasEffects):
        return []
    return inference.remember("effects", lambda: model.effects(inference))


def design_arrays_of(model: Family, rows: Rows) -> dict[str, np.ndarray]:
    return model.design_arrays(rows) if isinstance(model, HasDesign) else {}


def is_correlated(model: Family, rows: Rows) -> bool:
    return isinstance(model, Correlated) and model.posterior_is_correlated(rows)
