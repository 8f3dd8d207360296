"""The sine and cosine waves that a seasonal pattern is a weighted sum of."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_rs.errors import InputError
from bayes_rs.formulas.formula import harmonics
from bayes_rs.formulas.priors import Prior, normal
from bayes_rs.tables.rows import Rows

# More would cost much, and a yearly pattern by week or by day is smooth.
_MOST_HARMONICS = 6
# In logs, the usual weight of a season's broadest waves. The k-th harmonic's is 1 / k of it.
_USUAL_WEIGHT = 0.08


@dataclass(frozen=True, eq=False)
class Cycle:
    """A basis for the patterns that sum to 0 over a week or a year."""

    length: float
    """In periods."""
    names: list[str]
    mixing: np.ndarray
    """The plain waves by those that are used."""

    @classmethod
    def beside(cls, X: np.ndarray, rows: Rows, length: float, prefix: str = "") -> Cycle:
        """Return the waves, less the patterns that the fitted rows' regressors X stand for.

        So a dummy for summer keeps its meaning, and C(month) leaves no wave at all.
        """
        time = rows.time[rows.known]
        waves = _plain_waves(time, length)
        mixing = np.eye(len(waves))
        if X.size and np.ptp(time) + 1 >= 2 * length:
            W = np.column_stack(list(waves.values()))
            W, X = W - W.mean(axis=0), X - X.mean(axis=0)
            weights = np.linalg.lstsq(W, X)[0]
            repeats = (X - W @ weights).std(axis=0) < 1e-8 * X.std(axis=0)
            mixing -= weights[:, repeats] @ np.linalg.lstsq(X[:, repeats], W)[0]
        used = abs(mixing).max(axis=0) > 1e-6
        return cls(length, [prefix + name for name in np.array([*waves])[used]], mixing[:, used])

    def at(self, time: np.ndarray) -> np.ndarray:
        return np.column_stack(list(_plain_waves(time, self.length).values())) @ self.mixing


def _plain_waves(time: np.ndarray, length: float) -> dict[str, np.ndarray]:
    return harmonics(time, length, min(int(length // 2), _MOST_HARMONICS))


@dataclass(frozen=True, eq=False)
class Waves:
    cycles: tuple[Cycle, ...] = ()
    """The calendar's season; and for daily data, whose season is the week, the year too."""

    @classmethod
    def beside(cls, X: np.ndarray, rows: Rows) -> Waves:
        axis = rows.calendar
        if axis.season == 1:
            raise InputError(
                "A seasonal needs quarterly, monthly, weekly or daily data, and these have one row "
                "a year. Leave `seasonal` out, or give dates in the time column."
            )
        cycles = [Cycle.beside(X, rows, axis.season)]
        spans_a_year = np.ptp(rows.time[rows.known]) + 2 >= axis.per_year
        if axis.season != axis.per_year and spans_a_year and not rows.earlier_rules:
            cycles.append(Cycle.beside(X, rows, axis.per_year, "year_"))
        return cls(tuple(cycles))

    @property
    def names(self) -> list[str]:
        return [name for cycle in self.cycles for name in cycle.names]

    @property
    def shares(self) -> np.ndarray:
        """Seasons vary most in their broad shape: the k-th harmonic has 1 / k of the first's sd."""
        return np.array([1 / int(name[-1]) for name in self.names])

    def at(self, time: np.ndarray) -> np.ndarray:
        """Return the waves as periods by waves."""
        return np.hstack([np.empty((len(time), 0)), *(cycle.at(time) for cycle in self.cycles)])

    def priors(self, spread: float | None) -> dict[str, Prior]:
        """Return priors in logs; or with a `spread`, priors that are scaled to the data.

        The tails are heavy, since motorcyclists' season is ten times the usual one.
        """
        if spread is not None:
            return dict.fromkeys(self.names, normal(0, spread))
        scales = zip(self.names, _USUAL_WEIGHT * self.shares, strict=True)
        return {name: Prior("StudentT", nu=3, mu=0, sigma=scale) for name, scale in scales}

    def through_one_season(self, rows: Rows) -> dict[str, np.ndarray]:
        """Return the first cycle's waves in each period, by name: "Jan", "Mon", or its number."""
        axis = rows.calendar
        start = axis.locate(str(int(axis.text(rows.time.max())[:4])))
        times = start + np.arange(round(axis.season))
        waves = self.at(times)
        waves[:, len(self.cycles[0].names) :] = 0
        names = times - start + 1
        if pattern := {"month": "%b", "day": "%a"}.get(axis.unit):
            names = pd.DatetimeIndex(axis.labels(times)).strftime(pattern)
        return dict(zip(map(str, names), waves, strict=True))
