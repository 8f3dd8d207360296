"""The two routes from a PyMC model to nutpie.

PyTensor's compiler is the reference, and takes any model. The tape saves the 10 to 60 s that it
needs. It is optional: whatever stops it, the reference takes over.
"""

import copy
import importlib
from typing import Any

import numpy as np
import nutpie
import pymc as pm

from bayes_rs.errors import InputError
from bayes_rs.sampling.progress import say
from bayes_rs.sampling.settings import Engine
from bayes_rs.sampling.target import Target, chosen_starts


class Compiled(Target):
    """Through nutpie's public interface alone."""

    engine = "pytensor"

    def __init__(self, model: pm.Model) -> None:
        super().__init__(model)
        self._compiled = nutpie.compile_pymc_model(
            model, initial_points=chosen_starts(model), var_names=[]
        )

    def log_density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._compiled.logp_func(np.array(point, float))
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        return float(value) if finite else -np.inf, np.array(gradient)

    def for_nutpie(self) -> Any:
        return self._compiled

    def reloaded(self) -> Target:
        shared = (variable for variable in self._compiled.logp_func.get_shared() if variable.name)
        other = copy.copy(self)
        other._compiled = self._compiled.with_data(**{x.name: x.get_value() for x in shared})
        return other


def compile_model(model: pm.Model, engine: Engine = "auto", progress: bool = False) -> Target:
    reason = "engine='pytensor' asks for it"
    if engine == "auto":
        try:
            return importlib.import_module("bayes_rs.sampling.tape").record(model)
        except InputError:
            raise
        except Exception as error:  # a refusal, no tape, or a change in what it relies on
            reason = f"the accelerator cannot run this model: {error}"
    say(
        progress,
        f"Compiling with PyTensor, which can take a minute, because {reason.rstrip('.')}.",
    )
    return Compiled(model)
