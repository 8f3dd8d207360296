"""The layered system: equations 1 and 2 of Aparicio Izquierdo et al. (2013)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from pydantic import InstanceOf

from bayes_rs.core.composite import Composite, outcome_name
from bayes_rs.core.findings import Effect
from bayes_rs.core.inference import Inference
from bayes_rs.core.model import Model
from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.wilkinson import Term
from bayes_rs.models.drag.expectation import System
from bayes_rs.models.drag.findings import checks
from bayes_rs.models.drag.model import BoxCox
from bayes_rs.models.drag.tracing import system_effects
from bayes_rs.tables.columns import Table
from bayes_rs.tables.rows import Rows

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
        """An effect can be followed through exposure only where that is a term of its own."""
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
        found: dict[str, Model] = {}
        for name in ("exposure", "accidents", "severity"):
            layer = getattr(self, name) or {}
            found |= (
                {f"{name}.{k}": v for k, v in layer.items()}
                if isinstance(layer, Mapping)
                else {name: layer}
            )
        return found

    @property
    def exposure_names(self) -> list[str]:
        return [outcome_name(part) for name, part in self.layers.items() if _is_exposure(name)]

    def victims(self) -> dict[str, tuple[str, str]]:
        """Each kind of victim, with its accident equation and its severity equation."""
        accidents = [name for name in self.layers if name.startswith("accidents")]
        found = {}
        for name in (name for name in self.layers if name.startswith("severity")):
            suffix = name.removeprefix("severity")
            partner = accidents[0] if len(accidents) == 1 else f"accidents{suffix}"
            if partner not in accidents:
                raise InputError(
                    f"It is not clear which accidents {name} multiplies. Give it the name of one "
                    f"of: {listing(a.partition('.')[2] for a in accidents)}."
                )
            found[f"victims{suffix}"] = (partner, name)
        return found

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

    def expectation(self, inference: Inference) -> System:
        accidents = next(name for name in self.layers if not _is_exposure(name))
        return System.of(inference, next(iter(self.victims().values()), (accidents,)))

    def effects(self, inference: Inference) -> list[Effect]:
        targets: dict[str, tuple[str, ...]] = dict(self.victims())
        if not targets and self.exposure:
            layers = {name: model for name, model in self.layers.items() if not _is_exposure(name)}
            targets = {f"{outcome_name(model)}, in all": (name,) for name, model in layers.items()}
        names = self.exposure_names
        return system_effects(inference, targets, "exposure" if names[1:] else "".join(names))

    checks = checks


def _is_exposure(layer: str) -> bool:
    return layer.partition(".")[0] == "exposure"
