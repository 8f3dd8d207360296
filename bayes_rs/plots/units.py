"""Units as labels give them, and rates in the units that the field uses."""

import re
from typing import NamedTuple

_SIZES = {"hundred": 1e2, "thousand": 1e3, "million": 1e6, "billion": 1e9, "bn": 1e9}
_SIZE = re.compile(rf"(?i)(?:in )?(\d[\d,]*)? ?(?:({'|'.join(_SIZES)})s?\b)? ?(?:of )?(.*)")
# What a rate is of, by a word in its name: its usual size, and the words for that.
_USUAL = {
    r"\b(miles|vmt)\b": (1e8, "100 million"),
    r"\b(kms?|kilomet(re|er)s|vkt|vkm)\b": (1e9, "billion"),
    r"\b(population|people|inhabitants|residents|persons)\b": (1e6, "million"),
    r"\b(vehicles|cars)\b": (1e4, "10,000"),
}
_PLAIN = {1.0: "unit", 1e3: "1,000 units", 1e6: "million units", 1e9: "billion units"}


class Unit(NamedTuple):
    """'billion miles' is a size of 1e9 and the noun 'miles'."""

    size: float = 1.0
    noun: str = ""

    @classmethod
    def parse(cls, text: str) -> "Unit":
        """
        >>> Unit.parse("100 million miles"), Unit.parse("thousands")
        (Unit(size=100000000.0, noun='miles'), Unit(size=1000.0, noun=''))
        """
        found = _SIZE.fullmatch(text.strip())
        if not found or not (found[2] or re.fullmatch(r"1[0,]+", found[1] or "")):
            return cls(1.0, text.strip())
        size = float((found[1] or "1").replace(",", "")) * _SIZES.get((found[2] or "").lower(), 1)
        return cls(size, found[3])


def per_usual_amount(typical: float, name: str, unit: Unit) -> tuple[float, str]:
    """What to multiply a rate by so that it is easy to read, and what it is then per.

    A rate that would be absurd in the usual unit is of a column whose own unit is not known.

    >>> per_usual_amount(1.3e-5, "thousand miles", Unit(1e3, "miles"))
    (100000.0, '100 million miles')
    >>> per_usual_amount(13.0, "vehicle miles", Unit())
    (1.0, 'unit of vehicle miles')
    """
    noun = unit.noun or name
    for pattern, (size, words) in _USUAL.items():
        if re.search(pattern, noun, re.IGNORECASE) and 0.03 < typical * size / unit.size < 10_000:
            return size / unit.size, f"{words} {re.sub('^(the )?population$', 'people', noun)}"
    factor = next((size for size in _PLAIN if typical * size >= 1), 1e9)
    if unit == Unit():
        return factor, f"{_PLAIN[factor]} of {name}"
    return (
        factor,
        f"{factor * unit.size:,.0f} {noun}" if factor * unit.size > 1 else noun.removesuffix("s"),
    )
