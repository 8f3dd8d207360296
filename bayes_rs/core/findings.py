"""What a fit shows, as data that `presentation` and the questions put into words."""

from __future__ import annotations

import abc
import enum
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_rs.core.expectation import Setting
from bayes_rs.formulas.regressors import Regressor
from bayes_rs.tables.rows import Rows

# A check on whether to trust a result. Fits warn of some, and reports list them all.


class Verdict(enum.StrEnum):
    DO_NOT_USE = "Do not use"
    WORTH_KNOWING = "Worth knowing"
    PASSED = "Passed"


class Topic(enum.Enum):
    """The findings that a check affects, and those that a section of a report has."""

    EVERYTHING = enum.auto()
    SOME = enum.auto()
    """Some that every report of the fit has."""
    FORECAST = enum.auto()
    PROGRESS = enum.auto()
    NONE = enum.auto()
    """Nothing that a report claims."""


FORECASTS = "the forecast and any target"
"""What a check of the topic FORECAST affects."""


@dataclass(frozen=True)
class Check:
    name: str
    level: Verdict
    text: str
    affects: str = ""
    """Which findings, in words, if it did not pass."""
    advice: str = ""
    topic: Topic = Topic.SOME
    gist: str = ""
    """The failure for a reader who knows no statistics, if `text` would not serve."""
    quoted: bool = False
    """Whether the line on trust gives that gist, and not only its name."""

    @property
    def passed(self) -> bool:
        return self.level is Verdict.PASSED

    @property
    def consequence(self) -> str:
        affects = self.affects and f"This affects {self.affects}."
        return " ".join(filter(None, [affects, self.advice]))

    @property
    def in_full(self) -> str:
        """Return the text with options in quotation marks, for a reader who is no programmer."""
        return re.sub(r"`([a-z_]+)`", r"'\1'", f"{self.text} {self.consequence}".strip())

    @property
    def warning(self) -> str:
        return f"{self.text} {self.advice}".strip()


def worth_knowing(
    name: str, text: str, affects: str, advice: str, topic: Topic = Topic.SOME, gist: str = ""
) -> Check:
    return Check(name, Verdict.WORTH_KNOWING, text, affects, advice, topic, gist)


def judged(
    name: str,
    passed: object,
    text: str,
    affects: str,
    advice: str,
    topic: Topic = Topic.SOME,
    gist: str = "",
) -> Check:
    """Return a check that passed, or whose failure is worth knowing."""
    if passed:
        return Check(name, Verdict.PASSED, text)
    return worth_knowing(name, text, affects, advice, topic, gist)


def fatal(name: str, text: str, advice: str = "") -> Check:
    """Return a check whose failure leaves no finding fit for use."""
    return Check(name, Verdict.DO_NOT_USE, text, "every finding", advice, Topic.EVERYTHING)


class Words(abc.ABC):
    """The reader's words for the names in a table. `presentation.labels` has them."""

    @abc.abstractmethod
    def name(self, key: object) -> str:
        """Return the words for a column or a term."""

    @abc.abstractmethod
    def place(self, key: object) -> str:
        """Return the words for a group."""

    @abc.abstractmethod
    def period_text(self, text: object) -> str:
        """Return the words for a period."""

    @abc.abstractmethod
    def where(self, rows: Rows, which: np.ndarray) -> str:
        """Return the words for some rows."""


@dataclass(frozen=True, eq=False)
class Finding:
    subject: str
    """What it is about, such as the outcome's name."""
    measure: Literal[
        "mean_trend",
        "latest_trend",
        "typical_trend",
        "risk_trend",
        "saturation",
        "inflection",
        "change",
    ]
    draws: np.ndarray
    unit: str = ""
    holding: str = ""
    """What is held constant."""
    since: int = 0
    """Of a "change", which runs to the last period."""


type Scope = Literal[
    "at_end", "typical_group", "on_average", "both_ways", "term_alone", "interaction"
]
"""The last two are of a column that cannot change alone. Its variable has the effect to quote."""


class Cause(NamedTuple):
    """The change that an effect is quoted for."""

    kind: Literal[
        "rise",
        "rise_per_person",
        "year",
        "event",
        "threshold",
        "level",
        "in_place",
        "dummy",
        "presence",
        "unit",
    ]
    name: str
    regressor: Regressor | None = None
    size: float = 1.0
    """Of a rise by so many units."""
    both: tuple[str, ...] = ()
    """Of a dummy that is the product of two, their names."""


@dataclass(frozen=True, eq=False)
class Effect:
    term: str
    measure: str
    """Such as `elasticity`, `percent_change` or `avoided`."""
    draws: np.ndarray
    unit: str = ""
    null: float = 0.0
    """The value that means no effect; NaN for a measure that has no direction."""
    subject: str = ""
    """What changes. Only an effect that has one is a headline, and is put into words."""
    cause: Cause | None = None
    outcome: str = ""
    """Which outcome's table it belongs to, in a model that has several."""
    scope: tuple[Scope, ...] = ()
    """Where the figure holds, if not everywhere."""
    through: str = ""
    """The part of the model by which the effect comes, wholly or by `indirect` per cent."""
    indirect: np.ndarray | None = None
    without: Setting | None = None
    """Of what an intervention avoided: the regressors had it not happened."""
    affected: np.ndarray | None = None
    """And the rows of the family's expectation that would then have been different."""
    times: tuple[int, ...] = ()
    """The periods of those rows."""

    @property
    def signs(self) -> tuple[float, float]:
        """Return the probabilities of a value below, and above, that of no effect."""
        if np.isnan(self.null) or np.isnan(self.draws).any():
            return np.nan, np.nan
        return float((self.draws < self.null).mean()), float((self.draws > self.null).mean())


class Captioned(NamedTuple):
    """A family's own table, with its words."""

    table: pd.DataFrame
    title: str
    caption: str = ""
    headings: Mapping[str, str] = MappingProxyType({})
    leads: bool = False
    """Whether it belongs beside the findings, and not in the annex."""


class Decomposition(NamedTuple):
    """A fitted series taken apart, as draws by the rows of its expectation."""

    trend: np.ndarray
    """The outcome with its regressors and its trend, but with no chance and no `season`."""
    season: np.ndarray | float = 0.0
    """What a seasonal that is no term adds, on the scale where the terms add up."""
    paths: Mapping[str, np.ndarray] = MappingProxyType({})
    """On that scale, what anything else adds that has a name, in place of its terms' own sum."""


class Hierarchy(NamedTuple):
    """The two tables that `brs.hierarchy` gives."""

    tiers: pd.DataFrame
    groups: pd.DataFrame
    per: str | None
    """What the groups' figures are rates of."""


class Step(NamedTuple):
    """A lasting break in one group's series, which the model takes for no part of its trend."""

    group: int
    time: int
    """The first period after it."""
    size: np.ndarray | None = None
    """Draws of how far the series moved, if the model has them."""
    logged: bool = True


WITHOUT_CYCLES = "without cycles"
"""The component that is drawn beside the "trend", where that has cycles in it."""


class Prediction(NamedTuple):
    """A prediction of an outcome in some rows, as draws by rows."""

    draws: np.ndarray
    means: np.ndarray
    """The expected values that they are drawn around."""
    parts: Mapping[str, Prediction] = MappingProxyType({})
    """The same for each part of the outcome, such as its serious crashes."""

    @classmethod
    def joined(cls, blocks: Iterable[Prediction]) -> Prediction:
        draws, means, _ = zip(*blocks, strict=True)
        return cls(np.concatenate(draws), np.concatenate(means))


type Problem = Literal["correlation", "spread", "shape", "total", "excess"]
"""Of the residuals: a pattern over time, a size that changes, skew, a sum that is not 0, or more
variance than the model allows."""
