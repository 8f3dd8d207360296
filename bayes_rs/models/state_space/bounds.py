"""An outcome that is an estimate with its own 95% bounds, as WHO's deaths are.

The model is of the published figures. A group's error lasts over the years, so no length of series
averages it away: each draw puts the group at one place within its bounds, in every period.
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from bayes_rs.core.family import filled_in
from bayes_rs.core.inference import Inference
from bayes_rs.deferred import special
from bayes_rs.models.state_space.options import StateSpaceOptions
from bayes_rs.tables.columns import Table, as_numbers, as_table, find_column
from bayes_rs.tables.rows import Rows

# A lower bound of 0 has no logarithm, and is taken for this share of the estimate.
_LEAST_SHARE = 0.05
# Bounds may miss their estimate by this share, as they may have been rounded.
_ROUNDING = 0.01


def relative_bounds(model: StateSpaceOptions, data: Table, rows: Rows) -> list[pd.DataFrame]:
    """Return each bound over the estimate, as periods by groups. NaN where a row has none."""
    rows, table = rows.take(rows.known), as_table(data)
    columns = (find_column(table, name).iloc[rows.position] for name in model.bounds or ())
    low, high = (as_numbers(column, rows.locate) for column in columns)
    slack = _ROUNDING * abs(rows.outcome)
    rows.refuse(
        (low > rows.outcome + slack) | (high < rows.outcome - slack) | (rows.outcome < 0),
        f"{rows.name} is negative, or is not between its bounds,",
        "`bounds` names the column of the lower one and then the upper, in the outcome's units.",
    )
    estimate = np.where(rows.outcome > 0, rows.outcome, np.nan)
    cells, groups = [rows.time, rows.group], range(max(len(rows.groups), 1))
    ratios = np.clip(low / estimate, _LEAST_SHARE, 1), np.maximum(high / estimate, 1)
    return [pd.Series(ratio, cells).unstack().reindex(columns=groups) for ratio in ratios]


def lasting_errors(
    model: StateSpaceOptions, inference: Inference, time: np.ndarray, group: np.ndarray, draws: int
) -> np.ndarray:
    """Return the true figure over the published one, as draws by those periods of those groups.

    It is lognormal on each side of 1. A period with no bounds has those of its neighbours, and a
    group with none is exact.
    """
    tables = relative_bounds(model, inference.table, inference.rows)
    low, high = (np.nan_to_num(np.log(filled_in(table, time, group))) for table in tables)
    shape = math.prod(inference.shape), tables[0].shape[1]
    places = inference.rng("bounds").standard_normal(shape)[inference.kept(draws)]
    places = (places / special.ndtri(0.975))[:, group]
    return np.exp(places * np.where(places > 0, high, -low))
