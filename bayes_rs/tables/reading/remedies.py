"""A refusal suggests only those arguments with which the file has been seen to read."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from bayes_rs.errors import InputError

type Options = Mapping[str, Any]

_MOST_TRIED = 30


class Unclear(InputError):
    """The file may be read once the user has settled something, by one of the `options`."""

    def __init__(self, problem: str, options: Sequence[Options] = (), otherwise: str = "") -> None:
        super().__init__(problem)
        self.options, self.otherwise = options, otherwise


def with_remedies(error: InputError, read: Callable[[Options], object]) -> str:
    """Its message. `read` reads the file with more arguments."""
    if not isinstance(error, Unclear):
        return str(error)
    with warnings.catch_warnings(action="ignore"):
        found = _working(error, read, {}, itertools.count())
    calls = (", ".join(f"{key}={value!r}" for key, value in own.items()) for own in found)
    names = " or ".join(dict.fromkeys(f"`{next(iter(own))}`" for own in found))
    remedy = f"Give {names}: it can be read with {' or with '.join(calls)}." if found else ""
    return " ".join(filter(None, [str(error), remedy, error.otherwise]))


def _working(
    error: Unclear, read: Callable[[Options], object], settled: Options, tries: Iterator[int]
) -> list[Options]:
    """An option that leads to another question is followed by that one's answers."""
    found = []
    for option in (own for own in error.options if not set(own) & set(settled)):
        if next(tries) >= _MOST_TRIED:
            break
        try:
            read({**settled, **option})
        except Unclear as further:
            found += _working(further, read, {**settled, **option}, tries)
        except InputError:
            continue
        else:
            found.append({**settled, **option})
    return found
