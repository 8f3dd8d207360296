"""StateSpace's arguments, and how it reads a table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np

from bayes_rs.core.family import by_group_and_period
from bayes_rs.errors import InputError
from bayes_rs.formulas.expressions import SHAPES
from bayes_rs.models.regression import FormulaModel, whole_counts
from bayes_rs.models.state_space.breaks import Break, find_breaks_in
from bayes_rs.models.state_space.changes import FEWEST_ROWS, Changes
from bayes_rs.models.state_space.counting import are_counts, find_bursts, local_means
from bayes_rs.models.state_space.scales import Scales
from bayes_rs.models.state_space.structure import State, seasonal_waves, wave_matrix
from bayes_rs.tables.columns import Table
from bayes_rs.tables.rows import Rows, Search

SEASONAL = "seasonal"


@dataclass(frozen=True, repr=False)
class Options(FormulaModel):
    time: str
    level: Literal["stochastic", "fixed"] = "stochastic"
    slope: Literal["fixed", "stochastic", "damped"] | None = None
    seasonal: Literal["fixed", "stochastic"] | None = None
    varying: tuple[str, ...] = ()
    group: str | tuple[str, str] | None = None
    family: Literal["normal", "poisson", "negative_binomial"] = "normal"
    random: tuple[str, ...] = ()
    catch_up: str | None = None
    find_breaks: bool = True

    term_lists = ("varying", "random")
    takes_delays = takes_shares = True

    def validate(self) -> None:
        super().validate()
        shaped = [factor for factor in self.parsed.factors if factor.function in SHAPES]
        names = {own.text for factor in shaped for own in (factor, factor.argument())}
        if both := names & set(self.parsed.find_terms(self.varying, "varying")):
            raise InputError(
                f"{both.pop()} has a shape over time already, so it cannot be `varying`."
            )
        if self.family != "normal":
            self.refuse_logged_count()

        self.random_terms()
        if (self.random or self.catch_up) and not self.group:
            raise InputError("`random` and `catch_up` compare groups, so they need `group`.")
        if SEASONAL in self.random and not self.seasonal:
            raise InputError("random=['seasonal'] needs a seasonal. Give seasonal='fixed'.")
        if self.catch_up and not (self.logged and self.slope and self.level == "stochastic"):
            raise InputError(
                "`catch_up` needs a trend in logs: log the outcome, keep the level stochastic, "
                "and give a slope, such as slope='damped'."
            )

    def rows(self, data: Table) -> Rows:
        rows = self._before_the_search(data)
        if not self.group:
            return rows
        bursts = {}
        if self.has_counts(rows) and len(rows.groups) > 1:
            bursts = find_bursts(rows, self._search_design(rows)[0], self.offset(rows))
        rows = replace(rows, search=replace(rows.search, bursts=bursts))
        return replace(rows, search=replace(rows.search, marks=self._find_marks(rows)))

    def _before_the_search(self, data: Table) -> Rows:
        rows = super().rows(data)
        if self.catch_up:
            rows = replace(rows, sizes=by_group_and_period(self, data, rows, self.catch_up))
        return rows

    def found_in(self, rows: Rows) -> dict[str, Any]:
        return asdict(rows.search) | {"marks": [mark._asdict() for mark in rows.search.marks]}

    def found_before_format_3(self, data: Table) -> dict[str, Any]:
        marks = self._find_marks(self._before_the_search(data), format_2=True)
        return {"marks": [mark._asdict() for mark in marks], "bursts": {}, "earlier_priors": True}

    def rows_with(self, data: Table, found: Mapping[str, Any]) -> Rows:
        rows, marks = self._before_the_search(data), tuple(Break(**x) for x in found["marks"])
        return replace(rows, search=replace(rows.search, **{**found, "marks": marks}))

    def with_outcome(self, rows: Rows) -> Rows:
        if self.family != "normal":
            return whole_counts(self.parsed.with_outcome(rows))
        name = self.parsed.outcome.text
        if not (self.group and self.logged and name in rows.columns):
            return super().with_outcome(rows)
        if not (are_counts(rows.columns[name]) if rows.earlier_rules else rows.kind.is_count):
            return super().with_outcome(rows)
        outcome = rows.positive(name, zero=True)
        return replace(rows, outcome=outcome, measures=(name,), search=Search(counted=True))

    def is_counted(self, rows: Rows) -> bool:
        """Whether it is a panel of logged counts, which then have the Poisson's noise too."""
        return rows.search.counted

    @property
    def is_of_counts(self) -> bool:
        return self.family != "normal"

    def has_counts(self, rows: Rows) -> bool:
        return self.family != "normal" or self.is_counted(rows)

    def bursts(self, rows: Rows) -> dict[str, float]:
        """The dispersion of each group whose counts come in bursts."""
        return dict(rows.search.bursts)

    def burst_dispersions(self, rows: Rows) -> np.ndarray:
        """By group, with 0 for the others."""
        return np.array([self.bursts(rows).get(name, 0.0) for name in rows.groups or [""]])

    def chance(self, rows: Rows) -> np.ndarray:
        """The variance that counting, and any bursts, give each row's response."""
        if not self.has_counts(rows):
            return np.zeros(len(rows))
        return 1 / local_means(rows) + self.burst_dispersions(rows)[rows.group]

    def _search_design(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The regressors followed by the seasonal waves; and those waves."""
        waves = wave_matrix(rows) if self.seasonal else np.empty((len(rows), 0))
        # The start of a gradual term is left to its coefficient, as that of a plain one is.
        starts = [f.argument() for f in self.parsed.factors if f.function == "gradual"]
        columns = [np.nan_to_num(start.numbers(rows)) for start in starts]
        return np.column_stack([self.parsed.regressors(rows).values, *columns, waves]), waves

    def changes(self, rows: Rows, format_2: bool = False) -> Changes | None:
        """None if there are too few to judge."""
        if np.count_nonzero(rows.steps > 0) < FEWEST_ROWS:
            return None
        X, waves = self._search_design(rows)
        return Changes.of(rows, self.working_response(rows), self.chance(rows), X, waves, format_2)

    def _find_marks(self, rows: Rows, format_2: bool = False) -> tuple[Break, ...]:
        changes = self.changes(rows, format_2) if self.group and self.find_breaks else None
        return find_breaks_in(rows, changes) if changes else ()

    def working_response(self, rows: Rows) -> np.ndarray:
        """The response, without the stretch that logs give a small count's errors."""
        if not self.has_counts(rows):
            return self.response(rows)
        size, offset = local_means(rows), np.atleast_2d(self.offset(rows))[0]
        return (np.log(size) + rows.outcome / size - 1 - offset)[rows.known]

    def marks(self, rows: Rows, shared: bool = False) -> list[Break]:
        return [mark for mark in rows.search.marks if (mark.group < 0) == shared]

    def random_terms(self) -> list[str]:
        return self.parsed.find_terms([name for name in self.random if name != SEASONAL], "random")

    def random_columns(self, rows: Rows) -> list[int]:
        return self.parsed.regressors(rows).of_terms(self.random_terms())

    @property
    def denominator(self) -> str | None:
        return super().denominator or self.catch_up

    @property
    def other_columns(self) -> list[str]:
        return [*super().other_columns, *filter(None, [self.catch_up])]

    @property
    def logged(self) -> bool:
        return self.family != "normal" or super().logged

    def response(self, rows: Rows) -> np.ndarray:
        if not self.has_counts(rows):
            return super().response(rows)
        return (np.log(rows.outcome + 0.5) - np.atleast_2d(self.offset(rows))[0])[rows.known]

    def scales(self, rows: Rows) -> Scales:
        return Scales.of(self.response(rows), rows.take(rows.known))

    def varying_columns(self, rows: Rows) -> list[int]:
        return self.parsed.regressors(rows).of_terms(
            self.parsed.find_terms(self.varying, "varying")
        )

    def dynamic_terms(self, rows: Rows) -> int:
        """One for each variance besides the irregular's. A panel's are fitted to all its series."""
        slope = {"stochastic": 1, "damped": 2}.get(str(self.slope), 0)
        moving = (
            slope
            + [self.level, self.seasonal].count("stochastic")
            + len(self.varying_columns(rows))
        )
        return min(moving, 1) if self.group else moving

    @property
    def slope_moves(self) -> bool:
        return self.slope in ("stochastic", "damped")

    @property
    def groups_have_slopes(self) -> bool:
        """Whether each group has a long-run slope of its own."""
        return bool(self.group) and self.slope in ("fixed", "damped")

    def loadings(self, rows: Rows) -> dict[State, np.ndarray]:
        """The states that the model has, and how each enters the observation."""
        ones, found = np.ones(len(rows)), dict[State, np.ndarray]()
        found[State("level")] = ones
        if self.slope_moves:
            found[State("slope")] = 0 * ones
        if self.groups_have_slopes:
            found[State("group_slope")] = 0 * ones
        if self.seasonal == "stochastic":
            # Random-walk weights on fixed waves are the trigonometric seasonal, turned so that
            # its transition matrix is the identity.
            found |= {State("seasonal", k): x for k, x in enumerate(seasonal_waves(rows).values())}
        X = self.parsed.regressors(rows)
        for i in self.varying_columns(rows):
            # Centred, so that the units of a logged regressor do not change the model.
            values = X.values if X.kinds[i] in ("indicator", "ramp") else X.centred
            found[State("beta", i)] = values[..., i]
        if self.family != "normal" and self.bursts(rows):
            found[State("burst")] = ones
        return found

    def design_arrays(self, rows: Rows) -> dict[str, np.ndarray]:
        loadings = np.broadcast_arrays(*self.loadings(rows).values())
        found = super().design_arrays(rows) | {"Z": np.stack(loadings, axis=-1)}
        if columns := self.random_columns(rows):
            # Centred within each group, whose level then does not move with its coefficient.
            X = self.parsed.regressors(rows)
            fitted = rows.take(rows.known)
            means = np.transpose([fitted.group_means(X.fitted[:, i]) for i in columns])
            found["X_random"] = X.values[..., columns] - means[rows.group]
        return found

    def diffuse_rows(self, rows: Rows) -> int:
        seasonal = len(seasonal_waves(rows)) if self.seasonal == "stochastic" else 0
        level = self.level == "stochastic" or bool(self.group)
        return level + (self.slope == "stochastic" and not self.group) + seasonal

    def seasonal_option(self, rows: Rows, cycle: str) -> str:
        if cycle == "year" and rows.calendar.season != rows.calendar.per_year:
            return super().seasonal_option(rows, cycle)
        if self.seasonal is None:
            return "seasonal='fixed'"
        return (
            "random=['seasonal']"
            if self.group and SEASONAL not in self.random
            else "seasonal='stochastic'"
        )
