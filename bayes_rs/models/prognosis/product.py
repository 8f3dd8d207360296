"""Deaths as traffic times risk, each forecast by its own model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pydantic import InstanceOf

from bayes_rs.core.composite import Composite
from bayes_rs.core.inference import Inference
from bayes_rs.core.model import Model
from bayes_rs.errors import InputError
from bayes_rs.models.chain import Chain
from bayes_rs.models.prognosis.growth import Growth
from bayes_rs.models.prognosis.risk_decay import RiskDecay
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.totals import Kind


@dataclass(frozen=True, repr=False)
class Prognosis(Composite):
    """Feeds each draw of the growth of traffic into a draw of the decay of risk.

    Args:
        growth: A Growth model; in a study, the table [model.growth].
        risk: A RiskDecay model of the same volume; in a study, the table [model.risk].
        priors: Priors in place of the defaults, by the names that `describe` shows, as in {"sigma":
            "HalfNormal(0.1)"}.
        exclude: Periods to treat as gaps, such as [2020, 2021].
        accept: What may be found in the table and is to be taken as it is, such as ["no_zeros"].

    Examples:
        >>> import bayes_rs as brs
        >>> data = brs.load_dataset("poland_simulated")
        >>> model = brs.Prognosis(
        ...     brs.Growth("cars", "year"), brs.RiskDecay("fatalities", "cars", "year")
        ... )
        >>> forecast = model.fit(data, seed=1).forecast(30)
        >>> forecast.outcomes
        ['fatalities', 'cars', 'risk']
    """

    growth: InstanceOf[Growth]
    risk: InstanceOf[RiskDecay]

    kind = "prognosis"
    title = "Long-range prognosis"

    def validate(self) -> None:
        super().validate()
        if self.growth.volume != self.risk.volume:
            raise InputError(
                f"The growth model is of {self.growth.volume!r} and the risk model uses "
                f"{self.risk.volume!r}. They must name the same column."
            )

    @property
    def layers(self) -> dict[str, Model]:
        return {"growth": self.growth, "risk": self.risk}

    @property
    def exposure_names(self) -> list[str]:
        return [self.growth.volume]

    def combine(self, outcomes: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        deaths, volume = outcomes["risk"], outcomes["growth"]
        return {self.risk.fatalities: deaths, self.growth.volume: volume, "risk": deaths / volume}

    def other_kinds(self, table: pd.DataFrame) -> dict[str, Kind]:
        return self.risk.other_kinds(table)

    def expectation(self, inference: Inference) -> Chain:
        return Chain.of(inference, ["risk"])

    def linkage(self, say: Callable[[str], str]) -> str:
        return f"Each simulated future of {say(self.growth.volume)} was fed into the model of risk."

    def equations(self, rows: Rows) -> list[str]:
        return [
            f"In a forecast, the risk equation takes {self.growth.volume} from the growth equation."
        ]
