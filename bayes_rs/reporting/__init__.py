"""Reports, as a page, a Word document or a workbook."""

import importlib

from bayes_rs.reporting.writing import report

__all__ = ["report"]


# Importing a question's words registers its analyses.
for _module in (
    "effects.words", "forecasts.words",  "countries.words", "roads.words",
    "forecasts.backtest_words", "laws.words", "monitoring.words", "explaining.words",
):  # fmt: skip
    importlib.import_module(f"bayes_rs.questions.{_module}")
