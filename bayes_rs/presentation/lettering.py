"""Users' names as a plot can draw them: short enough, still distinct, and in a font at hand."""

import functools
import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import takewhile

import matplotlib as mpl
from matplotlib import font_manager

from bayes_rs.errors import DataWarning, warn
from bayes_rs.presentation.document import without_directions

_BOX = "\u25a1"


def shortened(names: Sequence[str], most: int) -> list[str]:
    """Cut long names in the middle, or where that would make two alike, around their difference.

    >>> shortened(["Northern district of Bolton", "Wigan"], 12)
    ['Northe…olton', 'Wigan']
    >>> shortened(["Strips at site 1 on both sides", "Strips at site 2 on both sides"], 16)
    ['Stri…site 1 on …', 'Stri…site 2 on …']
    """
    head, tail = most // 2, most - most // 2 - 1
    cut = {name: name if len(name) <= most else f"{name[:head]}…{name[-tail:]}" for name in names}
    alike = defaultdict(list)
    for name, short in cut.items():
        alike[short].append(name)
    for several in (several for several in alike.values() if len(several) > 1):
        head, width = most // 4, most - most // 4 - 2
        shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*several, strict=False))
        start = max(len(list(shared)) - width // 2, head)
        cut |= {name: f"{name[:head]}…{name[start : start + width]}…" for name in several}
    return [cut[name] for name in names]


def drawable(words: str) -> str:
    """Return the words, having added to the plot's fonts any that their letters need.

    A letter that no installed font has becomes a box, with one warning for all.
    """
    words = re.sub(r"[\x00-\x09\x0b-\x1f]", " ", without_directions(words))
    for letter in [letter for letter in dict.fromkeys(words) if not letter.isascii()]:
        families = tuple(mpl.rcParams["font.family"])
        if (family := _family_with(letter, families)) is None:
            words = words.replace(letter, _BOX)
            warn(
                "No installed font has the letters of some names, so plots show boxes for them. "
                "Install one, or give `labels` for those names.",
                DataWarning,
            )
        elif family not in families:
            mpl.rcParams["font.family"] = [*families, family]
    return words


@functools.cache
def _family_with(letter: str, in_use: tuple[str, ...]) -> str | None:
    """Return the first family of fonts that has the letter: one in use, or any installed."""
    files = {x: str(font_manager.findfont(font_manager.FontProperties(family=[x]))) for x in in_use}
    for font in font_manager.fontManager.ttflist:
        if font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name:
            files.setdefault(font.name, font.fname)
    return next((family for family, file in files.items() if ord(letter) in _letters(file)), None)


@functools.cache
def _letters(file: str) -> frozenset[int]:
    return frozenset(font_manager.get_font(file).get_charmap())
