"""Figures of a column, in its own unit."""

import re

import numpy as np

from bayes_rs.plots.labels import Labels
from bayes_rs.wording import estimate, number


def amount(draws: np.ndarray, key: str, labels: Labels, against: float | None = None) -> str:
    """An estimate, which rounding leaves on its own side of the figure `against`."""
    unit = labels.unit(key)
    noun = "" if re.match(r"in \d|an? |per ", unit.noun) else unit.noun
    return estimate(
        unit.size * np.ravel(draws),
        "%" if noun == "%" else "",
        of=noun.strip("%"),
        against=against and unit.size * against,
    )


def figure(value: float, key: str, labels: Labels) -> str:
    """One that was observed.

    >>> [figure(value, "cars", Labels()) for value in (12_345, 7_517_000, 0.1234)]
    ['12,345', '7.52 million', '0.123']
    """
    value = labels.unit(key).size * value
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if abs(value) >= size:
            return f"{number(value / size)} {word}"
    return f"{value:,.0f}" if value % 1 == 0 or abs(value) >= 1000 else number(value)
