"""Open a fit of an earlier format as it was sampled.

Format 1's release read some formulas and tables wrongly. Its draws only make sense under the old
reading, so that is reproduced here, and the fit warns that it should be refitted.

That release read some formulas and tables wrongly. The draws only make sense under the old
reading, so it is reproduced here, and the fit warns that it should be refitted.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.core.family import Family, read, time_column
from bayes_rs.core.inference import Inference, Origin, extract, join_traces
from bayes_rs.core.specification import from_dict
from bayes_rs.deferred import xr
from bayes_rs.engine.sampling.trace import Trace
from bayes_rs.errors import InputError
from bayes_rs.formulas.expressions import Expression
from bayes_rs.formulas.formula import expand, label
from bayes_rs.tables import columns as col
from bayes_rs.tables.axis import CALENDAR, MONTHS, Days, TimeAxis
from bayes_rs.tables.periods import find_day_first, parse_period
from bayes_rs.tables.provenance import EARLIER_RULES
from bayes_rs.tables.validation import AXIS

_LARGEST_DEPTH = 10
_LISTS_OF_TERMS = ("variance", "on_exposure", "on_risk")


def under_earlier_rules(data: pd.DataFrame) -> pd.DataFrame:
    """Return a table marked to be read as it was before format 4.

    Nothing in it was then refused or left out, names in another letter case were other groups, and
    a step() took in the whole of the period that it began in.
    """
    table = data.copy(deep=False)
    table.attrs[EARLIER_RULES] = True
    return table


def with_earlier_defaults(saved: Mapping[str, Any]) -> dict[str, Any]:
    """Return the table of a model from before format 4, with the options that have come since."""
    if saved["kind"] == "state_space":
        searched = bool(saved["group"]) and saved.get("find_breaks", False)
        return {"random": [], **saved, "find_breaks": searched, "builds_up": [], "pandemic": False}
    if saved["kind"] == "latent_risk":
        return {**saved, "slope": "stochastic", "pandemic": False}
    if saved["kind"] == "count_regression":
        return {**saved, "period_effects": False, "spatial": False}
    if saved["kind"] == "box_cox":
        return {**saved, "trend": False}
    if saved["kind"] == "smeed":
        return {"first_year": "stationary", **saved}
    if saved["kind"] == "drag":
        return {key: _layer_with_earlier_defaults(layer) for key, layer in saved.items()}
    return dict(saved)


def _layer_with_earlier_defaults(layer: Any) -> Any:
    """Return a Drag's layer with the trend turned off.

    A Drag's layer is an equation, or several by name.
    """
    if not isinstance(layer, Mapping):
        return layer
    if "formula" in layer and isinstance(layer["formula"], str):
        return {**layer, "trend": False}
    return {name: _layer_with_earlier_defaults(x) for name, x in layer.items()}


def without_unused_options(saved: Mapping[str, Any]) -> dict[str, Any]:
    """Return a model's table without the empty `complete` and `ended` that every family had."""
    return {
        key: without_unused_options(value) if isinstance(value, Mapping) else value
        for key, value in saved.items()
        if not (key in ("complete", "ended") and value == {})
    }


def with_search_of_format_2(inference: Inference) -> Inference:
    """Return a fit with the breaks that were found for it by a release that did not save them."""
    model: Any = inference.model
    if model.kind != "state_space":
        return inference
    marks = [mark._asdict() for mark in model.marks_of_format_2(inference.table)]
    return replace(inference, saved_search={"marks": marks, "bursts": {}, "earlier_priors": True})


def from_format_1(
    saved: Mapping[str, Any],
    data: pd.DataFrame,
    trace: Trace,
    seed: int,
    versions: Mapping[str, str],
    stored: xr.DataTree,
) -> Inference:
    """Return a fit of format 1, with the faults that its draws came from.

    `saved` is the model's table.
    """
    faults: list[str] = []
    model = from_dict(
        without_unused_options(with_earlier_defaults(_formulas_as_read(saved, faults)))
    )
    table = _codes_as_read(model, _time_as_read(model, under_earlier_rules(data), faults), faults)
    stale = False
    for equation in model.parts.values() or [model]:
        if _has_independent_errors(equation):
            stale = True
            if (equation.rows(table).steps > 1).any():
                faults.append("after a gap, it ran independent errors as a random walk")
    sentences = [
        f"This fit was sampled by an earlier bayes_rs, and should be refitted: {fault}. "
        "Call fit.model.fit(fit.data), with the formula as you meant it."
        for fault in dict.fromkeys(faults)
    ]
    inference = Inference(
        model, data, trace, seed, versions, Origin(1, saved, table, tuple(sentences))
    )
    trace = Trace(_dummies_renamed(inference), _with_arviz_names(trace.sample_stats))
    # Where the stored log-likelihood and replicates were wrong too, they are worked out again.
    return replace(inference, trace=trace, stored=None if stale else stored)


def _with_arviz_names(stats: xr.Dataset) -> xr.Dataset:
    stats = stats.copy()
    for name in [str(name) for name in stats if str(name).split(".")[-1] == "depth"]:
        prefix = name.removesuffix("depth")
        stats[f"{prefix}tree_depth"], stats[f"{prefix}lp"] = stats[name], stats[f"{prefix}logp"]
        stats[f"{prefix}reached_max_treedepth"] = stats[name] >= _LARGEST_DEPTH
    if "energy" not in stats:  # a model of several equations
        names = [
            str(name).removesuffix(".energy") for name in stats if str(name).endswith(".energy")
        ]
        joined = join_traces({name: Trace(xr.Dataset(), extract(stats, name)) for name in names})
        stats = joined.sample_stats.drop_attrs().assign_attrs(stats.attrs)
    return stats


def _has_independent_errors(model: Family) -> bool:
    saved = model.to_dict()
    if saved["kind"] == "arima":
        return not any(saved["order"] + (saved["seasonal_order"] or [])[:3])
    return saved["kind"] == "box_cox" and not saved["ar"]


def _dummies_renamed(inference: Inference) -> xr.Dataset:
    """Return the posterior with today's names for true-or-false regressors.

    True and False in a column of objects made a category, `law[True]`. Now it is a dummy.
    """
    posterior = inference.posterior
    old = [
        dim
        for dim in posterior.coords
        if any("[True]" in str(x) for x in posterior[dim].to_numpy())
    ]
    if not old:
        return posterior
    coords = inference.model.build(inference.table).coords  # type: ignore[attr-defined]
    return posterior.assign_coords({dim: np.array(coords[dim]) for dim in old})


def _formulas_as_read(saved: Mapping[str, Any], faults: list[str]) -> dict[str, Any]:
    """Return a model's table, with its formulas and priors as format 1 read them."""
    options: dict[str, Any] = {}
    for key, value in saved.items():
        if isinstance(value, Mapping) and key != "priors":
            value = _formulas_as_read(value, faults)
        elif key == "priors":
            unbounded = [n for n, text in value.items() if _is_unbounded(text)]
            value = value | {n: value[n].replace("Truncated", "") for n in unbounded}
        elif key == "formula" and isinstance(value, str):
            value = _formula_as_read(value, faults)
        elif key in _LISTS_OF_TERMS and value:
            written = " + ".join(["y ~ 1", *([value] if isinstance(value, str) else value)])
            if (as_read := _formula_as_read(written, faults)) != written:
                value = [as_read.partition("~")[2]]
        options[key] = value
    return options


def _is_unbounded(prior: str) -> bool:
    named = "lower" in prior or "upper" in prior
    return "TruncatedNormal" in prior and prior.count(",") < 2 and not named


def _formula_as_read(text: str, faults: list[str]) -> str:
    """Return a formula as format 1 read it.

    It went to formulaic whole, whose algebra takes x^2 and x:x for x.
    """
    import formulaic

    def factors(term: Any) -> Iterator[str]:
        for factor in term.factors:
            is_column = factor.eval_method.value == "lookup"
            yield f"`{factor.expr}`" if is_column else f"{{{Expression.parse(factor.expr).text}}}"

    parsed = formulaic.Formula(text, _ordering="none")
    terms = [":".join(factors(term)) for term in parsed.rhs if str(term) != "1"]
    as_read = f"{''.join(factors(parsed.lhs[0]))} ~ {' + '.join(terms or ['1'])}"
    then = [label(term) for term in expand(as_read).terms]
    try:
        if [label(term) for term in expand(text).terms] == then:
            return text
    except InputError:
        pass
    faults.append(f"it read {text!r} as the terms {' + '.join(then)}")
    return as_read


def _codes_as_read(model: Family, table: pd.DataFrame, faults: list[str]) -> pd.DataFrame:
    """Return the table with its categories as format 1 read them.

    Text that looked like numbers was read as numbers, inside C() too.
    """
    for name in dict.fromkeys(name for formula in model.formulas for name in formula.categories):
        column = col.find_column(table, name)
        if col.is_text(column) and not col.is_categorical(column):
            numbers = col.as_numbers(column, col.row_locator(table))
            if pair := col.merged_codes(column, numbers):
                faults.append(f"it took the codes {pair[0]!r} and {pair[1]!r} of {name} for one")
            table = table.copy()
            table[column.name] = numbers
    return table


def _time_as_read(model: Family, data: pd.DataFrame, faults: list[str]) -> pd.DataFrame:
    if (time := time_column(model)) is None:
        return data
    column = col.find_column(data, time)
    counts, axis = _read_time(column)
    try:
        now = read(model, data)
    except InputError:
        now = None
    if now and now.axis == axis and (now.time == counts[now.position]).all():
        return data
    if not (now and now.calendar.unit == axis.unit and (now.time == counts[now.position]).all()):
        faults.append(
            f"it read {time!r} by {axis.unit} from {axis.text(counts.min())}, "
            "which is not what its periods are"
        )
    table = data.copy()
    table[column.name] = axis.labels(counts)
    table.attrs[AXIS] = axis
    return table


def _read_time(column: pd.Series) -> tuple[np.ndarray, TimeAxis]:
    """Return the periods and their axis as format 1 read them.

    It knew calendar years, quarters and months, weeks and days, and took all else for gaps.
    """
    codes, values = pd.factorize(column)
    if values.dtype.kind in "iuf" and abs(values).max() < 10_000:
        if (values % 1 == 0).all():
            return column.to_numpy(np.int64), CALENDAR["year"]
        values = pd.Index(MONTHS.labels((12 * values.to_numpy(float)).round()))
    day_first = find_day_first(values, "The time column")
    periods = [period for value in values if (period := parse_period(value, day_first))]
    unit, starts = periods[0].unit, [parse_period(period.start) for period in periods]
    if isinstance(values[0], pd.Period) and values[0].freq.n > 1:
        unit = "day"
    days = pd.DatetimeIndex(sorted({period.start for period in periods}))
    numbers = (days - pd.Timestamp(0)).days.to_numpy()
    gaps, weeks = np.diff(numbers), Days(7, int(numbers[0] % 7))
    same_day = days.day.nunique() == 1 or days.is_month_end.all()
    if unit != "day":
        axis = weeks if unit == "week" else CALENDAR[unit]
    elif len(days) == 1:
        axis = MONTHS
    elif not same_day and (gaps % 7 == 0).all():
        axis = weeks
    elif not same_day and np.median(gaps) < 28:
        axis = CALENDAR["day"]
    else:
        months = np.gcd.reduce(np.diff(days.year * 12 + days.month))
        axis = CALENDAR["year" if months % 12 == 0 else "quarter" if months % 3 == 0 else "month"]
    return np.array([axis.span(start)[0] for start in starts if start])[codes], axis
