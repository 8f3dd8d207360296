"""The formula's terms, whose coefficients may move over time or differ by group."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from bayes_rs.core.inference import Inference
from bayes_rs.deferred import Tensor, pm
from bayes_rs.engine import graph
from bayes_rs.formulas.priors import POSITIVE, Parameter, half_normal
from bayes_rs.models.provisional import share_parameter
from bayes_rs.models.regression import (
    Say,
    coefficients,
    half_lives,
    regressor_sentences,
    shape_departures,
    shape_equations,
)
from bayes_rs.models.state_space import coordinates
from bayes_rs.models.state_space.component import Component, Draws, Maker, Values
from bayes_rs.models.state_space.options import SEASONAL
from bayes_rs.models.state_space.structure import Smoothed, State, StateEquation
from bayes_rs.wording import in_words


class Regression(Component):
    """Equation 1, and for a coefficient that moves, equation 8: a random walk from `beta`."""

    estimates = ("beta", "half_life")
    nuisance = ("sigma_beta", "sd", "share")

    @cached_property
    def varying_columns(self) -> list[int]:
        return self.series.X.of_terms(self.model.parsed.find_terms(self.model.varying, "varying"))

    @cached_property
    def random_columns(self) -> list[int]:
        return self.series.X.of_terms(self.model.random_terms())

    def parameters(self) -> list[Parameter]:
        series, X = self.series, self.series.X
        # A trait explains how the groups' levels differ, and any other term how each one moves.
        spreads = np.where(series.is_a_trait, series.spread_of_levels, series.scales.spread)
        beta = coefficients(X, spreads, self.rows, ~series.is_a_trait & bool(self.model.group))
        step = self.series.largest_step / (4 * np.sqrt(self.per_year))
        drifts = {X.labels[i]: half_normal(step / X.spreads[i]) for i in self.varying_columns}
        return [
            beta,
            half_lives(X),
            self._differences(beta),
            share_parameter(self.rows),
            Parameter("sigma_beta", drifts, POSITIVE, "varying", may_vanish=True),
        ]

    def _differences(self, beta: Parameter) -> Parameter:
        """Return `sd`: groups may differ by a good part of what a coefficient or season can be."""
        priors, kinds, sds = list(beta.priors.values()), self.series.X.kinds, {}
        for i in self.random_columns:
            # Under a tighter prior, a group in which a law works well passes for a volatile one.
            jumps = kinds[i] in ("indicator", "phased") and not self.rows.search.earlier_priors
            sds[beta.labels[i]] = priors[i].arguments["sigma"] / (3 if jumps else 10)
        if SEASONAL in self.model.differing and self.series.waves.names:
            sds[SEASONAL] = self.series.scales.spread / 2
        starts = np.array([*sds.values()]) / 3
        chosen = {label: half_normal(sd) for label, sd in sds.items()}
        return Parameter("sd", chosen, POSITIVE, "random", starts, may_vanish=True)

    def makers(self) -> dict[str, Maker]:
        if not self.series.X.columns:
            return {}
        return {"beta": lambda value: coordinates.coefficients(self.series, value.priors, value)}

    @cached_property
    def random_values(self) -> np.ndarray:
        """Return the regressors whose coefficients differ by group.

        Centred within each group, whose level then does not move with its coefficient.
        """
        X, columns = self.series.X, self.random_columns
        if self.series.pools_levels:  # which are those of the first rows
            return (X.values - self.series.first_values[self.rows.group])[..., columns]
        means = np.transpose([self.series.fitted.group_means(X.fitted[:, i]) for i in columns])
        return X.values[..., columns] - means[self.rows.group]

    def mean(self, value: Values, so_far: Tensor) -> Tensor:
        total = self.model.linear_predictor(self.rows, value.priors, value.get("beta"))
        if not (columns := self.random_columns):
            return total
        # Each group's departure from a common coefficient is Normal(0, sd).
        X, values, group = self.series.X, self.random_values, self.rows.group
        pm.modelcontext(None).add_coord("own_term", [X.labels[i] for i in columns])
        common, sds = value["beta"][columns], value["sd"][: len(columns)]
        by_group = coordinates.group_coefficients(
            self.series, "own_beta", "own_term", values, common, sds
        )
        total += (graph.data(values, "X_random") * graph.by_row(by_group, group)).sum(axis=1)
        for i, departure in shape_departures(X, value.priors).items():
            if i in columns:
                total += graph.by_row(by_group[:, columns.index(i)], group) * departure
        return total

    def loadings(self) -> dict[State, np.ndarray]:
        """Return the regressors whose coefficients move over time.

        Centred, so that the units of a logged regressor do not change the model.
        """
        X, uncentred = self.series.X, ("indicator", "ramp")
        return {
            State("beta", i): (X.values if X.kinds[i] in uncentred else X.centred)[..., i]
            for i in self.varying_columns
        }

    def state_equations(self, value: Values) -> dict[State, StateEquation]:
        return {
            beta: StateEquation({beta: 1.0}, value["sigma_beta"][number], 0.0)
            for number, beta in enumerate(self.loadings())
        }

    def terms(self) -> list[str]:
        return self.model.right_side(self.rows)

    def equations(self) -> list[str]:
        lines = shape_equations(self.series.X)
        for term in (self.series.X.labels[i] for i in self.varying_columns):
            lines.append(f"beta[{term}] is the start of a random walk with sd sigma_beta[{term}]")
        return lines + [
            f"each group has its own {name}, normal around the common one with sd[{name}]"
            for name in self.model.differing
        ]

    def sentences(self, say: Say) -> list[str]:
        varying = in_words(map(say, self.model.varying))
        differing = in_words(
            "the seasonal pattern" if name == SEASONAL else f"the effect of {say(name)}"
            for name in self.model.differing
        )
        return [
            regressor_sentences(self.model.parsed, say),
            varying and f"The effect of {varying} followed a random walk.",
            differing and f"We let {differing} differ between the series, with partial pooling.",
        ]

    def decompose(
        self, inference: Inference, smoothed: Smoothed, states: Mapping[State, np.ndarray]
    ) -> Draws:
        labels, beta = self.series.X.labels, smoothed.draws.get("beta", np.empty((1, 0)))
        return {
            f"beta[{labels[state.number]}]": beta[:, [state.number]] + states[state]
            for state in self.loadings()
        }
