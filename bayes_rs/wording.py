"""Numbers in sentences, rounded as far as their uncertainty warrants."""

import math

import numpy as np


def number(value: float, digits: int = 3) -> str:
    """
    >>> number(12345.6), number(-0.23612), number(0.0000123), number(3.0)
    ('12,300', '-0.236', '1.23e-05', '3')
    """
    if value == 0 or not math.isfinite(value) or not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{digits}g}"
    decimals = digits - 1 - math.floor(math.log10(abs(value)))
    while decimals > 0 and math.isclose(value, round(value, decimals - 1), rel_tol=1e-12):
        decimals -= 1  # an exact figure, such as a count, has no need of closing zeros
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def estimate(draws: np.ndarray, unit: str = "", *, years: bool = False) -> str:
    """The median and the 95% interval, to two digits of the interval's width.

    >>> estimate(np.linspace(-29, -13, 1001), "%")
    '-21.0% (95% interval -28.6% to -13.4%)'
    >>> estimate(np.repeat([0.0, 1, 3], 10))
    '1 (95% interval 0 to 3)'
    """
    counts = bool((np.asarray(draws) % 1 == 0).all())
    values = np.quantile(draws, [0.5, 0.025, 0.975], method="inverted_cdf" if counts else "linear")
    width = float(values[2] - values[1]) or abs(float(values[0])) or 1.0
    # A long upper tail must not round the median away.
    size = min(width, 3 * abs(float(values[0]))) if values[1] > 0 else width
    decimals = 1 - math.floor(math.log10(size / 2))
    decimals = min(decimals, 0) if counts else decimals
    if years:
        middle, low, high = (f"{value:.0f}" for value in values)
    else:
        rounded = (round(float(value), decimals) + 0.0 for value in values)
        middle, low, high = (f"{value:,.{max(decimals, 0)}f}{unit}" for value in rounded)
    return f"{middle} (95% interval {low} to {high})"


def rate_unit(typical: float, outcome: str, per: str | None, each: str) -> tuple[float, str]:
    """What to multiply rates by so that they are easy to read, and what they then are.

    `each` is the data's period, since a month's deaths per person are a twelfth of a year's.

    >>> rate_unit(5.1e-5, "deaths", "population", "quarter")
    (1000000.0, 'deaths per million population, in a quarter')
    """
    if per is None:
        return 1.0, outcome
    sizes = {1.0: "unit of", 1e3: "thousand", 1e6: "million", 1e9: "billion"}
    factor = next((size for size in sizes if typical * size >= 1), 1e9)
    span = "" if each == "year" else f", in a {each}"
    return factor, f"{outcome} per {sizes[factor]} {per}{span}"


def chance(probability: float) -> str:
    """A probability from a few thousand draws, which cannot show certainty.

    >>> chance(1.0), chance(0.456)
    ('over 99%', '46%')
    """
    if probability > 0.99:
        return "over 99%"
    return "under 1%" if probability < 0.01 else f"{probability:.0%}"
