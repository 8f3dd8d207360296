"""A module for each analysis, which registers it and words its result.

A study runs its requests in this order.
"""

import importlib

for _name in (
    "effects", "forecasts", "targets", "rankings", "screening", "backtests", "laws", "treatments",
    "monitoring", "explanations", "plans", "appraisals",
):  # fmt: skip
    importlib.import_module(f"{__name__}.{_name}")
