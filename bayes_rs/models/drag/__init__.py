"""The DRAG family, after Aparicio et al.: exposure, accidents and severity in Box-Cox form."""

from bayes_rs.models.drag.model import BoxCox
from bayes_rs.models.drag.system import Drag

__all__ = ["BoxCox", "Drag"]
