"""Tables as a page shows them: the rows that matter, as text."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_rs.reporting.findings import worst_of
from bayes_rs.reporting.rankings import in_readable_units
from bayes_rs.wording import number

_MOST_ROWS = 80
_WORST = 20
_CAPTIONS = {
    "target": (
        "With 95% intervals. Falls are in % a year: that needed from the latest value, and that "
        "which the forecast's trend shows."
    ),
    "effects": "With 95% intervals, and the probability of each direction.",
    "effects_by_group": "With 95% intervals. Each group's is drawn towards the others'.",
    "heterogeneity": "The probability is that of a value above the negligible one.",
    "goodness_of_fit": "For comparison with other software. To choose a model, use compare().",
    "forecast": "With 95% intervals.",
    "peak": "The probability that each period has the highest value of all.",
    "uncertainty_shares": "How much of the forecast's variance comes from each part.",
    "backtest": "Errors are fractions; lower is better. Coverage should be near 0.9.",
    "modification_factors": "The sd is the factor's standard error. Below 1, there were fewer.",
    "sites": "Exposure is the sum of what the formula's offset is the log of, such as years.",
    "site_backtest": (
        "The share of later crashes on the worst of the network, the log score (higher is better), "
        "and the predicted total over the observed one."
    ),
    "summary": "With 95% intervals. R-hat should be 1.01 or less, and each ESS 400 or more.",
    "residual_tests": "A p-value under 0.05 is a failure. RMSPE and MAPE are fractions.",
    "prior_sensitivity": "A prior figure above 0.1 means that the prior matters.",
}
_TITLES = {"summary": "Parameters", "ranking": "Ranking at one motorisation"}


def lay_out(name: str, table: pd.DataFrame) -> dict[str, Any]:
    kind, title = name, _TITLES.get(name, name.replace("_", " ").capitalize())
    if name.startswith("forecast_"):
        kind, title = "forecast", f"Forecast of {name.removeprefix('forecast_')}"
    caption = _CAPTIONS.get(kind, table.attrs.get("caption", ""))
    if kind in ("standing", "progress", "ranking"):
        table, caption = in_readable_units(table)
    if kind == "screening":
        caption = f"Of {table.attrs['subject']}, with {table.attrs['prob']:.0%} intervals. "
        caption += f"P worst is for {worst_of(table)}."
        if table.attrs["per"]:
            caption += f" Rates are for one unit of {table.attrs['per']} and one period."
    if kind == "breaks":
        unit = table.attrs["unit"] or "its own units"
        caption = f"The size of each, in {unit}. A step lasts, and a pulse is of one period."
    if kind == "current_trend":
        unit = table.attrs["unit"] or "its own units"
        caption = f"Each group's yearly change at the end of its series, in {unit}."
    shown, which = _chosen(kind, table.reset_index())
    shown = shown.head(_MOST_ROWS)
    if len(shown) < len(table):
        caption += f" {len(shown)} of {len(table):,} rows: {which}."
    columns = (_cells(values, kind) for _, values in shown.items())
    return {
        "title": title,
        "caption": caption,
        "header": [str(column).replace("_", " ") for column in shown],
        "numeric": [dtype.kind in "iuf" for dtype in shown.dtypes],
        "rows": list(zip(*columns, strict=True)),
    }


def _chosen(kind: str, table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """The rows of a long table that a reader needs, and which those are."""
    if len(table) > 1.5 * _WORST:
        if kind == "screening":
            return table.head(_WORST), "the worst sites"
        if kind == "prior_sensitivity":
            return table.nlargest(_WORST, "prior"), "where the prior matters most"
        if kind == "residual_tests":
            return table.nsmallest(_WORST, "p_value"), "the smallest p-values"
        if (
            kind == "summary"
            and (waves := table["parameter"].str.contains(r"\[(?:cos|sin)\d+\]$")).any()
        ):
            return table[~waves], "without the seasonal waves"
    if kind == "forecast" and "group" in table and len(table) > _MOST_ROWS:
        return table[table["time"] == table["time"].max()], "the last period"
    return table, "the first"


def _cells(values: pd.Series, kind: str) -> list[str]:
    if values.dtype.kind == "M":
        return list(values.dt.strftime("%Y-%m" if (values.dt.day == 1).all() else "%Y-%m-%d"))
    if values.dtype.kind == "b":
        return ["yes" if value else "" for value in values]
    if values.dtype.kind != "f":
        return [str(value) for value in values]
    name = str(values.name)
    share = name.startswith("p_") or name in ("posterior_p", "probability")
    whole = name.startswith("ess") or (values.dropna() % 1 == 0).all()

    def cell(value: float) -> str:
        if share:  # a few thousand draws cannot show certainty
            return "<0.001" if value < 0.001 else ">0.999" if value > 0.999 else f"{value:.3f}"
        if name in ("r_hat", "prior", "likelihood"):
            return f"{value:.3f}"
        if kind == "summary" and not whole and 1000 <= value < 10_000:  # it may be a year
            return f"{value:.1f}"
        return f"{value:,.0f}" if whole or 1000 <= abs(value) < 1e12 else number(value)

    return ["" if np.isnan(value) else cell(value) for value in values]
