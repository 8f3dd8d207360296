"""StateSpace's arguments, and what follows from them without the data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from bayes_rs.core.family import Panel
from bayes_rs.errors import InputError
from bayes_rs.formulas.expressions import SHAPES
from bayes_rs.formulas.formula import Formula, parse_formula, with_build_up
from bayes_rs.models.pandemic import PandemicOption
from bayes_rs.models.regression import ProvisionalSeries
from bayes_rs.tables.rows import Rows

SEASONAL = "seasonal"
EXACT_COUNTS = ("poisson", "negative_binomial")


@dataclass(frozen=True, repr=False)
class StateSpaceOptions(ProvisionalSeries, Panel):
    time: str
    level: Literal["stochastic", "fixed"] = "stochastic"
    slope: Literal["auto", "fixed", "stochastic", "damped"] | None = "auto"
    seasonal: Literal["auto", "fixed", "stochastic"] | None = "auto"
    varying: tuple[str, ...] = ()
    group: str | tuple[str, ...] | None = None
    family: Literal[
        "auto", "normal", "lognormal", "poisson_lognormal", "poisson", "negative_binomial"
    ] = "auto"
    random: tuple[str, ...] | Literal["auto"] = "auto"
    catch_up: str | None = None
    find_breaks: bool = True
    builds_up: tuple[str, ...] | Literal["auto"] = "auto"
    pandemic: PandemicOption = True
    bounds: tuple[str, str] | None = None

    term_lists = ("varying", "random", "builds_up")
    takes_delays = True

    def __post_init__(self) -> None:
        for name in ("slope", "seasonal"):
            if getattr(self, name) is False:  # a study file has no None
                object.__setattr__(self, name, None)
        super().__post_init__()

    def validate(self) -> None:
        super().validate()
        shaped = [factor for factor in self.parsed.factors if factor.function in SHAPES]
        names = {part.text for factor in shaped for part in (factor, factor.argument())}
        if both := names & set(self.parsed.find_terms(self.varying, "varying")):
            raise InputError(
                f"{both.pop()} has a shape over time already, so it cannot be `varying`."
            )
        self.random_terms()
        if (self.differing or self.catch_up) and not self.group:
            raise InputError("`random` and `catch_up` compare groups, so they need `group`.")
        if SEASONAL in self.differing and not self.seasonal:
            raise InputError("random=['seasonal'] needs a seasonal. Give seasonal='fixed'.")
        in_logs = self.logged or self.family == "auto"
        if self.catch_up and not (in_logs and self.slope and self.level == "stochastic"):
            raise InputError(
                "`catch_up` needs a trend in logs: log the outcome, keep the level stochastic, "
                "and give a slope, such as slope='damped'."
            )

    @property
    def parsed(self) -> Formula:
        if self.builds_up == "auto" or not self.builds_up:
            return parse_formula(self.formula)
        return with_build_up(self.formula, self.builds_up)

    @property
    def differing(self) -> tuple[str, ...]:
        """Return what `random` names."""
        return () if self.random == "auto" else self.random

    def random_terms(self) -> list[str]:
        """Return the labels of the terms whose effects differ by group, with their build-up."""
        named = [name for name in self.differing if name != SEASONAL]
        terms = self.parsed.find_terms(named, "random")
        return terms + [added for added, term in self.parsed.build_ups if term in terms]

    @property
    def is_of_counts(self) -> bool:
        return self.family in ("poisson_lognormal", *EXACT_COUNTS)

    def has_counts(self, rows: Rows) -> bool:
        return self.is_of_counts or rows.search.counted

    @property
    def logged(self) -> bool:
        return self.family not in ("auto", "normal") or super().logged

    @property
    def size_column(self) -> str | None:
        return super().size_column or self.catch_up

    @property
    def other_columns(self) -> list[str]:
        return [*super().other_columns, *filter(None, [self.catch_up]), *(self.bounds or ())]

    @property
    def slope_moves(self) -> bool:
        return self.slope in ("stochastic", "damped")

    @property
    def trend_moves(self) -> bool:
        return self.level == "stochastic" or self.slope_moves

    @property
    def groups_have_slopes(self) -> bool:
        """Return whether each group has a long-run slope of its own."""
        return bool(self.group) and self.slope in ("fixed", "damped")
