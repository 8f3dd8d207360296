"""LatentRisk's arguments, and how it reads a table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from bayes_rs.core.model import Model
from bayes_rs.errors import InputError
from bayes_rs.formulas.formula import Formula, parse_formula
from bayes_rs.models.pandemic import Dip, PandemicOption
from bayes_rs.models.state_space.scales import Scales
from bayes_rs.models.state_space.waves import Waves
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import Kind

DEATHS, TRAFFIC = 0, 1
PARTS = ("exposure", "risk")


@dataclass(frozen=True, repr=False)
class Options(Model):
    fatalities: str
    exposure: str
    time: str
    on_exposure: tuple[str, ...] = ()
    on_risk: tuple[str, ...] = ()
    slope: Literal["damped", "stochastic"] = "damped"
    pandemic: PandemicOption = True

    term_lists = ("on_exposure", "on_risk")
    outcome_is_an_amount = chooses_its_season = True

    def validate(self) -> None:
        if self.fatalities == self.exposure:
            raise InputError("`fatalities` and `exposure` must be different columns.")
        for formula in map(self.terms, PARTS):
            formula.refuse_box_cox()
            if formula.offsets:
                raise InputError("LatentRisk has no offset(): exposure plays that part.")

    def terms(self, part: str) -> Formula:
        return parse_formula(" + ".join(["y ~ 1", *getattr(self, f"on_{part}")]))

    @property
    def formulas(self) -> list[Formula]:
        return [self.terms(part) for part in PARTS]

    @property
    def outcomes(self) -> list[str]:
        return [self.fatalities, self.exposure]

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys(name for part in PARTS for name in self.terms(part).variables))

    def usable_rows(self, given: Rows, wanted: np.ndarray) -> Rows:
        """Two rows a period, either of which may be a gap."""
        rows = replace(given, measures=tuple(self.outcomes))
        usable = rows.complete(self.inputs, wanted)
        deaths, traffic = (
            replace(usable, outcome=usable.positive(name), measure=usable.measure + code).complete(
                [name]
            )
            for code, name in enumerate(self.outcomes)
        )
        notes = tuple(dict.fromkeys(deaths.notes + traffic.notes))
        others = rows.take(~np.isin(rows.position, usable.position))
        others = replace(others, outcome=others.columns[self.fatalities])
        history = others.take(others.known) if others.known.any() else None
        both = replace(deaths.join(traffic), notes=notes, set_aside=history)
        return both.in_time_order()

    def other_kinds(self, table: pd.DataFrame) -> dict[str, Kind]:
        return {"risk": Kind("ratio", f"`{self.exposure}`")}

    def design_arrays(self, rows: Rows) -> dict[str, np.ndarray]:
        return {f"X_{part}": self.terms(part).regressors(rows).centred for part in PARTS}

    def scales(self, rows: Rows) -> dict[str, Scales]:
        deaths, traffic = (rows.take(rows.known & (rows.measure == m)) for m in (DEATHS, TRAFFIC))
        exposure = np.log(traffic.outcome)
        risk = np.log(deaths.outcome) - np.interp(deaths.time, traffic.time, exposure)
        return {"exposure": Scales.of(exposure, traffic), "risk": Scales.of(risk, deaths)}

    def waves(self, rows: Rows, part: str) -> Waves:
        if rows.calendar.season == 1:
            return Waves()
        return Waves.beside(self.terms(part).regressors(rows).fitted, rows)

    def dip(self, rows: Rows, part: str) -> Dip | None:
        return Dip.in_rows(self.pandemic, rows, self.terms(part), f"_{part}")

    @property
    def is_damped(self) -> bool:
        """If so, its priors are in natural units. Otherwise they are scaled to the data."""
        return self.slope == "damped"

    def diffuse_rows(self, rows: Rows) -> int:
        return 1 if self.is_damped else 2

    def dynamic_terms(self, rows: Rows) -> int:
        return 2

    @property
    def exposure_names(self) -> list[str]:
        return [self.exposure]
