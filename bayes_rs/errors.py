"""The error and the warnings that users meet, and the phrases that their messages share."""

import difflib
import os
import warnings
from collections.abc import Iterable, Sequence


class InputError(ValueError):
    """The data, model or study cannot be used. The message names the cause and the remedy.

    Examples:
        >>> import bayes_rs as brs
        >>> try:
        ...     brs.load_dataset("uk_seatbelt")
        ... except brs.InputError as error:
        ...     print(error)
        There is no bundled dataset 'uk_seatbelt'. Did you mean 'uk_seatbelts'?
    """


class InUse(InputError, PermissionError):
    """A file cannot be replaced, as on Windows while a program has it open."""

    @classmethod
    def for_path(cls, path: object) -> "InUse":
        return cls(
            f"{path} cannot be replaced. If it is open in Word or another program, close it."
        )


class DataWarning(UserWarning):
    """Something about the data that the user should know, such as rows that were left out.

    Examples:
        >>> import bayes_rs as brs
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=brs.DataWarning):
        ...     data = brs.load_dataset("uk_seatbelts")  # here, any such warning would stop it
    """


class FitWarning(UserWarning):
    """A fit did not converge, or a result rests on the prior rather than on the data.

    Examples:
        >>> import bayes_rs as brs
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=brs.FitWarning):
        ...     data = brs.load_dataset("uk_seatbelts")  # here, any such warning would stop it
    """


def warn(text: str, category: type[Warning]) -> None:
    """Warn from the user's own line, however deep in the package this is called."""
    warnings.warn(text, category, skip_file_prefixes=(os.path.dirname(__file__) + os.sep,))


def listing(items: Iterable[object], limit: int = 6) -> str:
    """Join items for a message.

    >>> listing(range(1, 10), limit=3)
    '1, 2, 3 and 6 more'
    """
    items = list(items)
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def suggest(name: object, choices: Sequence[object]) -> str:
    """Return the nearest choice as a question, or all of them when none is near.

    >>> suggest("drivres", ["drivers", "law"])
    "Did you mean 'drivers'?"
    """
    lowered = {str(choice).lower(): str(choice) for choice in choices}
    near = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    if near:
        return f"Did you mean {lowered[near[0]]!r}?"
    return f"Choose from: {listing(choices, 20)}." if choices else "There are none to choose from."
