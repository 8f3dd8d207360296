"""Reports, as a page, a Word document or a workbook, and the folder of results."""

from bayes_rs.reporting.writing import report

__all__ = ["report"]
