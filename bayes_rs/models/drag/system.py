"""The layered system: equations 1 and 2 of Aparicio et al."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from pydantic import InstanceOf

from bayes_rs.core.composite import Composite
from bayes_rs.core.effect import Effect
from bayes_rs.core.fit import Fit
from bayes_rs.core.model import Model
from bayes_rs.core.wilkinson import Term
from bayes_rs.errors import InputError, listing
from bayes_rs.models.drag.equation import BoxCox
from bayes_rs.tables.rows import Rows

Layer = InstanceOf[BoxCox] | Mapping[str, InstanceOf[BoxCox]] | None


@dataclass(frozen=True, repr=False)
class Drag(Composite):
    """Exposure, accidents and their severity, where victims = accidents x severity.

    Args:
        exposure: The equation of traffic, which the others use as a regressor. It may be left out.
        accidents: A BoxCox equation, or several by name. In a study: [model.accidents], or
            [model.accidents.NAME] for each.
        severity: Victims per accident, likewise. Each goes with the accident equation of its name.
    """

    exposure: InstanceOf[BoxCox] | None = None
    accidents: Layer = None
    severity: Layer = None

    kind = "drag"
    title = "DRAG system"

    def validate(self) -> None:
        if not self.accidents:
            raise InputError("A Drag model needs `accidents`.")
        super().validate()
        layers = self.layers
        names = [part.outcome_name for part in layers.values()]
        if len(set(names)) < len(names) or any(
            "/" in name or "." in name.partition(".")[2] for name in layers
        ):
            raise InputError("Equations need different outcomes, and names without '/' or '.'.")
        if self.exposure and not any(self.exposure_name in part.inputs for part in layers.values()):
            raise InputError(
                f"No equation uses {self.exposure_name}. Add bc({self.exposure_name}) to one."
            )
        for part in layers.values():
            self._refuse_hidden_exposure(part.parsed.terms)  # type: ignore[attr-defined]
        self._victims()

    def _refuse_hidden_exposure(self, terms: tuple[Term, ...]) -> None:
        """An effect can be followed through exposure only where that is a term of its own."""
        name = self.exposure_name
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
    def exposure_name(self) -> str | None:
        return self.exposure.outcome_name if self.exposure else None

    def _victims(self) -> dict[str, tuple[str, str]]:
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
        victims = {name: outcomes[a] * outcomes[s] for name, (a, s) in self._victims().items()}
        order = sorted(self.layers, key=lambda name: name == "exposure")
        return victims | {self.layers[name].outcome_name: outcomes[name] for name in order}

    def equations(self, rows: Rows) -> list[str]:
        return [
            f"{name} = {self.layers[a].outcome_name} * ({self.layers[s].outcome_name})"
            for name, (a, s) in self._victims().items()
        ]

    def effects(self, fit: Fit) -> list[Effect]:
        """Each equation's own effects; and on victims, the parts direct and through exposure."""
        responses = {name: part.model.response_of(part) for name, part in fit.parts.items()}  # type: ignore[attr-defined]
        factors = {name: response.factors() for name, response in responses.items()}
        targets: dict[str, tuple[str, ...]] = dict(self._victims())
        if not targets and self.exposure:
            targets = {
                f"{m.outcome_name}, in all": (n,) for n, m in self.layers.items() if n != "exposure"
            }
        found, none = [], ("", np.ones(np.prod(fit.shape)))
        for outcome, names in targets.items():
            for term in dict.fromkeys(t for n in (*names, "exposure") for t in factors.get(n, ())):
                causes = {
                    factors[n][term][0] for n in (*names, "exposure") if term in factors.get(n, ())
                }
                if len(causes) > 1:  # 10% more in one equation and a unit more in another
                    continue
                direct = np.prod([factors[n].get(term, none)[1] for n in names], axis=0)
                traffic = factors.get("exposure", {}).get(term, none)[1]
                layers = [responses[n] for n in names]
                through = np.prod(
                    [r.to_rise(r.holding(self.exposure_name), traffic) for r in layers], axis=0
                )
                sentence = f"{causes.pop()} goes with a change in {outcome} of {{}}."
                parts = {"percent_change": direct * through}
                if term in factors.get("exposure", ()):
                    parts |= {"percent_direct": direct, "percent_through_exposure": through}
                    share = 100 * (np.median(through) - 1)
                    amount = f"About {share:+.1f}%" if abs(share) >= 0.05 else "Almost none of it"
                    sentence += f" {amount} comes through {self.exposure_name}."
                found += [
                    Effect(
                        term,
                        measure,
                        100 * (value - 1),
                        sentence * (measure == "percent_change"),
                        "%",
                        outcome=outcome,
                    )
                    for measure, value in parts.items()
                ]
        for name, part in fit.parts.items():
            variables = {
                column.label: column.variable
                for column in responses[name].terms.X.columns
                if len(responses[name].holding(column.variable)) == 1
            }
            found += [
                replace(
                    e,
                    term=variables.get(e.term, e.term),
                    outcome=part.rows.name,
                    sentence="" if targets else e.sentence,
                )
                for e in part.effects
            ]
        return found
