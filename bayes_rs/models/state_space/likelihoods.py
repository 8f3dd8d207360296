"""How the outcome scatters about the sum of the components. Each likelihood is one class."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.core.inference import Inference, components_of
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.engine import graph
from bayes_rs.engine.graph.series_distributions import System
from bayes_rs.models import provisional
from bayes_rs.models.state_space.counting import local_means
from bayes_rs.models.state_space.options import EXACT_COUNTS, StateSpaceOptions
from bayes_rs.models.state_space.structure import DRAWS, State, StateEquation, system
from bayes_rs.tables.rows import Rows

# Sample the states under an exact count likelihood, which the Kalman filter cannot integrate.


def sampled_signal(
    rows: Rows,
    states: list[State],
    equations: Mapping[State, StateEquation],
    Z: np.ndarray,
    mean: Tensor,
    dispersion: Tensor,
) -> Tensor:
    """Return Z . states in each row.

    The first state must be the level. It comes last here, and takes up what the others leave.
    """
    model, into_level = pm.modelcontext(None), equations[states[0]].carries
    logs, size = working_counts(rows)
    guess, precision = logs - mean, pt.as_tensor(1 / (1 / size + dispersion))
    # One cell a period, gaps included, group after group.
    cell = np.cumsum(abs(rows.steps)) - 1
    group = np.repeat(rows.group, abs(rows.steps).astype(int))
    later = (np.diff(group, prepend=-1) == 0).astype(float)
    nothing, row_of = np.zeros(len(group)), np.zeros(len(group), int)
    row_of[cell] = np.arange(len(rows))
    model.add_coord("cell", length=len(group))
    if "row" not in model.coords:
        model.add_coord("row", length=len(rows))

    def path(i: int, guess: Tensor = nothing, precision: Tensor = nothing) -> Tensor:
        carries, shock, start = equations[states[i]]
        if isinstance(shock, float) and shock == 0:
            if isinstance(start, float) and start == 0:
                return pt.zeros(len(group))
            unit = graph.starting_at(
                pm.Normal(f"state_{i}_raw", dims="group" if rows.groups else None)
            )
            return graph.by_row(start * unit, group) + nothing
        shock, start = (graph.by_row(pt.as_tensor(sd), group) for sd in (shock, start))
        sd = later * shock + (1 - later) * (start + 1e-9)
        carry = later * carries[states[i]]
        return graph.latent_path(f"state_{i}_raw", carry, sd, guess, precision, "cell")

    signal = pt.zeros(len(rows))
    for i in range(1, len(states)):
        values = path(i)
        if states[i] in into_level:  # a slope, which adds up in the level
            lagged = pt.concatenate([values[:1], values[:-1]])
            signal += graph.recurrence(later * into_level[states[0]], later * lagged)[cell]
        else:
            signal += Z[:, i] * values[cell]
    seen = np.isin(np.arange(len(group)), cell)
    level = path(0, (guess - signal)[row_of], seen * precision[row_of])
    return pm.Deterministic("latent", signal + level[cell], dims="row")


def working_counts(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Return normal stand-ins for the log counts, and the mean counts that they are linearised at.

    That is the count itself where it is large, and the mean of its neighbours where it is small.
    """
    counts = pd.Series(np.nan_to_num(rows.outcome))
    nearby = (
        counts.groupby(rows.group).transform(lambda y: y.rolling(25, 1, center=True).mean()) + 0.05
    )
    size = (nearby + (counts - nearby) * nearby / (nearby + 20)).to_numpy()
    return np.log(size) + counts.to_numpy() / size - 1, size


# How the outcome scatters about the sum of the components. Each likelihood is one class.


class Signal(NamedTuple):
    """The sum of the components: in each row, mean + Z . states + Normal(0, sqrt(variance))."""

    mean: Tensor
    Z: np.ndarray
    equations: Mapping[State, StateEquation]
    """In the order of Z's columns."""
    variance: Tensor

    def system(self, rows: Rows, added_variance: Tensor = 0.0) -> System:
        states, Z = list(self.equations), graph.data(self.Z, "Z")
        return system(rows, states, self.equations, Z, self.variance + added_variance)


@dataclass(frozen=True, eq=False)
class Likelihood:
    model: StateSpaceOptions
    rows: Rows

    def observe(self, signal: Signal, value: Mapping[str, Tensor]) -> None:
        """Add the observed variable to the graph."""
        raise NotImplementedError

    def equations(self, right_side: str) -> list[str]:
        raise NotImplementedError

    def words(self, outcome: str) -> str:
        """Return what was modelled, for a sentence that begins "We modelled"."""
        raise NotImplementedError

    @cached_property
    def offset(self) -> np.ndarray:
        return np.atleast_2d(self.model.offset(self.rows))[0]

    @property
    def response(self) -> np.ndarray:
        """Return the observed rows on the scale where the components add up, less the offset."""
        raise NotImplementedError

    @property
    def working_response(self) -> np.ndarray:
        """Return the response, without the stretch that logs give a small count's errors."""
        return self.response

    @property
    def sampling_variance(self) -> np.ndarray:
        """Return the variance that counting, and any bursts, give each row's response."""
        return np.zeros(len(self.rows))

    @property
    def dispersions(self) -> np.ndarray:
        """Return each group's dispersion of counts that come in bursts, or else 0."""
        bursts = self.rows.search.bursts
        return np.array([bursts.get(name, 0.0) for name in self.rows.groups or [""]])


class Normal(Likelihood):
    """The outcome or its logarithm is normal, and the Kalman filter integrates the states out."""

    def observe(self, signal: Signal, value: Mapping[str, Tensor]) -> None:
        rows, logged = self.rows, self.model.logged
        unreported = 0.0
        if self.model.complete:
            unreported = graph.data(provisional.reporting_variance(rows, logged))
        errors = signal.system(rows, unreported)
        graph.gaussian_series(rows, signal.mean, errors, "log" if logged else "identity")

    def equations(self, right_side: str) -> list[str]:
        left_side = f"log({self.rows.name})" if self.model.logged else self.rows.name
        return [f"{left_side} = {right_side}"]

    def words(self, outcome: str) -> str:
        return f"the logarithm of {outcome}" if self.model.logged else outcome

    @cached_property
    def response(self) -> np.ndarray:
        outcome = np.log(self.rows.outcome) if self.model.logged else self.rows.outcome
        return (outcome - self.offset)[self.rows.known]


class CountLikelihood(Likelihood):
    """The components add up to the logarithm of a count's mean."""

    def mean_counts(self, inference: Inference) -> np.ndarray:
        """Return draws of the mean that each count came from."""
        raise NotImplementedError

    @property
    def _is_overdispersed(self) -> bool:
        return self.model.family == "negative_binomial"

    def equations(self, right_side: str) -> list[str]:
        dist = "NegativeBinomial(mu, dispersion)" if self._is_overdispersed else "Poisson(mu)"
        return [f"{self.rows.name} ~ {dist}", f"log(mu) = {right_side}"]

    def words(self, outcome: str) -> str:
        name = "negative binomial" if self._is_overdispersed else "Poisson"
        return f"{outcome} as {name} counts, and the logarithm of their mean"

    @cached_property
    def rough_means(self) -> np.ndarray:
        """Return each count's mean, near enough to linearise its logarithm at.

        1 in a row to predict.
        """
        if not self.rows.search.mean_counts:
            return local_means(self.rows)
        means = np.ones(len(self.rows))
        means[self.rows.known] = self.rows.search.mean_counts
        return means

    @cached_property
    def rough_logs(self) -> np.ndarray:
        """Return the mean log of each of those, which is lower where it is uncertain."""
        logs = np.log(self.rough_means)
        logs[self.rows.known] -= np.array(self.rows.search.log_variances or 0.0) / 2
        return logs

    @cached_property
    def response(self) -> np.ndarray:
        return (np.log(self.rows.outcome + 0.5) - self.offset)[self.rows.known]

    @cached_property
    def working_response(self) -> np.ndarray:
        rows, means = self.rows, self.rough_means
        return (self.rough_logs + rows.outcome / means - 1 - self.offset)[rows.known]

    @cached_property
    def sampling_variance(self) -> np.ndarray:
        return 1 / self.rough_means + self.dispersions[self.rows.group]


class PoissonLognormal(CountLikelihood):
    """Poisson counts around a normal series, which Laplace's approximation integrates out."""

    def observe(self, signal: Signal, value: Mapping[str, Tensor]) -> None:
        rows, bursts = self.rows, self.dispersions[self.rows.group]
        graph.counted_series(
            rows, signal.mean, signal.system(rows), self.rough_means, bursts, self.rough_logs
        )

    def mean_counts(self, inference: Inference) -> np.ndarray:
        parts, chance = components_of(inference), self.sampling_variance
        variance = inference.collect(
            lambda dist: np.broadcast_to(dist.prior.H, (dist.draws, len(chance))), DRAWS
        )
        # The irregular holds the count's chance too, which is left out.
        irregular = variance / (variance + chance) * (parts["irregular"] + chance / 2)
        return parts["trend"] * np.exp(
            parts.get("seasonal", 0) + parts.get("weather", 0) + irregular
        )


class ExactCounts(CountLikelihood):
    """Poisson or negative binomial counts, whose states are sampled. They have no irregular."""

    def observe(self, signal: Signal, value: Mapping[str, Tensor]) -> None:
        rows, dispersion = self.rows, value.get("dispersion", 0.0)
        mean, Z, equations, _ = signal
        latent = sampled_signal(rows, list(equations), equations, Z, mean, dispersion)
        graph.latent_counts(rows, mean, latent, signal.system(rows), dispersion)

    def mean_counts(self, inference: Inference) -> np.ndarray:
        so_far = inference.collect(lambda dist: np.exp(dist.mean + dist.latent), DRAWS)
        return so_far / provisional.drawn_shares(self.rows, inference.draws(DRAWS))


def likelihood_of(model: StateSpaceOptions, rows: Rows) -> Likelihood:
    if model.family in EXACT_COUNTS:
        return ExactCounts(model, rows)
    return PoissonLognormal(model, rows) if model.has_counts(rows) else Normal(model, rows)
