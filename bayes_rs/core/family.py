"""What a family of models must give, and how its table becomes rows."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Self, cast

import numpy as np
import pandas as pd

from bayes_rs.core.abilities import Abilities
from bayes_rs.core.specification import FrozenMapping, Specification
from bayes_rs.deferred import Tensor, pm
from bayes_rs.errors import InputError, listing
from bayes_rs.formulas.formula import Formula
from bayes_rs.formulas.priors import Parameter, Prior, Priors, resolve
from bayes_rs.tables.columns import Table, as_table
from bayes_rs.tables.coverage import check_shares
from bayes_rs.tables.names import match_names
from bayes_rs.tables.provenance import TableFinding
from bayes_rs.tables.rows import Rows
from bayes_rs.tables.validation import read_rows, refuse_duplicates

_NONE = FrozenMapping({})


@dataclass(frozen=True, repr=False)
class Family(Specification, Abilities):
    """A family gives the five methods below, and may override those of `Abilities`."""

    priors: Mapping[str, str] = field(default=_NONE, kw_only=True)
    exclude: tuple[int | str, ...] = field(default=(), kw_only=True)
    """Periods to treat as gaps, such as [2020, 2021]."""
    accept: tuple[TableFinding, ...] = field(default=(), kw_only=True)
    """What may be found in the table, and is to be taken as it is."""
    outcome_kind: Literal["count", "amount", "rate"] | None = field(default=None, kw_only=True)
    """What the outcome is, where its figures do not show that."""

    # A family that takes these two declares them as fields: see `Provisional` and `Panel`.
    complete = cast(Any, _NONE)
    ended = cast(Any, _NONE)

    title: ClassVar[str]
    reported: ClassVar[tuple[str, ...]]
    """The variables of `summary()`, in order."""
    nuisance: ClassVar[tuple[str, ...]] = ("Intercept", "sigma", "dispersion")
    """Those of them that only shape the noise, a season or a transform. No finding quotes them."""
    floor: ClassVar[float] = -np.inf
    """Predictions below this are raised to it."""
    term_lists: ClassVar[tuple[str, ...]] = ()
    """The arguments that list terms, besides any `formula`."""
    takes_delays: ClassVar[bool] = False
    """Whether its formula may have lag(), gradual() and fading()."""
    takes_logarithms: ClassVar[bool] = False
    """Whether its effects allow for a regressor that is a logarithm already."""
    chooses_its_season: ClassVar[bool] = False
    """Whether it has a season wherever the calendar does, unless the user declines one."""
    outcome_is_an_amount: ClassVar[bool] = False
    """Whether the outcome adds up by the part that it plays, as traffic and deaths do."""

    def __post_init__(self) -> None:
        for name in ("complete", "ended"):  # a file keeps the keys as text
            if isinstance(given := vars(self).get(name), Mapping | pd.Series):
                object.__setattr__(self, name, {str(key): x for key, x in given.items()})
        if isinstance(self.priors, Mapping):
            texts = {name: Prior.text_of(prior) for name, prior in self.priors.items()}
            object.__setattr__(self, "priors", texts)
        super().__post_init__()
        if self.ended and not (self.is_series and group_column(self)):
            raise InputError("`ended` is for a panel of series: a model with `time` and `group`.")
        check_shares(self.complete)
        for text in self.priors.values():
            Prior.parse(text)
        if not (self.takes_delays or self.parts):
            for factor in (factor for formula in self.formulas for factor in formula.delays):
                raise InputError(
                    f"{factor.text} needs a StateSpace, Arima or BoxCox model. Here, make a column "
                    "of the values that you mean."
                )

    # What every family gives.

    @property
    def outcomes(self) -> list[str]:
        """Return the columns that the outcome is made from."""
        raise NotImplementedError

    def with_outcome(self, rows: Rows) -> Rows:
        """Check the values, and set the rows' outcome and its name."""
        raise NotImplementedError

    def parameters(self, rows: Rows) -> list[Parameter]:
        """Return the parameters with their default priors. Refuses data that cannot inform them."""
        raise NotImplementedError

    def graph(self, rows: Rows, priors: Priors) -> None:
        """Add priors, mean and likelihood to the PyMC model that is open."""
        raise NotImplementedError

    def equations(self, rows: Rows) -> list[str]:
        raise NotImplementedError

    # How it reads a table. The fields `time` and `group`, if it has them, name the keys.

    @property
    def inputs(self) -> list[str]:
        """Return the columns that a prediction needs."""
        return []

    @property
    def other_columns(self) -> list[str]:
        """Return the columns that it reads besides its keys, its outcomes and its inputs."""
        return [self.complete] if isinstance(self.complete, str) else []

    @property
    def formulas(self) -> list[Formula]:
        """Return its formulas. The inputs that are their variables may be categories."""
        return []

    @property
    def parts(self) -> dict[str, Any]:
        """Return the model of each equation by name, if there are several."""
        return {}

    @property
    def exposure_names(self) -> list[str]:
        """Return the columns of traffic that it forecasts, unless a scenario gives them."""
        return []

    @property
    def size_column(self) -> str | None:
        """Return the column that its groups are most naturally compared per unit of."""
        return None

    @property
    def is_series(self) -> bool:
        """Return whether rows follow each other in time, so that they can be forecast."""
        return time_column(self) is not None

    @property
    def is_of_counts(self) -> bool:
        """Return True if the model itself says that its outcome is a count."""
        return False

    def resolved(self, data: Table) -> Self:
        """Return the explicit model that any options of "auto" come to on this table."""
        return self

    def rows(self, data: Table) -> Rows:
        """Return the rows to fit, once the table has been settled."""
        raise NotImplementedError

    def shapes_in(self, table: pd.DataFrame) -> Any:
        """Return each row's geometry as a GeoSeries, if the model has a use for it."""
        return None

    def usable_rows(self, given: Rows, wanted: np.ndarray) -> Rows:
        """Return the wanted rows that have all that the model needs, with their outcome."""
        usable = given.complete([*self.outcomes, *self.inputs], wanted)
        for formula in (formula for formula in self.formulas if formula.delays):
            usable = formula.with_history(replace(usable, table=given))
        usable = self.with_outcome(usable).in_time_order()
        return replace(usable, set_aside=_history(self, given, usable))


@dataclass(frozen=True, repr=False)
class Provisional(Family):
    """The option of a family whose graph allows for counts that are not all in yet."""

    complete: Mapping[str, float | tuple[float, float]] | str = field(default=_NONE, kw_only=True)
    """The share of each period's final count that is known so far, or its range. Or a column."""


@dataclass(frozen=True, repr=False)
class Panel(Family):
    """The option of a family that fits several series."""

    ended: Mapping[str, int | str] = field(default=_NONE, kw_only=True)
    """The last period of each group that has ended, as in a merger."""


def time_column(model: Family) -> str | None:
    return getattr(model, "time", None)


def group_column(model: Family) -> str | tuple[str, ...] | None:
    return getattr(model, "group", None)


def columns_of(model: Family) -> list[str]:
    """Return the names of all the columns that a model reads."""
    group = group_column(model) or ()
    keys = [time_column(model), *([group] if isinstance(group, str) else group)]
    names = [*keys, *model.outcomes, *model.inputs, *model.other_columns]
    names += [name for part in model.parts.values() for name in columns_of(part)]
    return [name for name in dict.fromkeys(names) if name is not None]


def read(model: Family, table: Table, like: Rows | None = None) -> Rows:
    """Return a table's rows as they are; or with `like`, rows to predict, which have no outcome."""
    outcomes, formulas = [] if like else model.outcomes, model.formulas
    terms = {name for formula in formulas for name in formula.variables}
    rows = read_rows(
        table,
        numbers=[*outcomes, *(name for name in model.inputs if name not in terms)],
        either=model.inputs,
        categories=[name for formula in formulas for name in formula.categories],
        outcomes=outcomes,
        time=time_column(model),
        group=group_column(model),
        like=like,
        series=model.is_series,
    )
    if (shapes := model.shapes_in(as_table(table))) is None:
        return rows
    if like and like.crs and shapes.crs:
        shapes = shapes.to_crs(like.crs)
    crs = shapes.crs.to_wkt() if shapes.crs else ""
    return replace(
        rows, shapes=shapes.to_wkb().to_numpy(object, na_value=None)[rows.position], crs=crs
    )


def read_distinct(model: Family, data: Table) -> Rows:
    """Return a table's rows, and refuse two for one group and period."""
    rows = read(model, data)
    if time := time_column(model):
        refuse_duplicates(rows, time, data)
    return rows


def for_part(model: Family, table: pd.DataFrame) -> Any:
    """Return the model for a part of its table, without `complete` and `ended` of the rest."""
    if not (model.complete or model.ended):
        return model
    rows, complete = read(model, table), model.complete
    if not isinstance(complete, str):
        complete = {key: x for key, x in complete.items() if rows.calendar.locate(key) in rows.time}
    values = [value for part in rows.group_parts.values() for value in part.values()]
    names = match_names(list(model.ended), list(dict.fromkeys([*rows.groups, *values])), "group")
    ended = {key: last for key, last in model.ended.items() if key in names}
    changes: dict[str, Any] = {"complete": complete, "ended": ended}
    return replace(model, **{name: x for name, x in changes.items() if name in model.arguments()})


def _history(model: Family, given: Rows, usable: Rows) -> Rows | None:
    """Return the periods that have an outcome, but lack a regressor."""
    measured = ~np.any([given.missing(name) for name in model.outcomes], axis=0)
    others = given.take(measured & ~np.isin(given.position, usable.position)).in_groups_of(usable)
    if not (model.is_series and len(others)):
        return None
    if usable.name not in others.columns:
        return model.with_outcome(others)
    return replace(others, outcome=others.columns[usable.name], measures=usable.measures)


def resolve_priors(model: Family, rows: Rows) -> dict[str, Parameter]:
    return resolve(model.parameters(rows), model.priors)


def assemble(
    model: Family, rows: Rows, priors: Priors, term: Callable[[], Tensor] | None = None
) -> pm.Model:
    """Return the PyMC model. `term` makes one of the user's, which `observe` adds to the mean."""
    with pm.Model(model=None) as built:
        built.term_to_add = term
        model.graph(rows, priors)
        # So that `adopt` can tell this model's draws from another's with the same names.
        pm.Data("specification", float(zlib.crc32(repr(model).encode())))
    return built


def require_rows(rows: Rows, needed: int, reason: str = "this model") -> None:
    """Refuse too few rows, and an outcome that never changes."""
    if len(rows) < needed:
        raise InputError(
            f"Too few rows: there are {len(rows)} usable, and {reason} needs at least {needed}. "
            "Add data, or use fewer terms."
        )
    if np.ptp(rows.outcome) == 0:
        raise InputError(
            f"{rows.name} is constant: it is {rows.outcome[0]:g} in every row, "
            "so there is nothing to model."
        )


def sizes_in(model: Family, data: Table, rows: Rows, name: str) -> pd.DataFrame:
    """Return a column such as population, as periods by the rows' groups. NaN where it lacks.

    A group that never has more than 0 lacks it throughout.
    """
    keys: dict[str, Any] = {"time": time_column(model), "group": group_column(model)}
    like = replace(rows, unused=frozenset())
    given = read_rows(data, numbers=[name], outcomes=[name], like=like, **keys).in_groups_of(rows)
    has_some = np.bincount(given.group, np.nan_to_num(given.columns[name]) != 0)[given.group] > 0
    given = given.take(has_some & ~given.missing(name))
    if not len(given):
        raise InputError(f"Column {name!r} has no value above 0. Fill it in.")
    values = pd.Series(given.positive(name), pd.MultiIndex.from_arrays([given.time, given.group]))
    table = values.groupby(level=[0, 1]).mean().unstack()
    return table.reindex(columns=range(max(len(rows.groups), 1)))


def by_group_and_period(model: Family, data: Table, rows: Rows, name: str) -> pd.DataFrame:
    """Return `sizes_in`, for a column that every group must have."""
    table = sizes_in(model, data, rows, name)
    if lacking := [rows.groups[code] for code in table.columns[table.isna().all()]]:
        raise InputError(f"Column {name!r} has no value for {listing(lacking)}. Fill it in.")
    return table


def filled_in(table: pd.DataFrame, time: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return a table's values in those cells, interpolated in logs or else the nearest."""
    logs = np.log(table).reindex(table.index.union(np.unique(time)))
    logs = logs.interpolate("index", limit_direction="both")
    return np.exp(logs.to_numpy()[logs.index.get_indexer(time), group])
