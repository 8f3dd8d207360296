"""Files as people really have them, read into tidy tables."""

from bayes_rs.tables.reading.table import read_table

__all__ = ["read_table"]
