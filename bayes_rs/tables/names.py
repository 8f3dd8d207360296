"""Match the names that a user types to those in the data, without merging two different things."""

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence

from bayes_rs.errors import InputError, listing, suggest

# What may differ between two spellings of one name. Any other sign, such as % or <, has a meaning.
_SEPARATORS = frozenset("_-\u2013\u2014.,/\\()[]{}:;'\u2019\"`*?!")


def _plain(name: object) -> str:
    letters = unicodedata.normalize("NFKD", str(name).casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def folded(name: str) -> str:
    """Return what is the same in a name however its letters are cased, or its accents stored."""
    lower = unicodedata.normalize("NFC", name).casefold()
    return lower.replace("i\u0307", "i").replace("\u0131", "i")  # Turkish has two letters i


def slug(name: object) -> str:
    """Return a name without its letter case, accents, spaces and punctuation.

    >>> slug(" Véhicules (km) ")
    'vehicules_km'
    """
    return re.sub(r"[\W_]+", "_", _plain(name)).strip("_")


def signs(name: object) -> str:
    """Return the signs in a name that change what it means.

    >>> signs("age < 25 (%)"), signs("change_-1")
    ('<%', '-')
    """
    text = _plain(name)
    minus = {match.start() for match in re.finditer(r"(?<![^\W_])-(?=\d)", text)}
    return "".join(
        sign
        for i, sign in enumerate(text)
        if i in minus or not (sign.isalnum() or sign.isspace() or sign in _SEPARATORS)
    )


def same_name(typed: object, name: object) -> bool:
    """Return whether two names differ only in case, accents and separators.

    >>> same_name("age_15_24", "Age 15-24"), same_name("1.1", "1-1"), same_name("x<3", "x>3")
    (True, False, False)
    """
    marks = [re.findall(r"(?<=\d)[-.,/:](?=\d)", str(text)) for text in (typed, name)]
    numbers_agree = marks[0] == marks[1] or not all(marks)
    return slug(typed) == slug(name) and signs(typed) == signs(name) and numbers_agree


def same_but_for_signs(typed: object, name: object) -> bool:
    """Return True if only signs differ, as in `unemployment` and 'Unemployment (%)'."""
    return slug(typed) == slug(name) and not signs(typed) and bool(signs(name))


def spelling(name: str) -> str:
    """Return a term's name without the spaces and quotes that may differ between spellings."""
    return "".join(letter for letter in name.replace("[True]", "") if letter not in " '\"`")


def same_term(typed: object, name: object) -> bool:
    return spelling(str(typed)) == spelling(str(name))


type Likeness = Callable[[object, object], bool]


def _exactly(typed: object, name: object) -> bool:
    return str(typed) == str(name)


def match_names[Name](
    wanted: Sequence[str],
    names: Sequence[Name],
    what: str = "column",
    likenesses: Sequence[Likeness] = (same_name,),
    reserved: Collection[str] = (),
) -> dict[str, Name]:
    """Return the one of `names` that each wanted name stands for, where there is one.

    Exact matches come first. A looser match takes only a name that is still free, and is not
    `reserved` for something else.
    """
    matched: dict[str, Name] = {}
    for alike in (_exactly, *likenesses):
        taken = set() if alike is _exactly else {*map(str, matched.values()), *reserved}
        free = [name for name in names if str(name) not in taken]
        claimed: dict[str, str] = {}
        for typed in dict.fromkeys(typed for typed in wanted if typed not in matched):
            matches = [name for name in free if alike(typed, name)]
            if len(matches) > 1:
                raise InputError(
                    f"More than one {what} is called {typed!r}: {listing(map(repr, matches))}. "
                    "Write the name exactly, or rename all but one."
                )
            if matches and (other := claimed.setdefault(str(matches[0]), typed)) != typed:
                raise InputError(
                    f"The {what} {matches[0]!r} could be {other!r} or {typed!r}. "
                    "Write the names exactly."
                )
            if matches:
                matched[typed] = matches[0]
    return matched


def find_name[Name](
    name: str,
    names: Sequence[Name],
    what: str = "column",
    likenesses: Sequence[Likeness] | None = None,
) -> Name:
    """Return the one of `names` that is `name`, exactly or but for case, accents and spaces."""
    likenesses = likenesses or (COLUMN_LIKENESSES if what == "column" else (same_name,))
    matches = match_names([name], names, what, likenesses)
    if not matches:
        raise InputError(f"There is no {what} {name!r}. {suggest(name, names)}")
    return matches[name]


def find_term(name: str, terms: Sequence[str]) -> str | None:
    """Return the term or parameter that is `name`, exactly or else but for spaces and quotes."""
    return match_names([name], list(dict.fromkeys(terms)), "term", (same_term,)).get(name)


COLUMN_LIKENESSES = (same_name, same_but_for_signs)


def natural_order(names: Collection[str]) -> list[str]:
    """Sort names so that 'site 2' comes before 'site 10'."""

    def key(name: str) -> tuple[list[str | int], str]:
        parts = re.split(r"(\d+)", name)
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], name

    return sorted(names, key=key)
