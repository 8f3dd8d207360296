"""A model's log-density and gradient, in the form that nutpie samples.

PyTensor's own compiler takes 10 to 50 s over each of these models, and again whenever a term is
added. The graph is recorded instead, in a fraction of a second, and run by `kernels.tape`.
"""

import ctypes
import functools
import math
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import pymc as pm
from nutpie.compile_pymc import CompiledPyMCModel

from bayes_rs.core.deferred import Tensor
from bayes_rs.core.graph.evaluation import run
from bayes_rs.core.graph.recording import Recorder
from bayes_rs.core.graph.slots import Slots
from bayes_rs.core.graph.tracing import Tracer
from bayes_rs.kernels import tape


@functools.cache
def _machine() -> tuple[Any, Any]:
    options = {"cache": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    return (
        numba.cfunc(tape.DENSITY, **options)(tape.log_density),
        numba.cfunc(tape.EXPAND, cache=True)(tape.copy_point),
    )


@dataclass(frozen=True, eq=False)
class Target:
    model: pm.Model
    shapes: dict[Tensor, tuple[int, ...]]
    header: np.ndarray
    arrays: list[np.ndarray]
    """What the header points to, kept alive."""

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    def log_density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient at one point of the sampler's coordinates."""
        point, gradient, value = np.array(point, float), np.empty(self.size), np.empty(1)
        pointer = ctypes.POINTER(ctypes.c_double)
        pointers = (array.ctypes.data_as(pointer) for array in (point, gradient, value))
        failed = _machine()[0].ctypes(len(point), *pointers, self.header.ctypes.data)
        return (-np.inf if failed else value[0]), gradient

    def starting_point(self, seed: int | None) -> np.ndarray:
        rng, pieces = np.random.default_rng(seed), []
        for value, shape in self.shapes.items():
            centre, reach = getattr(value.tag, "start", (0.0, 1.0))
            pieces.append(np.ravel(centre + reach * rng.uniform(-1, 1, shape)))
        return np.concatenate(pieces)

    def for_nutpie(self) -> CompiledPyMCModel:
        density, copy = _machine()
        return CompiledPyMCModel(
            compiled_logp_func=density,
            compiled_expand_func=copy,
            initial_point_func=self.starting_point,
            user_data=self.header,
            n_expanded=self.size,
            shape_info=(["point"], [slice(self.size)], [(self.size,)]),
            _n_dim=self.size,
            _shapes={"point": (self.size,)},
            _coords={},
            dims={},
            shared_data={},
            shared_var_keys={},
            logp_func=None,
            expand_func=None,
        )

    def variables(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The model's parameters and deterministics at each point."""
        named = self.model.free_RVs + self.model.deterministics
        values = run(self.model.replace_rvs_by_values(named), split(points, self.shapes))
        return {
            variable.name: np.broadcast_to(value, (len(points), *value.shape[1:]))
            for variable, value in zip(named, values, strict=True)
        }


def split(points: np.ndarray, shapes: dict[Tensor, tuple[int, ...]]) -> dict[Tensor, np.ndarray]:
    """Each coordinate's share of the last axis."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    pieces = zip(shapes.items(), np.split(points, ends[:-1], axis=-1), strict=True)
    return {value: piece.reshape(points.shape[:-1] + shape) for (value, shape), piece in pieces}


def record(model: pm.Model) -> Target:
    """Every free variable that is not a scalar must have named dims."""
    shapes = {}
    for variable in model.free_RVs:
        dims = model.named_vars_to_dims.get(variable.name, ())
        lengths = (int(model.dim_lengths[dim].get_value()) for dim in dims)
        shapes[model.rvs_to_values[variable]] = tuple(lengths)
    recorder = Recorder(sum(map(math.prod, shapes.values())))
    known: dict = {value: Slots(at) for value, at in split(recorder.point.at, shapes).items()}
    terms = list(model.potentials)
    for variable in model.basic_RVs:
        value, inputs = model.rvs_to_values[variable], variable.owner.inputs
        if transform := model.rvs_to_transforms.get(variable):
            terms.append(transform.log_jac_det(value, *inputs))
            value = transform.backward(value, *inputs)
        known[variable] = value
        terms.append(pm.logp(variable, value, warn_rvs=False))
    tracer = Tracer(recorder, known)
    parts = [recorder.lift(tracer.value(term)).at.ravel() for term in terms]
    total = recorder.total(Slots(np.concatenate(parts)), [0])
    return Target(model, shapes, *recorder.finish(total))
