"""Structural time series: level, slope, seasonal, regressors and interventions."""

from bayes_rs.models.state_space.model import StateSpace

__all__ = ["StateSpace"]
