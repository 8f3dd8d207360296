"""Follow each regressor through a DRAG system, directly and by way of exposure."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from bayes_rs.core.abilities import effects_of
from bayes_rs.core.findings import Effect
from bayes_rs.core.inference import Inference
from bayes_rs.models.drag.expectation import System
from bayes_rs.models.effects import Measured, distinct, measured


def system_effects(
    inference: Inference, targets: Mapping[str, Sequence[str]], exposure: str
) -> list[Effect]:
    """The effects on each target, a product of some equations; then each equation's own."""
    found = []
    for outcome, parts in targets.items():
        for own in measured(System.of(inference, parts, outcome)):
            found += [replace(effect, outcome=outcome) for effect in _on_target(own, exposure)]
    for part in inference.parts.values():
        # A term that is alone in holding its variable goes by the variable's name.
        effects = effects_of(part)
        rises = {e.term: e.cause.name for e in effects if e.cause and e.cause.kind == "rise"}
        names = [rises.get(term, term) for term in dict.fromkeys(e.term for e in effects)]
        for effect in effects:
            name = rises.get(effect.term, effect.term)
            term = name if names.count(name) == 1 else effect.term
            subject = "" if targets else effect.subject
            found.append(replace(effect, term=term, outcome=part.rows.name, subject=subject))
    return distinct(found)


def _on_target(own: Measured, exposure: str) -> Iterator[Effect]:
    system, name = own.expectation, own.quantity.column.variable
    name = own.quantity.term if own.quantity.whole else name
    for effect in own.effects():
        if effect.measure == "percent_if_present":
            yield replace(effect, term=f"{name} > 0", measure="percent_change")
        elif effect.measure == "percent_change" and exposure and system.touches_a_link(own.off):
            direct = replace(own, expectation=replace(system, linked=False))
            alone = direct.sized(*own.standard_change(), "direct")
            through = 100 * ((100 + effect.draws) / (100 + alone.draws) - 1)
            yield replace(effect, term=name, through=exposure, indirect=through)
            yield replace(alone, term=name)
            yield replace(alone, term=name, measure="percent_through_exposure", draws=through)
        else:
            yield replace(effect, term=name if effect.term == own.quantity.term else effect.term)
