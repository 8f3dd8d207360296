"""Stand-ins for modules that take seconds to import.

A model can be specified, and a study checked, without PyMC. Each name here imports its module
when an attribute is first read.
"""

import importlib
from typing import TYPE_CHECKING, Any


class _Deferred:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import pymc as pm
    import pytensor.tensor as pt
    import xarray as xr
    from scipy import sparse, special, stats
else:
    pm = _Deferred("pymc")
    pt = _Deferred("pytensor.tensor")
    xr = _Deferred("xarray")
    sparse = _Deferred("scipy.sparse")
    special = _Deferred("scipy.special")
    stats = _Deferred("scipy.stats")

# A result's `plot()` is the one way in which a lower layer reaches a higher one.
plots: Any = _Deferred("bayes_rs.plots")

type Tensor = Any
"""A PyTensor variable."""

__all__ = ["Tensor", "plots", "pm", "pt", "sparse", "special", "stats", "xr"]
