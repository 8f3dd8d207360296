"""Crash counts at sites, or by month."""

from bayes_rs.models.counts.model import CountRegression

__all__ = ["CountRegression"]
