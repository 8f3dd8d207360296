"""Bayesian road-safety models on PyMC and ArviZ.

A model, such as `StateSpace`, is a specification. Its `fit(data)` gives a `Fit`, whose `forecast`
gives a `Forecast`. All else is a function of these: `effects`, `rank`, `target`, `screen`, `report`
and those in `plots`. `load_dataset()` lists the tables to try them on.
"""

import importlib
from typing import Any

import lazy_loader

from bayes_rs.deferred import give_pytensor_a_folder

# The stub beside this file lists the names. Each is imported on first use, so that the command
# line starts at once.
_exported, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

give_pytensor_a_folder()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("bayes-rs")
    return _exported(name)
