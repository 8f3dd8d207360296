"""One Box-Cox equation, and the DRAG system of them (Aparicio Izquierdo et al. 2013)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from pydantic import InstanceOf

from bayes_rs.core.composite import Composite, outcome_name
from bayes_rs.core.family import require_rows
from bayes_rs.core.findings import Check, Effect, Problem, Words
from bayes_rs.core.inference import Inference
from bayes_rs.core.model import Model
from bayes_rs.deferred import Tensor, pm, pt
from bayes_rs.engine import graph
from bayes_rs.engine.graph.series_distributions import System
from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.formula import Term
from bayes_rs.formulas.priors import POSITIVE, Parameter, Priors, half_normal, normal
from bayes_rs.formulas.regressors import is_spanned
from bayes_rs.models import regression
from bayes_rs.models.drag import options
from bayes_rs.models.drag.findings import (
    BoxCoxResults,
    SystemExpectation,
    system_effects,
    transform_checks,
)
from bayes_rs.models.drag.options import OF_THE_VARIANCE
from bayes_rs.models.regression import (
    BREADTH,
    Say,
    coefficients,
    half_lives,
    regressor_sentences,
    sentences,
    shape_departures,
    terms_in_words,
)
from bayes_rs.models.state_space.series import damping_parameter, level_prior, slope_prior
from bayes_rs.models.state_space.structure import State, StateEquation, system
from bayes_rs.models.state_space.trend import LEVEL_SD, SLOPE_SD
from bayes_rs.tables.columns import Table
from bayes_rs.tables.rows import Rows
from bayes_rs.wording import in_words

# BoxCox's default priors.

_LAMBDA = normal(0.5, 1)
_SLOPE_SD = 0.03


def _of_the_trend(X: np.ndarray, rows: Rows) -> list[Parameter]:
    """Return StateSpace's priors, which suit a scaled outcome as they do its logarithm.

    The long-run slope is about 0, as traffic rises where deaths fall.
    """
    per_year = rows.calendar.per_year
    slope = Parameter("slope", normal(0, _SLOPE_SD / per_year))
    return [
        *[slope] * (not is_spanned(rows.time, X)),
        Parameter("sigma_level", level_prior(LEVEL_SD, per_year), POSITIVE),
        Parameter("sigma_slope", slope_prior(SLOPE_SD, per_year), POSITIVE),
        damping_parameter(per_year),
    ]


if TYPE_CHECKING:
    from bayes_rs.engine.graph.blocks import Columns


_OF_THE_TREND = ("slope", "sigma_level", "sigma_slope", "damping")


@dataclass(frozen=True, repr=False)
class BoxCox(BoxCoxResults):
    """A regression in which the data choose each variable's scale, from linear to log and beyond.

    Args:
        formula: Such as "bc(crashes) ~ bc(km) + law". bc(x, 0.5) fixes a lambda, and bc(x, 'a')
            shares it with other terms named 'a'. A bc() term that is often 0 gets a second
            coefficient, for being present.
        time: The column of dates.
        ar: The lags of the errors' autoregression, such as [1, 2, 12].
        variance: Terms that the errors' variance depends on, such as ["bc(km, 0)"].
        trend: Whether the errors are noise about a damped trend. They are by default, unless `ar`
            is given. Any season then gets harmonics() too.
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [2020, 2021].
        accept: What may be found in the table and is to be taken as it is, such as ["no_zeros"].
        outcome_kind: "count", "amount" or "rate", where the outcome's figures do not show that.

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.BoxCox("bc(drivers) ~ bc(kms) + law + harmonics(2)", "date", ar=[1])
        >>> "lambda_y" in model.fit(data, seed=1).summary().index
        True
    """

    kind = "box_cox"
    title = "Box-Cox regression"
    reported = (
        "lambda_y", "lambda_x", "lambda_z", "beta_scaled", "half_life", "rho", "delta_scaled",
        "sigma_scaled", *_OF_THE_TREND, "Intercept_scaled", "Intercept", "beta", "delta", "sigma",
    )  # fmt: skip
    nuisance = (
        "lambda_y", "lambda_x", "lambda_z", "rho", "delta_scaled", "sigma_scaled",
        "Intercept_scaled", "Intercept", "delta", "sigma", *_OF_THE_TREND,
    )  # fmt: skip

    def parameters(self, rows: Rows) -> list[Parameter]:
        terms, spread = self.terms(rows), self.variance_terms(rows)
        require_rows(
            rows, len(terms.X.columns) + len(spread.X.columns) + max(self.ar, default=0) + 6
        )
        terms.X.refuse_redundant()
        spread.X.refuse_redundant()
        size = float(np.log(rows.outcome).std())
        powers = [name for name in terms.estimated if name != self.power]
        others = [
            name.removesuffix(OF_THE_VARIANCE)
            for name in spread.estimated
            if name.endswith(OF_THE_VARIANCE)
        ]
        deltas = {
            x: normal(0, 1 / sd) for x, sd in zip(spread.X.labels, spread.X.spreads, strict=True)
        }
        # The constant is where every column is 0, which for a plain regressor may be far away.
        reach = BREADTH * size * np.sqrt(1 + ((terms.X.means / terms.X.spreads) ** 2).sum())
        response = [Parameter("lambda_y", _LAMBDA, step=0.3)] if isinstance(self.power, str) else []
        return [
            *response,
            Parameter("lambda_x", dict.fromkeys(powers, _LAMBDA), dim="transformed"),
            Parameter("lambda_z", dict.fromkeys(others, _LAMBDA), dim="variance_transformed"),
            Parameter("Intercept_scaled", normal(0, reach)),
            replace(coefficients(terms.X, size, rows), name="beta_scaled"),
            half_lives(terms.X),
            Parameter("rho", {str(lag): normal(0, 0.5) for lag in self.ar}, dim="lag"),
            Parameter("delta_scaled", deltas, dim="variance_term"),
            Parameter(
                "sigma_scaled",
                half_normal(size),
                POSITIVE,
                start=size / 2,
                may_vanish=self.trend is True,
            ),
            *(_of_the_trend(terms.X.fitted, rows) if self.trend else ()),
        ]

    def graph(self, rows: Rows, priors: Priors) -> None:
        values = {name: graph.parameter(priors[name]) for name in priors if "lambda" in name}
        lambdas = self.lambdas(values, priors)
        power = pt.as_tensor(lambdas[self.power] if isinstance(self.power, str) else self.power)
        sigma = graph.parameter(priors["sigma_scaled"])

        ar: dict[int, Tensor] = {0: 1.0}
        if self.ar:  # equation 5
            rho = options.stationary_rho(self, priors)
            ar |= {lag: -rho[k] for k, lag in enumerate(self.ar)}
        scale = self._scale(rows, priors, lambdas)

        X, powers = self._regressors(rows, priors, lambdas)
        beta = options.scaled_coefficients(self, rows, priors, X, power, sigma, scale, ar)
        mean = X.times(beta)  # equation 3

        if "slope" in priors:
            time = graph.data(rows.time - rows.time[rows.known].mean())
            mean += graph.parameter(priors["slope"]) * time

        unit = self.typical(rows)
        if self.trend:
            errors = self._trend_and_noise(rows, priors, sigma)
        else:
            errors = graph.arima_errors(rows, ar, {0: 1.0}, sigma)
        graph.gaussian_series(rows, mean, errors, "box_cox", scale=scale, unit=unit, power=power)
        options.report_in_own_units(self, rows, power, powers)

    def _trend_and_noise(self, rows: Rows, priors: Priors, sigma: Tensor) -> System:
        """Return errors that are noise about a level, whose slope swings about its long-run one."""
        names = ("sigma_level", "sigma_slope", "damping")
        sigma_level, sigma_slope, damping = (graph.parameter(priors[name]) for name in names)
        level, swing = State("level"), State("slope")
        start = float(np.log(rows.outcome[rows.known]).std())
        states = {
            level: StateEquation({level: 1.0, swing: 1.0}, sigma_level, start),
            swing: StateEquation(
                {swing: damping}, sigma_slope, sigma_slope / pt.sqrt(1 - damping**2)
            ),
        }
        return system(rows, list(states), states, np.array([1.0, 0.0]), sigma**2)

    def _regressors(
        self, rows: Rows, priors: Priors, lambdas: Mapping[str, Tensor]
    ) -> tuple[Columns, Tensor]:
        """Return a constant and the transformed terms, and the terms' lambdas."""
        terms = self.terms(rows)
        columns, powers = terms.tensors("X", lambdas)
        for i, departure in shape_departures(terms.X, priors).items():
            columns[i] = columns[i] + departure
        varies = [False, *map(terms.varies, range(len(columns)))]
        return graph.Columns.from_list([pt.ones(len(rows)), *columns], varies, len(rows)), powers

    def _scale(self, rows: Rows, priors: Priors, lambdas: Mapping[str, Tensor]) -> Tensor:
        """Return each error's sd, against that at typical values: equations 4 and 7."""
        if "delta_scaled" not in priors:
            return pt.ones(len(rows))
        terms, delta = self.variance_terms(rows), graph.parameter(priors["delta_scaled"])
        Z, powers = terms.tensors("Z", lambdas)
        pm.Deterministic(
            "delta", delta / pt.exp(powers * np.log(terms.typical)), dims="variance_term"
        )
        centre = [0 if i in terms.powers else mean for i, mean in enumerate(terms.X.means)]
        return pt.exp(((pt.stack(Z, axis=1) - np.array(centre)) * delta).sum(axis=1) / 2)

    def equations(self, rows: Rows) -> list[str]:
        labels = self.terms(rows).X.labels
        right = " + ".join(["Intercept", *(f"beta[{x}] * {x}" for x in labels), "u[t]"])
        drivers = " + ".join(f"delta[{z}] * {z}" for z in self.variance_terms(rows).X.labels)
        memory = (
            "level[t] + " if self.trend else "".join(f"rho[{x}] * v[t-{x}] + " for x in self.ar)
        )
        trend = [
            "level[t+1] = level[t] + slope[t] + Normal(0, sigma_level), in scaled units",
            "slope[t+1] = slope + damping * (slope[t] - slope) + Normal(0, sigma_slope)",
        ]
        return [
            f"{self.parsed.response.text} = {right}",
            "bc(x) = (x ** lambda - 1) / lambda, which is log(x) at lambda = 0",
            f"u[t] = v[t] * exp(({drivers}) / 2), from typical values"
            if drivers
            else "u[t] = v[t]",
            f"v[t] = {memory}Normal(0, sigma)",
            *(trend if self.trend else ()),
            *regression.shape_equations(self.terms(rows).X),
            "_scaled: with each bc() variable over its geometric mean, so beta is an elasticity",
        ]

    def method(self, rows: Rows, say: Say) -> str:
        errors = (
            f" Its errors were autoregressive at lag{'s' if len(self.ar) > 1 else ''} "
            f"{in_words(self.ar, 20)}."
            if self.ar
            else ""
        )
        spread = in_words(terms_in_words(self.variance_formula, say))
        return sentences(
            f"We modelled {say(rows.name)} by a Box-Cox regression (Box and Cox 1964).{errors}",
            "Its errors were noise about a damped trend." if self.trend else "",
            regressor_sentences(self.parsed, say),
            spread and f"The variance depended on {spread}.",
        )

    def remedy(self, rows: Rows, problem: Problem) -> str:
        if problem == "correlation" and not self.trend:
            wanted = [lag for lag in (1, 2, round(rows.calendar.season), 3) if lag not in self.ar]
            return f"Try ar={sorted({*self.ar, *wanted[:1]})}." if wanted else ""
        if problem == "spread" and not self.variance:
            return "Give `variance` a term that changes over the series, such as a ramp()."
        return ""


# The layered system: equations 1 and 2 of Aparicio Izquierdo et al. (2013).

Layer = InstanceOf[BoxCox] | Mapping[str, InstanceOf[BoxCox]] | None


@dataclass(frozen=True, repr=False)
class Drag(Composite):
    """Exposure, accidents and their severity, where victims = accidents x severity.

    Args:
        exposure: The equation of traffic, which the others use as a regressor; or several by name,
            as for light and heavy vehicles. It may be left out.
        accidents: A BoxCox equation, or several by name. In a study: [model.accidents], or
            [model.accidents.NAME] for each.
        severity: Victims per accident, likewise. Each goes with the accident equation of its name.
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [2020, 2021].
        accept: What may be found in the table and is to be taken as it is, such as ["no_zeros"].

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("uk_seatbelts")
        >>> model = brs.Drag(
        ...     accidents=brs.BoxCox("log(drivers) ~ law + harmonics(2)", "date", [1]),
        ...     severity=brs.BoxCox("log(drivers_killed / drivers) ~ law", "date"),
        ... )
        >>> list(model.fit(data, seed=1).parts)
        ['accidents', 'severity']
    """

    exposure: Layer = None
    accidents: Layer = None
    severity: Layer = None

    kind = "drag"
    title = "DRAG system"

    def validate(self) -> None:
        if not self.accidents:
            raise InputError("A Drag model needs `accidents`.")
        super().validate()
        layers = self.layers
        names = [outcome_name(part) for part in layers.values()]
        if len(set(names)) < len(names) or any(
            "/" in name or "." in name.partition(".")[2] for name in layers
        ):
            raise InputError("Equations need different outcomes, and names without '/' or '.'.")
        for name in self.exposure_names:
            if not any(name in part.inputs for part in layers.values()):
                raise InputError(f"No equation uses {name}. Add bc({name}) to one.")
            if any(name in part.inputs for part in list(layers.values())[: names.index(name)]):
                raise InputError(f"List the equation of {name} before those that use it.")
            for part in layers.values():
                self._refuse_hidden_exposure(name, part.parsed.terms)  # type: ignore[attr-defined]
        self.victims()

    def resolved(self, data: Table) -> Self:
        def explicit(name: str, layer: Any) -> Any:
            if not isinstance(layer, BoxCox):
                return layer and {key: explicit(f"{name}.{key}", x) for key, x in layer.items()}
            part: Any = self.parts[name].resolved(data)
            return replace(layer, formula=part.formula, trend=part.trend)

        names = ("exposure", "accidents", "severity")
        return replace(self, **{name: explicit(name, getattr(self, name)) for name in names})

    def _refuse_hidden_exposure(self, name: str, terms: tuple[Term, ...]) -> None:
        """Refuse an exposure that is not a term of its own.

        An effect can be followed through exposure only where that is a term of its own.
        """
        for first, *others in terms:
            inside = first.argument() if first.function in ("log", "bc") else first
            if any(name in f.variables for f in (first, *others)) and (
                others or inside.text != name
            ):
                raise InputError(
                    f"Effects cannot be traced through {name} inside "
                    f"{':'.join(f.text for f in (first, *others))}. Write bc({name}), whose units "
                    "do not matter, and give any other variable a term of its own."
                )

    @property
    def layers(self) -> dict[str, Model]:
        equations: dict[str, Model] = {}
        for name in ("exposure", "accidents", "severity"):
            layer = getattr(self, name) or {}
            equations |= (
                {f"{name}.{k}": v for k, v in layer.items()}
                if isinstance(layer, Mapping)
                else {name: layer}
            )
        return equations

    @property
    def exposure_names(self) -> list[str]:
        return [outcome_name(part) for name, part in self.layers.items() if _is_exposure(name)]

    def victims(self) -> dict[str, tuple[str, str]]:
        """Return each kind of victim, with its accident equation and its severity equation."""
        accidents = [name for name in self.layers if name.startswith("accidents")]
        pairs = {}
        for name in (name for name in self.layers if name.startswith("severity")):
            suffix = name.removeprefix("severity")
            partner = accidents[0] if len(accidents) == 1 else f"accidents{suffix}"
            if partner not in accidents:
                raise InputError(
                    f"It is not clear which accidents {name} multiplies. Give it the name of one "
                    f"of: {listing(a.partition('.')[2] for a in accidents)}."
                )
            pairs[f"victims{suffix}"] = (partner, name)
        return pairs

    def combine(self, outcomes: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        victims = {name: outcomes[a] * outcomes[s] for name, (a, s) in self.victims().items()}
        order = sorted(self.layers, key=_is_exposure)
        return victims | {outcome_name(self.layers[name]): outcomes[name] for name in order}

    def linkage(self, say: Callable[[str], str]) -> str:
        products = "".join(
            f", in which the product of {say(outcome_name(self.layers[a]))} and "
            f"{say(outcome_name(self.layers[s]))} gives {say(name)}"
            for name, (a, s) in self.victims().items()
        )
        return f"Together they form a DRAG system (Aparicio Izquierdo et al. 2013){products}."

    def equations(self, rows: Rows) -> list[str]:
        return [
            f"{name} = {outcome_name(self.layers[a])} * ({outcome_name(self.layers[s])})"
            for name, (a, s) in self.victims().items()
        ]

    def expectation(self, inference: Inference) -> SystemExpectation:
        accidents = next(name for name in self.layers if not _is_exposure(name))
        return SystemExpectation.product_of(
            inference, next(iter(self.victims().values()), (accidents,))
        )

    def effects(self, inference: Inference) -> list[Effect]:
        targets: dict[str, tuple[str, ...]] = dict(self.victims())
        if not targets and self.exposure:
            layers = {name: model for name, model in self.layers.items() if not _is_exposure(name)}
            targets = {f"{outcome_name(model)}, in all": (name,) for name, model in layers.items()}
        names = self.exposure_names
        return system_effects(inference, targets, "exposure" if names[1:] else "".join(names))

    def checks(self, inference: Inference, words: Words) -> Iterator[Check]:
        return transform_checks(inference, words)


def _is_exposure(layer: str) -> bool:
    return layer.partition(".")[0] == "exposure"
