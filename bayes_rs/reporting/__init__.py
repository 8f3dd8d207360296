"""The HTML report and the folder of results."""

from bayes_rs.reporting.page import report

__all__ = ["report"]
