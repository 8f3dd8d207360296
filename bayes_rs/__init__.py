"""Bayesian road-safety models on PyMC and ArviZ."""

import importlib
from typing import Any

import lazy_loader

from bayes_rs.caches import give_pytensor_a_folder

# The stub beside this file lists the names. Each is imported on first use, so that the command
# line starts at once.
_exported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

give_pytensor_a_folder()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("bayes-rs")
    return _exported(name)
