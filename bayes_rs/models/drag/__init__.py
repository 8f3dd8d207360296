"""DRAG, after Aparicio Izquierdo et al. (2013): exposure, accidents and their severity."""

from bayes_rs.models.drag.model import BoxCox, Drag

__all__ = ["BoxCox", "Drag"]
