"""Regression with seasonal ARIMA errors."""

from bayes_rs.models.arima.model import Arima

__all__ = ["Arima"]
