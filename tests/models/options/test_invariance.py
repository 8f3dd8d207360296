"""What must change nothing, in any family: the table's order, names, types, units and gaps."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest

from bayes_rs.models import from_dict
from tests.cases import CASES
from tests.helpers import fit_at_one_point, log_density_changes

pytestmark = pytest.mark.parametrize("name", CASES)


def results(model, data, scenario):
    """The posterior's shape between fixed points; and at one, the residuals and the forecast."""
    fit = fit_at_one_point(model, data, copies=2)
    found = [log_density_changes(model.build(data))]
    if model.is_series:
        found += [fit.residuals()["residual"], fit.forecast(2, scenario).draws.to_numpy().ravel()]
    return found


def assert_same(found, expected):
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-6)


@pytest.mark.long
def test_order_names_and_types(name):
    case, rng = CASES[name](), np.random.default_rng(1)
    expected = results(case.model, case.data, case.scenario)
    shuffled = case.data.iloc[rng.permutation(len(case.data)), rng.permutation(case.data.shape[1])]
    for data in (
        polars.from_pandas(shuffled),
        shuffled.convert_dtypes(dtype_backend="pyarrow").rename(columns=str.upper),
        shuffled.astype(object),
    ):
        assert_same(results(case.model, data, case.scenario), expected)
    arrow, nullable = pyarrow.Table.from_pandas(shuffled), shuffled.convert_dtypes()
    assert (
        case.model.describe(arrow)
        == case.model.describe(nullable)
        == case.model.describe(case.data)
    )

    # Names that differ only in their signs, and that Python could not take for its own.
    names = {
        column: f"class {'%<²$'[i % 4] * (1 + i // 4)} (a~b)"
        for i, column in enumerate(case.data)
        if column != "population"  # which the manual promises to know
    }

    def renamed(value, key=""):
        if isinstance(value, dict):
            return {k: v if k == "kind" else renamed(v, k) for k, v in value.items()}
        if isinstance(value, list):
            return [renamed(item, "formula") for item in value]
        if key == "formula" and isinstance(value, str):
            return re.sub(r"\w+", lambda m: f"`{names[m[0]]}`" if m[0] in names else m[0], value)
        return names.get(value, value)

    model = from_dict(renamed(json.loads(json.dumps(case.model.to_dict()))))
    scenario = {names.get(key, key): value for key, value in (case.scenario or {}).items()}
    assert_same(results(model, case.data.rename(columns=names), scenario), expected)


@pytest.mark.long
def test_an_absent_row_is_a_missing_value(name):
    case = CASES[name]()
    inner = case.data.index[:-1]
    gone = [inner[0], *np.random.default_rng(1).choice(inner[1:], 3, replace=False)]
    emptied = case.data.astype(dict.fromkeys(case.model.outcomes, float))
    emptied.loc[gone, case.model.outcomes] = np.nan
    if name == "vans":  # a gap is drawn too, and its traffic would shift the counts' random numbers
        emptied["kms"] = emptied["kms"].mask(emptied.index.isin(gone))
    assert_same(
        *(results(case.model, data, case.scenario) for data in (emptied, case.data.drop(gone)))
    )


MEASURED = {
    "drivers": 1e3, "drivers_killed": 1e-2, "kms": 1e-6, "petrol_price": 100, "cars": 1e4,
    "population": 1e-3, "vehicle_miles": 1.609, "friction": 1e-3, "expose": 1e5,
}  # fmt: skip


def test_units(name):
    case = CASES[name]()
    if name == "state_space":  # a count has no units, so its drivers are taken for an amount
        case.model = replace(case.model, outcome_kind="amount")
    data = case.data.assign(**{n: case.data[n] * x for n, x in MEASURED.items() if n in case.data})
    if not set(MEASURED) & {*case.model.outcomes, *case.model.inputs}:  # only counts: their origin
        data = data.assign(year=data["year"] - 1900)
    fits = [fit_at_one_point(case.model, table) for table in (case.data, data)]
    pd.testing.assert_series_equal(*(fit.residuals()["residual"] for fit in fits), atol=1e-5)
    assert_same(*([log_density_changes(case.model.build(fit.data))] for fit in fits))
