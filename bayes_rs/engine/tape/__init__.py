"""An accelerator: a model's log-density recorded as instructions for one precompiled interpreter.

Recording takes a tenth of a second, where PyTensor's compiler takes 10 to 60. The tape knows a
fixed list of operations, and refuses a model that has any other. Nothing else in the package
depends on this folder.
"""

import ctypes
import functools
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
from nutpie.compile_pymc import CompiledPyMCModel

from bayes_rs.deferred import Tensor
from bayes_rs.engine.kernels.compiling import c_function, cache_for
from bayes_rs.engine.sampling.target import Target
from bayes_rs.engine.tape import machine
from bayes_rs.engine.tape.recording import Program, Recorder, Slots
from bayes_rs.engine.tape.tracing import Refused, Tracer

# Record a model, and hand the recording to nutpie through its private interface.

# The calling conventions are private, and a mismatch would crash rather than raise.
_TESTED_VERSIONS = {nutpie: "0.16.", pytensor: "3.4."}
_CALL = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)


@functools.cache
def _interpreter() -> tuple[Any, Any]:
    options = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    with cache_for(machine.__name__) as cache:
        return (
            c_function(machine.log_density, machine.DENSITY, cache, **options),
            c_function(machine.store_nothing, machine.EXPAND, cache),
        )


class Recorded(Target):
    engine = "tape"

    def __init__(self, model: pm.Model) -> None:
        super().__init__(model)
        tracer, terms = self._tracer(), list(model.potentials)
        for variable in model.basic_RVs:
            value, inputs = model.rvs_to_values[variable], variable.owner.inputs
            if transform := model.rvs_to_transforms.get(variable):
                terms.append(transform.log_jac_det(value, *inputs))
            terms.append(pm.logp(variable, self._values[variable], warn_rvs=False))
        recorder = tracer.recorder
        parts = [recorder.lift(tracer.value(term)).at.ravel() for term in terms]
        self.program = recorder.with_gradient(recorder.total(Slots(np.concatenate(parts)), [0]))
        # Recorded now, since the model's shared variables may be changed later.
        self._named = self._record_variables()

    def _tracer(self) -> Tracer:
        """Return a new one, that knows each random variable by its value."""
        recorder = Recorder(self.size)
        known: dict = {value: Slots(at) for value, at in self.split(recorder.point.at).items()}
        return Tracer(recorder, known | self._values)

    @functools.cached_property
    def _values(self) -> dict[Tensor, Tensor]:
        by_variable = {}
        for variable in self.model.basic_RVs:
            value = self.model.rvs_to_values[variable]
            transform = self.model.rvs_to_transforms.get(variable)
            by_variable[variable] = (
                transform.backward(value, *variable.owner.inputs) if transform else value
            )
        return by_variable

    def _record_variables(self) -> tuple[Program, list[Slots]] | None:
        tracer, named = self._tracer(), self.model.free_RVs + self.model.deterministics
        try:
            slots = [tracer.recorder.lift(tracer.value(variable)) for variable in named]
        except Refused:  # a deterministic may use what the density does not
            return None
        results = np.concatenate([slot.at.ravel() for slot in slots])
        return tracer.recorder.without_gradient(results), slots

    def _run(self, program: Program, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the value and the other results at each point.

        The value is -inf if any is not finite.
        """
        points = np.array(points, float, order="C")
        if points.shape[1:] != (self.size,):
            raise ValueError(f"A point has {self.size} coordinates, not {points[0].size}.")
        values, results = np.empty(len(points)), np.empty((len(points), program.header[-1]))
        function, header = _CALL(_interpreter()[0].address), program.header.ctypes.data
        rows = (x.ctypes.data + x.strides[0] * np.arange(len(x)) for x in (points, results, values))
        failed = [
            function(self.size, *at, header)
            for at in zip(*map(np.ndarray.tolist, rows), strict=True)
        ]
        return np.where(failed, -np.inf, values), results

    def log_density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        values, gradients = self._run(self.program, np.asarray(point)[None])
        return values[0], gradients[0]

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        return self._run(self.program, points)[0]

    def variables(self, points: np.ndarray) -> dict[str, np.ndarray]:
        if self._named is None:
            return super().variables(points)
        (program, slots), named = self._named, self.model.free_RVs + self.model.deterministics
        ends = np.cumsum([slot.at.size for slot in slots])
        pieces = np.split(self._run(program, points)[1], ends[:-1], axis=1)
        return {
            variable.name: piece.reshape(len(points), *slot.shape).astype(variable.dtype)
            for variable, slot, piece in zip(named, slots, pieces, strict=True)
        }

    def for_nutpie(self) -> CompiledPyMCModel:
        density, store = _interpreter()
        return CompiledPyMCModel(
            compiled_logp_func=density,
            compiled_expand_func=store,
            initial_point_func=self.starting_point,
            user_data=self.program.header,
            n_expanded=1,
            shape_info=(["nothing"], [slice(1)], [(1,)]),
            _n_dim=self.size,
            _shapes={"nothing": (1,)},
            _coords={},
            dims={},
            shared_data={},
            shared_var_keys={},
            logp_func=None,
            expand_func=None,
        )

    def reloaded(self) -> Target:
        return Recorded(self.model)


def record(model: pm.Model) -> Recorded:
    """Record the model's log-density, and raise `Refused` unless it is known to match."""
    for package, tested in _TESTED_VERSIONS.items():
        if not package.__version__.startswith(tested):
            raise Refused(f"it has not been tested with {package.__name__} {package.__version__}")
    if not model.check_bounds or any(
        value.dtype != "float64" for value in model.continuous_value_vars
    ):
        raise Refused("it needs float64 parameters and checked bounds")
    target = Recorded(model)
    _try_nutpie(target)
    return target


def _try_nutpie(target: Recorded) -> None:
    """Check that nutpie still takes a recording, and finds in it the density that we do."""
    point = target.starting_point(0)
    if not np.isfinite(target.log_density(point)[0]):
        target.for_nutpie()
        return
    options = {"draws": 1, "tune": 1, "chains": 1, "seed": 0, "maxdepth": 1, "progress_bar": False}
    trace = nutpie.sample(
        target.for_nutpie(), store_unconstrained=True, return_raw_trace=True, **options
    )
    stats = trace.get_arrow_trace()[1][0]
    point, value = (stats.column(name).to_pylist()[-1] for name in ("unconstrained_draw", "logp"))
    if not np.isclose(target.log_density(point)[0], value):
        raise Refused("nutpie no longer reads it as it did")


# An accelerator: a model's log-density recorded as instructions for one precompiled interpreter.

__all__ = ["Refused", "record"]
