"""The pandemic as a passing dip of unknown size, which bends no trend and inflates no sd.

Each month of it departs from the trend by

    weight * (pandemic_dip + Normal(0, sigma_pandemic)),

where the weight is greater in the first lockdowns. A quarter or a year has the mean of its months.
A small part, `pandemic_lasting`, may stay on, or a law of 2022 would be credited with it.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_rs.deferred import Tensor, pm
from bayes_rs.engine import graph
from bayes_rs.errors import InputError
from bayes_rs.formulas.formula import Formula
from bayes_rs.formulas.priors import POSITIVE, Parameter, Prior, half_normal
from bayes_rs.tables.axis import TimeAxis
from bayes_rs.tables.rows import Rows

type PandemicOption = bool | tuple[int | str, int | str]

# The weights average 1 over 2020, so `pandemic_dip` is about that year's change, in logs.
_LOCKDOWN_MONTHS, _LOCKDOWN_WEIGHT, _LATER_WEIGHT = 3, 2.7, 0.55
USUAL_DIP, _DIP_SD, _MONTHLY_SD, _LASTING_SD = -0.1, 0.1, 0.25, 0.03
# How well the trend is known within the dip, in logs. It only shapes the sampler's coordinates.
# A panel's shared path is sampled as what the dip leaves, and so is free to follow any of it.
_TREND_SD, _SHARED_PATH_SD = 0.05, 0.5
_NAMED_FOR_IT = re.compile("covid|corona|pandemi|lockdown", re.IGNORECASE)


def _span(option: PandemicOption, axis: TimeAxis) -> tuple[float, float]:
    """Return when the pandemic begins and ends, in fractional years."""
    if isinstance(option, bool):
        return 2020 + 2 / 12, 2022.0
    first, last = axis.locate(option[0]), axis.locate(option[1], end=True)
    if last < first:
        raise InputError(f"`pandemic` ends before it begins: {option!r}.")
    start, end = axis.calendar_years(np.array([first, last + 1]))
    return float(start), float(end)


def in_pandemic(option: PandemicOption, axis: TimeAxis, times: np.ndarray) -> np.ndarray:
    """Return whether each period has any of it."""
    (start, end), begins = _span(option, axis), axis.calendar_years(times)
    return (begins + 1 / axis.per_year > start + 1e-6) & (begins < end - 1e-6)


@dataclass(frozen=True, eq=False)
class Dip:
    """The pandemic's dip, in spells: its months, or the rows' periods if those are longer."""

    spell: np.ndarray
    """Each row's spell, counted from 1. It is 0 outside the pandemic."""
    weights: np.ndarray
    """By spell: how much of `pandemic_dip` it has."""
    noise_weights: np.ndarray
    """By spell: its sd, as a multiple of `sigma_pandemic`."""
    has_begun: np.ndarray
    """Whether each row is in it or after it."""
    suffix: str = ""
    """The end of its parameters' names, in a model that has several dips."""

    @classmethod
    def in_rows(
        cls, option: PandemicOption, rows: Rows, formula: Formula, suffix: str = ""
    ) -> Dip | None:
        """Return None if no fitted row is in it, or if the formula's terms stand for all that are.

        So a forecast from before the pandemic does not foresee it.
        """
        if not option:
            return None
        axis = rows.calendar
        start, end = _span(option, axis)
        months = np.arange(max(round(12 * (end - start)), 1))
        by_month = np.where(months < _LOCKDOWN_MONTHS, _LOCKDOWN_WEIGHT, _LATER_WEIGHT)
        middles = axis.calendar_years(rows.time) + 0.5 / axis.per_year
        length = round(12 / min(axis.per_year, 12))  # of a spell, in months
        # Spells follow the periods, so the first may begin some months before the pandemic.
        early = round(12 * (start - axis.calendar_years(rows.time[:1])[0])) % length
        spell = np.floor((12 * (middles - start) + early) / length).astype(int) + 1
        of_month = (months + early) // length + 1
        has_begun = spell > 0
        spell[(spell < 0) | (spell > of_month[-1])] = 0
        if spell[rows.known].any():
            spell[np.isin(rows.time, _periods_with_a_term(option, formula, rows, start))] = 0
        if not spell[rows.known].any():
            return None
        weights, squares = (np.bincount(of_month, x) for x in (by_month, by_month**2))
        return cls(spell, weights / length, np.sqrt(squares) / length, has_begun, suffix)

    def parameters(self, usual: float = USUAL_DIP) -> list[Parameter]:
        """Return the dip's parameters with their default priors.

        Heavy tails leave room for the road users whose travel all but stopped.
        """
        depth = Prior("StudentT", nu=4, mu=usual, sigma=_DIP_SD)
        sigma = half_normal(_MONTHLY_SD)
        return [
            Parameter(f"pandemic_dip{self.suffix}", depth),
            Parameter(f"pandemic_lasting{self.suffix}", Prior("StudentT", nu=2, sigma=_LASTING_SD)),
            Parameter(f"sigma_pandemic{self.suffix}", sigma, POSITIVE, may_vanish=True),
        ]

    @property
    def variable(self) -> str:
        """Return the name of the draws of each spell's departure."""
        return f"pandemic{self.suffix}"

    def add_to_graph(
        self, value: Mapping[str, Tensor], precision: np.ndarray, has_shared_path: bool = False
    ) -> Tensor:
        """Return each row's departure. `precision` is roughly that of each row's observation."""
        seen = np.bincount(self.spell, precision, len(self.weights))[1:]
        pm.modelcontext(None).add_coord("spell", length=len(seen))
        names = ("pandemic_dip", "pandemic_lasting", "sigma_pandemic")
        depth, lasting, sigma = (value[name + self.suffix] for name in names)
        mean, sd = depth * self.weights[1:], sigma * self.noise_weights[1:]
        seen = seen / (1 + seen * (_SHARED_PATH_SD if has_shared_path else _TREND_SD) ** 2)
        by_spell = graph.pooled(self.variable, mean, sd, -lasting, seen, "spell")
        by_spell = pm.Deterministic(self.variable, by_spell, dims="spell")
        passing = graph.by_row(by_spell, np.maximum(self.spell - 1, 0)) * (1.0 * (self.spell > 0))
        return passing + lasting * (1.0 * self.has_begun)

    def drawn(self, draws: dict[str, np.ndarray]) -> np.ndarray:
        """Return the departures as draws by rows."""
        passing = np.pad(draws[self.variable], ((0, 0), (1, 0)))[:, self.spell]
        return passing + draws[f"pandemic_lasting{self.suffix}"][:, None] * self.has_begun

    @property
    def prior_variance(self) -> np.ndarray:
        """Return each row's mean square departure under the default priors."""
        depth = USUAL_DIP**2 + _DIP_SD**2
        return (depth * self.weights**2 + (_MONTHLY_SD * self.noise_weights) ** 2)[self.spell]

    def equation(self, rows: Rows) -> str:
        times = rows.time[(self.spell > 0) & rows.known]
        first, last = rows.calendar.text(times.min()), rows.calendar.text(times.max())
        return (
            f"{self.variable}[t] = weight * (pandemic_dip{self.suffix} + Normal(0, "
            f"sigma_pandemic{self.suffix})) in each month of the pandemic (here {first} to "
            f"{last}), where the weight is {_LOCKDOWN_WEIGHT} for {_LOCKDOWN_MONTHS} months and "
            f"then {_LATER_WEIGHT}; plus pandemic_lasting{self.suffix} from its start on"
        )


def _periods_with_a_term(
    option: PandemicOption, formula: Formula, rows: Rows, start: float
) -> list[int]:
    """Return the periods of the dummies that begin with the pandemic and pass, as pulse(2020) does.

    The user wants their effects, of which a dip in the same periods would take a part.
    """
    X, time, periods = formula.regressors(rows), rows.time[rows.known], list[int]()
    for column, kind, values in zip(X.columns, X.kinds, X.fitted.T, strict=True):
        least = pd.Series(values).groupby(time).min()
        on = least.index[least > 0].to_numpy()
        if kind not in ("indicator", "phased") or not len(on):
            continue
        begins, ends = rows.calendar.calendar_years(on[[0, -1]])
        if abs(begins - start) > 0.2 or ends > start + 3:
            continue
        if column.function in ("pulse", "window") or on[-1] < time.max():
            periods += on.tolist()
        elif option is True and _NAMED_FOR_IT.search(column.label):
            raise InputError(
                f"{column.label} begins with the pandemic, and has not ended when the data do. If "
                "it stands for the pandemic, give the model pandemic=False. If it is a lasting "
                "measure, give pandemic=('2020-03', '2021-12')."
            )
    return periods
