"""Smeed's law: deaths per vehicle fall as vehicles per person rise."""

from bayes_rs.models.smeed.model import Smeed

__all__ = ["Smeed"]
