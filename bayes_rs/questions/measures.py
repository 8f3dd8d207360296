"""A planned measure, with its published effect."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.engine.sampling.settings import generator
from bayes_rs.errors import InputError, listing, suggest
from bayes_rs.tables.columns import as_table, is_table
from bayes_rs.tables.names import slug

# No measure triples crashes, so a factor above this is a percentage.
_LARGEST = 3.0
_Z = 1.959964


@dataclass(frozen=True)
class Measure:
    """Something that could be done, for `plan` or `appraise`.

    Args:
        name: As a report should call it.
        factor: Its crash modification factor, such as 0.8 for a fifth fewer; or that factor's 95%
            interval, such as (0.7, 0.9), which is taken for a lognormal's.
        start: Its first period. By default, the first of the forecast.
        full_by: The first period with all of its effect, which grows by equal steps until then.
        where: The groups that it reaches: a name, or a list of them. By default, all. With several
            columns of groups, a name may be a value of any, and {"user": "Cyclist", "region":
            ["North", "West"]} reaches those that meet every condition. For
            `appraise`, a list of sites, or a condition such as "lanes == 2".
        share: The part of the outcome that it can act on, such as 0.3 if that is the share of
            deaths on the roads that it is for.
        cost: For `appraise`: that of one project, or {"length": 50000} for each unit of a column.
        life: The years that it lasts. In a plan it is by default for good.

    Examples:
        >>> import bayes_rs as brs
        >>> brs.Measure("Lower limits", (0.7, 0.9), share=0.3).factor
        (0.7, 0.9)
    """

    name: str
    factor: float | tuple[float, float]
    start: Any = None
    full_by: Any = None
    where: Any = None
    share: float = 1
    cost: Any = None
    life: float | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.strip()):
            raise InputError(f"A measure needs a name, not {self.name!r}.")
        ends: list[Any] = np.atleast_1d(np.array(self.factor, object)).tolist()
        if len(ends) > 2 or not ends or not all(map(is_a_number, ends)):
            self.refuse(f"`factor` is a number or its 95% interval, not {self.factor!r}.")
        if min(ends) <= 0 or max(ends) > _LARGEST:
            self.refuse(
                f"`factor` is {self.factor!r}. It multiplies the crashes, so it must be above 0, "
                "and it is not a percentage: a fall of 20% is 0.8."
            )
        if ends[0] > ends[-1]:
            self.refuse(
                f"the interval {self.factor!r} is the wrong way round. Put its lower end first."
            )
        object.__setattr__(self, "factor", tuple(map(float, ends)) if ends[1:] else float(ends[0]))
        if not (is_a_number(self.share) and 0 <= self.share <= 1):
            self.refuse(f"`share` is from 0 to 1, such as 0.3 for 30%, and not {self.share!r}.")
        if self.life is not None and not (is_a_number(self.life) and self.life > 0):
            self.refuse(f"`life` is a number of years above 0, not {self.life!r}.")

    def refuse(self, problem: str) -> None:
        raise InputError(f"In the measure {self.name!r}, {problem}")

    def factors(self, draws: int, seed: int) -> np.ndarray:
        """Return draws of its factor. They depend on its name, and not on the other measures."""
        low, high = np.log(np.broadcast_to(self.factor, 2))
        noise = generator(seed, f"measure {self.name}").standard_normal(draws)
        return np.exp((low + high) / 2 + noise * (high - low) / (2 * _Z))


type Measures = Measure | Iterable[Measure | Mapping[str, Any]] | pd.DataFrame


def is_a_number(value: object) -> bool:
    return (
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and np.isfinite(float(value))
    )


def as_measures(given: Measures) -> list[Measure]:
    """Return measures from mappings of their arguments, or from a table with a row for each."""
    if is_table(given):
        rows = as_table(given).rename(columns=slug).to_dict("records")
        given = [_from_cells(row) for row in rows]
    measures = [
        entry if isinstance(entry, Measure) else _from_keys(entry)
        for entry in ([given] if isinstance(given, Measure | Mapping) else given)
    ]
    names = pd.Index([measure.name for measure in measures])
    if names.has_duplicates or "total" in names:
        raise InputError("Each measure needs a name of its own, and none can be 'total'.")
    return measures


def _from_keys(keys: object) -> Measure:
    names = [field.name for field in fields(Measure)]
    if not isinstance(keys, Mapping):
        raise InputError(f"Give each measure as a brs.Measure, and not as a {type(keys).__name__}.")
    for key in (key for key in keys if key not in names):
        raise InputError(f"A measure has no {key!r}. {suggest(key, names)}")
    if absent := [name for name in names[:2] if name not in keys]:
        raise InputError(f"A measure needs {listing(absent)}. This one has only {listing(keys)}.")
    return Measure(**keys)


def _from_cells(row: Mapping[str, Any]) -> dict[str, Any]:
    """Return a measure's arguments from a row, which has its interval in `lower` and `upper`.

    Several groups in `where` have semicolons between them.
    """
    notes = ("source", "note", "notes", "comment")
    keys = {key: x for key, x in row.items() if pd.notna(x) and x != "" and key not in notes}
    keys = {key: int(x) if is_a_number(x) and x % 1 == 0 else x for key, x in keys.items()}
    if ends := [keys.pop(end) for end in ("lower", "upper") if end in keys]:
        if len(ends) == 1:
            raise InputError(f"The measure {keys.get('name')!r} needs both `lower` and `upper`.")
        _refuse_if_off_centre(keys.get("name"), keys.get("factor"), ends)
        keys["factor"] = ends
    if "cost_per" in keys:
        keys["cost"] = {keys.pop("cost_per"): keys.get("cost")}
    if isinstance(keys.get("where"), str) and ";" in keys["where"]:
        keys["where"] = [name.strip() for name in keys["where"].split(";")]
    return {key: str(x) if key == "name" else x for key, x in keys.items()}


def _refuse_if_off_centre(name: object, factor: Any, ends: list[Any]) -> None:
    if not all(is_a_number(value) and value > 0 for value in (factor, *ends)):
        return
    centre = np.sqrt(ends[0] * ends[1])
    if abs(np.log(factor / centre)) > 0.15 * abs(np.log(ends[1] / ends[0])) + 0.005:
        raise InputError(
            f"The measure {name!r} has a factor of {factor:g}, but its interval centres on "
            f"{centre:.2f}. Correct them, or give only the factor or only the interval."
        )
