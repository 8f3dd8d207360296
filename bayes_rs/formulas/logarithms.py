"""Find the columns that hold logarithms already, as `lnaadt` does in published tables."""

import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_rs.formulas.formula import Formula
from bayes_rs.tables.rows import Rows

# Such as lnaadt, LN_AADT, logLength, log10_aadt and aadt_log; but not logging, nor lanes.
_NAMED = re.compile(
    r"^(?i:ln|lg_|log(?!g|i[ncs]|o))(?P<before>10|2(?!\d))?.|[\W_](?i:ln|log)(?P<after>10|2)?$"
)
_BASES = (math.e, 10.0, 2.0)
# The natural log of anything that is measured on a road is smaller than this.
_LARGEST = 30


def columns_of_logarithms(
    rows: Rows, table: pd.DataFrame, formulas: Sequence[Formula], notes: list[str]
) -> dict[str, float]:
    """Return the base of each term that is such a column. Notes any that only its name shows."""
    found = {}
    terms = (factor for formula in formulas for term in formula.terms for factor in term)
    for name in dict.fromkeys(factor.key for factor in terms if factor.variables == [factor.key]):
        values = rows.columns[name]
        if values.dtype == object or (values % 1 == 0).all() or abs(values).max() > _LARGEST:
            continue
        if base := base_by_values(values, table.iloc[rows.position]):
            found[name] = base
        elif named := _NAMED.search(name):
            digits = named["before"] or named["after"]
            found[name] = float(digits or math.e)
            kind = f"a logarithm to base {digits}" if digits else "a natural logarithm"
            notes.append(
                f"By its name, {name!r} is taken to be {kind}, so its elasticity is that of what "
                "it is the logarithm of. If it is not one, rename it."
            )
    return found


def is_named_a_logarithm(name: str) -> bool:
    return bool(_NAMED.search(name))


def base_by_values(values: np.ndarray, table: pd.DataFrame) -> float | None:
    """Where they are the logarithms of another column, in any unit and to two decimals."""
    for _, column in table.select_dtypes("number").items():
        other = column.to_numpy(float, na_value=np.nan)
        # Over a narrow range, any straight line would pass for a logarithm.
        if not (other > 0).all() or other.max() < 3 * other.min():
            continue
        for base in _BASES:
            if np.ptp(values - np.log(other) / np.log(base)) < 0.011:
                return base
    return None
