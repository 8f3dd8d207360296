"""Exposure and risk as hidden trends."""

from bayes_rs.models.latent_risk.model import LatentRisk

__all__ = ["LatentRisk"]
