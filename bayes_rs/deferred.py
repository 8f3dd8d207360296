"""Importing the libraries that take seconds, or that need a folder for compiled code.

A model can be specified, and a study checked, without PyMC. Each name here imports its module
when an attribute is first read.
"""

import atexit
import importlib
import os
import shutil
import sys
import tempfile
from pathlib import Path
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


def is_writable(folder: Path, longest: int = 0) -> bool:
    """Whether the folder exists or can be made, and takes a file with so long a name."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, prefix="_" * max(longest - 8, 1)):
            return True
    except OSError:
        return False


def give_pytensor_a_folder() -> None:
    """PyTensor cannot be imported without one. Where it has none, it gets one for this process."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    home = Path(os.path.expanduser("~"))
    if "pytensor" in sys.modules or "compiledir" in flags or (home / ".pytensorrc").is_file():
        return
    usual = home / ".pytensor"
    if sys.platform == "win32" or os.access(usual if usual.exists() else home, os.W_OK):
        return
    folder = tempfile.mkdtemp(prefix="bayes_rs-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, [flags, f"base_compiledir={folder}"]))
