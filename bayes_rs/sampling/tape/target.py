"""Record a model, and hand the recording to nutpie through its private interface."""

import ctypes
import functools
from typing import Any

import numba
import numpy as np
import nutpie
import pymc as pm
import pytensor
from nutpie.compile_pymc import CompiledPyMCModel

from bayes_rs.kernels.compiling import cache_for
from bayes_rs.sampling.tape import machine
from bayes_rs.sampling.tape.recording import Recorder
from bayes_rs.sampling.tape.slots import Slots
from bayes_rs.sampling.tape.tracing import Refused, Tracer
from bayes_rs.sampling.target import Target

# The calling conventions are private, and a mismatch would crash rather than raise.
_TESTED_VERSIONS = {nutpie: "0.16.", pytensor: "3.4."}


@functools.cache
def _interpreter() -> tuple[Any, Any]:
    options = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    with cache_for(machine.__name__) as cache:
        return (
            numba.cfunc(machine.DENSITY, cache=cache, **options)(machine.log_density),
            numba.cfunc(machine.EXPAND, cache=cache)(machine.store_nothing),
        )


class Recorded(Target):
    engine = "tape"

    def __init__(self, model: pm.Model) -> None:
        super().__init__(model)
        recorder = Recorder(self.size)
        known: dict = {value: Slots(at) for value, at in self.split(recorder.point.at).items()}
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
        # The header points to the arrays, which must therefore live as long as it does.
        self.header, self.arrays = recorder.finish(
            recorder.total(Slots(np.concatenate(parts)), [0])
        )

    def log_density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        point, gradient, value = np.array(point, float), np.empty(self.size), np.empty(1)
        if point.shape != gradient.shape:
            raise ValueError(f"A point has {self.size} coordinates, not {point.size}.")
        pointer = ctypes.POINTER(ctypes.c_double)
        pointers = (array.ctypes.data_as(pointer) for array in (point, gradient, value))
        failed = _interpreter()[0].ctypes(self.size, *pointers, self.header.ctypes.data)
        return (-np.inf if failed else value[0]), gradient

    def for_nutpie(self) -> CompiledPyMCModel:
        density, store = _interpreter()
        return CompiledPyMCModel(
            compiled_logp_func=density,
            compiled_expand_func=store,
            initial_point_func=self.starting_point,
            user_data=self.header,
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
    """Raises `Refused` unless the recording is known to be the model's log-density."""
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
    """See that nutpie still takes a recording, and finds in it the density that we do."""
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
