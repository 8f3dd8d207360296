"""The sizes that default priors follow: those of the observed series, or natural ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_rs.errors import InputError
from bayes_rs.formulas.priors import POSITIVE, UNIT, Parameter, Prior, half_normal
from bayes_rs.models.regression import BREADTH
from bayes_rs.tables.rows import Rows

# In logs. The mean of log(count + 0.5) can be this far above the log of a very small mean.
_WIDE_LEVEL = 2.0


@dataclass(frozen=True, eq=False)
class Scales:
    centres: np.ndarray
    """Each group's mean."""
    spread: float
    """The sd about those means."""
    change: float
    """The root mean square of the change from one period to the next."""
    middles: np.ndarray
    """Each group's mean period."""
    level: float
    """The sd of a wide prior for the first level."""
    slope: float
    """The same for the first slope."""

    @classmethod
    def of(cls, response: np.ndarray, rows: Rows, natural: bool = False) -> Scales:
        """Measure the response in the observed rows. `natural` is for priors in % a year."""
        follows = rows.steps > 0
        if follows.sum() < 3:
            raise InputError(
                "Too few rows: a series needs several periods, in some group at least."
            )
        centres, middles = rows.group_means(response), rows.group_means(rows.time)
        spread = float((response - centres[rows.group]).std())
        if spread == 0:
            raise InputError(f"{rows.name} is constant over time, so there is nothing to model.")
        changes = np.diff(response, prepend=0)[follows] ** 2 / rows.steps[follows]
        slope = BREADTH * spread / float((rows.time - middles[rows.group]).std())
        # In a panel a level is measured from the shared path, which may wander far.
        level = (6 if rows.groups else 3) * spread
        if natural:
            level, slope = max(level, _WIDE_LEVEL), 0.05 / rows.calendar.per_year
        return cls(centres, spread, float(np.sqrt(changes.mean())), middles, level, slope)


def scaled_sd(name: str, scale: float, may_vanish: bool = True) -> Parameter:
    """Return an sd whose prior is scaled to the data."""
    return Parameter(name, half_normal(scale), POSITIVE, start=scale / 5, may_vanish=may_vanish)


def about(median: float, log_sd: float = 0.6) -> Prior:
    """Return a prior for an sd that is seldom under a third, or over three times, the median."""
    return Prior("LogNormal", mu=round(np.log(median), 2), sigma=log_sd)


def level_prior(yearly: float, per_year: float) -> Prior:
    """Return the prior of the sd of a level that moves by about so much a year.

    Annual totals smooth a level's path, so shorter periods show it to move more.
    """
    return about(yearly / per_year**0.5 * (1 if per_year == 1 else 1.5))


def slope_prior(yearly: float, per_year: float) -> Prior:
    """Return the prior of the sd of a slope whose yearly rate moves by about so much a year."""
    return about(yearly / per_year**1.5, 0.75)


def damping_parameter(per_year: float) -> Parameter:
    """Return a damping that leaves about 0.7 of a swing in the slope after a year."""
    return Parameter("damping", Prior("Beta", alpha=8 * per_year - 1, beta=3), UNIT)
