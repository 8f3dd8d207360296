"""Numbers and lists in sentences. A number has the digits that its uncertainty warrants."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property

import numpy as np

INTERVALS = "In brackets are 95% intervals."
_EFFECTIVE_DRAWS = ContextVar("effective draws", default=math.inf)


type Compared = float | Sequence[float] | None
"""The figures that an estimate is set beside."""


def number(value: float, digits: int = 3) -> str:
    """Return a number with so many significant digits, and thousands separators.

    >>> number(12345.6), number(-0.23612), number(0.0000123), number(3.0)
    ('12,300', '-0.236', '1.23e-05', '3')
    """
    if value == 0 or not math.isfinite(value) or not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    decimals = digits - 1 - math.floor(math.log10(abs(value)))
    while decimals > 0 and math.isclose(value, round(value, decimals - 1), rel_tol=1e-12):
        decimals -= 1  # an exact figure, such as a count, has no need of closing zeros
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def cell(value: float) -> str:
    """Return a figure of a printed table.

    >>> cell(19134.56), cell(-0.236123)
    ('19134.6', '-0.2361')
    """
    return f"{value:.1f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def rounded(figures: Iterable[float], percent: bool = False, against: Compared = None) -> list[str]:
    """Return an estimate and its bounds, in steps of a fifth to a fiftieth of the interval.

    They get more digits where that keeps each on its own side of a figure that it is set
    `against`, and where rounding would otherwise make up a change from that figure.

    >>> rounded([-20.94, -28.29, -13.12]), rounded([2.1e7, 1.63e7, 3.02e7])
    (['-21', '-28', '-13'], ['21 million', '16 million', '30 million'])
    >>> rounded([941, 571, 1532]), rounded([941, 571, 1532], against=592)
    (['900', '600', '1,500'], ['940', '570', '1,530'])
    >>> rounded([961, 600, 1500], against=955)
    ['960', '600', '1,500']
    """
    middle, lower, upper = values = [float(value) for value in figures]
    width = upper - lower
    if not math.isfinite(width) or not lower <= middle <= upper or width == 0:
        return [number(value) for value in values]
    # A long tail must not round the estimate away, nor may a clear effect's bound become 0.
    size = min(width / 5, abs(middle) / 5) if lower * upper > 0 else width / 5
    decimals = -math.floor(math.log10(size or width))
    if percent:
        decimals = max(decimals, 0) if abs(middle) < 100 else decimals
    if all(value % 1 == 0 for value in values):
        decimals = min(decimals, 0)
    finest = 2 - math.floor(math.log10(abs(middle) or 1))  # three significant digits

    def is_fair(decimals: int, other: float) -> bool:
        error = abs(round(middle, decimals) - middle)
        keeps_sides = all(_decimals_beside(x, other, decimals) == decimals for x in values)
        return keeps_sides and (decimals >= finest or error <= abs(middle - other) / 4)

    others, tries = () if against is None else np.atleast_1d(against), range(decimals, decimals + 6)
    decimals = next((k for k in tries if all(is_fair(k, other) for other in others)), decimals)
    sizes = {" billion": 9, " million": 6}
    word = next((name for name, power in sizes.items() if abs(middle) >= 10**power), "")
    power, texts = sizes.get(word, 0), []
    for value in values:
        places = decimals + (
            value is middle and abs(round(value, decimals) - value) > abs(value) / 4
        )
        if value and not round(value, places):
            places = min(-math.floor(math.log10(abs(value))), places + 2)
        shown = round(value, places) / 10**power + 0.0
        texts.append(f"{shown:,.{max(places + power, 0)}f}{word}" if places < 7 else f"{shown:.3g}")
    return texts


def bounds(draws: np.ndarray) -> np.ndarray:
    """Return the median and the 95% interval, which for counts are counts."""
    counts = bool((np.asarray(draws) % 1 == 0).all())
    return np.quantile(draws, [0.5, 0.025, 0.975], method="inverted_cdf" if counts else "linear")


def estimate(
    draws: np.ndarray,
    unit: str = "",
    *,
    of: str = "",
    years: bool = False,
    against: Compared = None,
) -> str:
    """Return the median of some draws and their 95% interval, in words.

    >>> estimate(np.linspace(-29, -13, 1001), "%")
    '-21% (95% interval -29% to -13%)'
    >>> estimate(np.repeat([0.0, 2, 3], 10), of="deaths")
    '2 deaths (95% interval 0 to 3)'
    >>> estimate(np.linspace(1974.8, 1975.2, 11), years=True)
    '1975 (95% interval within that year)'
    """
    values = bounds(draws)
    texts = [f"{x:.0f}" for x in values] if years else rounded(values, unit == "%", against)
    middle, low, high = (text + unit for text in texts)
    if years and low == high:
        return f"{middle} (95% interval within that year)"
    return f"{middle}{' ' if of else ''}{of} (95% interval {low} to {high})"


@dataclass(frozen=True, eq=False)
class Change:
    """A rise or a fall, which is said with words and not with signs.

    >>> change = Change(np.linspace(-6.2, 1.2, 1001), "%")
    >>> change.noun, change.interval("fewer", "more")
    ('a fall of 2%', '(95% interval 6% fewer to 1% more)')
    """

    draws: np.ndarray
    unit: str = ""
    of_mean: bool = False
    """Whether its size is the mean's, as for parts that must add up, and not the median's."""

    @cached_property
    def _values(self) -> np.ndarray:
        median, lower, upper = bounds(self.draws)
        return np.array([self.draws.mean() if self.of_mean else median, lower, upper])

    @cached_property
    def _texts(self) -> list[str]:
        return [text.lstrip("-") + self.unit for text in rounded(self._values, self.unit == "%")]

    @property
    def falls(self) -> bool:
        return bool(self._values[0] < 0)

    @property
    def clear(self) -> bool:
        return bool(self._values[1] * self._values[2] > 0)

    @property
    def probability(self) -> float:
        """Return the probability of the likelier direction."""
        return float(((self.draws < 0) if self.falls else (self.draws > 0)).mean())

    @property
    def direction(self) -> str:
        return "fall" if self.falls else "rise"

    @property
    def size(self) -> str:
        return self._texts[0]

    @property
    def noun(self) -> str:
        return f"a {self.direction} of {self.size}"

    def interval(self, down: str = "", up: str = "") -> str:
        """Return the interval in words, with such as "fewer" and "more" if it has both signs."""
        _, low, high = self._texts
        if self._values[1] * self._values[2] >= 0:
            reach = f"{high} to {low}" if self.falls else f"{low} to {high}"
        elif down:
            reach = f"{low} {down} to {high} {up}"
        else:
            reach = f"from a fall of {low} to a rise of {high}"
        return f"(95% interval {reach})"


@contextmanager
def chances_from(effective_draws: float) -> Iterator[None]:
    """Tell `chance` meanwhile how many effective draws its probabilities were counted in."""
    token = _EFFECTIVE_DRAWS.set(effective_draws)
    try:
        yield
    finally:
        _EFFECTIVE_DRAWS.reset(token)


def chance(probability: float) -> str:
    """Return a probability from draws, which cannot show certainty.

    It is rounded to five points where its Monte Carlo error is over two.

    >>> chance(1.0), chance(0.456)
    ('over 99%', '46%')
    >>> with chances_from(500):
    ...     chance(0.456), chance(0.08)
    ('45%', '8%')
    """
    is_rough = probability * (1 - probability) > 0.02**2 * _EFFECTIVE_DRAWS.get()
    step = 5 if is_rough else 1
    if probability > 1 - step / 100:
        return f"over {100 - step}%"
    if probability < step / 100:
        return f"under {step}%"
    return f"{step * round(100 * probability / step)}%" if is_rough else f"{probability:.0%}"


def beside(value: float, limit: float, decimals: int) -> str:
    """Return a number with as many decimals as show which side of the limit it is on.

    >>> beside(0.0496, 0.05, 2), beside(0.31, 0.05, 2)
    ('0.0496', '0.31')
    """
    return f"{value:.{_decimals_beside(value, limit, decimals)}f}"


def _decimals_beside(value: float, limit: float, least: int) -> int:
    side, tries = np.sign(value - limit), range(least, least + 5)
    return next(
        (decimals for decimals in tries if np.sign(round(value, decimals) - limit) == side), least
    )


def p_value(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.1g}" if p < 0.01 else f"p = {beside(p, 0.05, 2)}"


def exactly(value: object) -> str:
    """Return a name, an id or a milepost, which may be a number.

    >>> exactly(287.56), exactly(1841.0), exactly(0.1 + 0.2), exactly(12345678901234567)
    ('287.56', '1841', '0.3', '12345678901234567')
    """
    if isinstance(value, float | np.floating):
        return np.format_float_positional(value, 15, fractional=False, trim="-")
    return str(value)


def in_words(items: Iterable[object], limit: int = 8, last: str = "and") -> str:
    """Join items as a sentence would.

    >>> in_words("abc"), in_words("abc", 2)
    ('a, b and c', 'a, b and 1 more')
    """
    texts = [str(item) for item in items]
    if len(texts) > limit:
        texts = [*texts[:limit], f"{len(texts) - limit} more"]
    if len(texts) < 2:
        return "".join(texts)
    comma = "," if any(f" {last} " in text for text in texts) else ""
    return f"{', '.join(texts[:-1])}{comma} {last} {texts[-1]}"


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def how_many(count: int, of: int) -> str:
    """Return words for so many out of a total.

    >>> how_many(0, 5), how_many(2, 5), how_many(5, 5), how_many(2, 2)
    ('none of the 5', '2 of the 5', 'all 5', 'both')
    """
    if count == of:
        return "both" if of == 2 else f"all {of}"
    return f"{count or 'none'} of the {of}"


def singular(noun: str) -> str:
    """Return the singular of an English noun.

    >>> [singular(noun) for noun in ("crashes", "countries", "miles", "bus")]
    ['crash', 'country', 'mile', 'bus']
    """
    return re.sub(r"(?<=sh|ch|ss)es$|(?<![sui])s$", "", re.sub(r"ies$", "y", noun))


def ordinal(place: int) -> str:
    """Return a place as an ordinal number.

    >>> [ordinal(place) for place in (1, 12, 23)]
    ['1st', '12th', '23rd']
    """
    ending = (
        "th" if place % 100 in (11, 12, 13) else {1: "st", 2: "nd", 3: "rd"}.get(place % 10, "th")
    )
    return f"{place}{ending}"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
