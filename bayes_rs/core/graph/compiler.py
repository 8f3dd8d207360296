"""Compile a model's log-density for nutpie once for each shape of graph, and keep it on disk.

`nutpie.compile_pymc_model` compiles again for every model object, and fixes the sizes of its
arrays. Here sizes and data reach the compiled function through a table of addresses, and the cache
is keyed on the structure of the graph. New data, priors or backtest folds then compile nothing.
"""

import ctypes
import functools
import hashlib
import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numba import types
from nutpie.compile_pymc import CompiledPyMCModel, address_as_void_pointer
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Constant, clone_replace, rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.link.numba.cache import compile_numba_function_src

from bayes_rs.core.deferred import Tensor
from bayes_rs.core.graph.evaluation import run
from bayes_rs.core.graph.ops import link_kernels

_DOUBLES = types.CPointer(types.double)
_DENSITY = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
_EXPAND = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)
_OPTIONS = {"no_cfunc_wrapper": True, "no_cpython_wrapper": True}
_compiled: dict[str, Any] = {}


@dataclass(frozen=True, eq=False)
class Target:
    """A log-density over the sampler's coordinates, bound to one model's data."""

    model: pm.Model
    function: Any
    shapes: dict[Tensor, tuple[int, ...]]
    arrays: list[np.ndarray]
    table: np.ndarray

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes.values())

    def log_density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient at one point."""
        point, gradient, value = np.array(point, float), np.empty(self.size), np.empty(1)
        pointer = ctypes.POINTER(ctypes.c_double)
        pointers = (array.ctypes.data_as(pointer) for array in (point, gradient, value))
        failed = self.function.ctypes(self.size, *pointers, self.table.ctypes.data)
        return (-np.inf if failed else value[0]), gradient

    def starting_point(self, seed: int | None) -> np.ndarray:
        rng, pieces = np.random.default_rng(seed), []
        for value, shape in self.shapes.items():
            centre, reach = getattr(value.tag, "start", (0.0, 1.0))
            pieces.append(np.ravel(centre + reach * rng.uniform(-1, 1, shape)))
        return np.concatenate(pieces)

    def for_nutpie(self) -> CompiledPyMCModel:
        return CompiledPyMCModel(
            compiled_logp_func=self.function,
            compiled_expand_func=_copy(),
            initial_point_func=self.starting_point,
            user_data=self.table,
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
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes.values()])
        pieces = zip(self.shapes.items(), np.split(points, ends[:-1], axis=1), strict=True)
        given = {value: piece.reshape(-1, *shape) for (value, shape), piece in pieces}
        named = self.model.free_RVs + self.model.deterministics
        values = run(self.model.replace_rvs_by_values(named), given)
        return {
            variable.name: np.broadcast_to(value, (len(points), *value.shape[1:]))
            for variable, value in zip(named, values, strict=True)
        }


def compile_target(model: pm.Model) -> Target:
    key, shared = _fingerprint(model)
    if key not in _compiled:
        link_kernels(model)
        _compiled[key] = _compile(model, shared, key)
    shapes = {}
    for variable in model.free_RVs:
        dims = model.named_vars_to_dims.get(variable.name, ())
        lengths = (int(model.dim_lengths[dim].get_value()) for dim in dims)
        shapes[model.rvs_to_values[variable]] = tuple(lengths)
    arrays = [np.array(variable.get_value(), order="C") for variable in shared]
    table, offset = [], 0
    for shape in shapes.values():
        table += [8 * offset, *shape]
        offset += int(np.prod(shape))
    for array in arrays:
        table += [array.ctypes.data, *array.shape]
    return Target(model, _compiled[key], shapes, arrays, np.array(table, dtype=np.int64))


def _fingerprint(model: pm.Model) -> tuple[str, list[Tensor]]:
    """A hash of all that the compiled code depends on, and the data variables in a fixed order."""
    roots = [*model.basic_RVs, *model.potentials]
    roots += [model.rvs_to_values[variable] for variable in model.basic_RVs]
    parts = [_environment(), f"{len(model.free_RVs)} {len(model.observed_RVs)}"]
    for variable in model.free_RVs:
        transform = model.rvs_to_transforms[variable]
        parts.append(type(transform).__name__)
        if transform is not None:
            inputs = (model.rvs_to_values[variable], *variable.owner.inputs)
            roots += [transform.backward(*inputs), transform.log_jac_det(*inputs)]
    numbers: dict[Tensor, int] = {}

    def number(variable: Tensor) -> int:
        if variable not in numbers:
            numbers[variable] = len(numbers)
            constant = isinstance(variable, Constant)
            parts.append(f"{variable.type} {constant and np.asarray(variable.data).tolist()}")
        return numbers[variable]

    def describe(outputs: Sequence[Tensor]) -> None:
        for node in toposort(outputs):
            links = [number(variable) for variable in (*node.inputs, *node.outputs)]
            parts.append(f"{type(node.op).__name__} {node.op} {links}")
            describe(getattr(node.op, "inner_outputs", ()))
        parts.append(str([number(output) for output in outputs]))

    describe(roots)
    shared = [
        variable
        for variable in numbers
        if isinstance(variable, SharedVariable) and isinstance(variable.type, pt.TensorType)
    ]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest(), shared


@functools.cache
def _environment() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    versions = (pm.__version__, pytensor.__version__, numba.__version__)
    return f"{versions} {hashlib.sha256(sources).hexdigest()}"


def _graph_function(model: pm.Model, shared: list[Tensor]) -> Any:
    """The log-density and its gradients, as a Numba function of the coordinates and the data."""
    values = [model.rvs_to_values[variable] for variable in model.free_RVs]
    # The transforms keep parameters in range, and the priors' arguments were checked on reading.
    rewrites = ["local_remove_check_parameter", "canonicalize", "stabilize"]
    density = rewrite_graph(model.logp(), include=rewrites)
    gradients = pt.grad(density, values, disconnected_inputs="ignore")
    inputs = {variable: variable.type() for variable in shared}
    outputs = clone_replace([density, *gradients], inputs)
    return pytensor.function(
        [*values, *inputs.values()],
        [pytensor.Out(output, borrow=True) for output in outputs],
        mode="NUMBA",
        on_unused_input="ignore",
    ).vm.jit_fn


def _compile(model: pm.Model, shared: list[Tensor], key: str) -> Any:
    values = [model.rvs_to_values[variable] for variable in model.free_RVs]
    arguments, stores, slot = [], [], 0
    for i, variable in enumerate([*values, *shared]):
        address = f"table[{slot}]" + (" + np.int64(x.ctypes.data)" if i < len(values) else "")
        shape = "".join(f"table[{slot + 1 + axis}], " for axis in range(variable.ndim))
        arguments.append(f"carray(pointer({address}), ({shape}), np.{variable.dtype})")
        if i < len(values) and variable.ndim:
            stores.append(f"store(gradient, table[{slot}] // 8, results[{i + 1}])")
        elif i < len(values):  # Numba's `flat` can skip the element of a 0-d array
            stores.append(f"gradient[table[{slot}] // 8] = results[{i + 1}].item()")
        slot += 1 + variable.ndim
    # Numba cannot read a call, or a tuple, that Python spells with more than 30 items.
    tuples = (f"({', '.join(chunk)},)" for chunk in itertools.batched(arguments, 25))
    source = f"""
def log_density(size, x_, gradient_, value_, table_):
    x, gradient = carray(x_, size), carray(gradient_, size)
    table = carray(table_, {slot}, np.int64)
    arrays = {" + ".join(tuples)}
    try:
        results = graph(*arrays)
        value_[0] = results[0].item()
        {"; ".join(stores)}
    except Exception:
        return 1
    for i in range(size):
        if not np.isfinite(gradient[i]):
            return 3
    return 0 if np.isfinite(value_[0]) else 4
"""

    def graph(*arrays: Any) -> Any: ...

    # Numba asks for this only when its cache lacks the function: PyTensor's work is skipped too.
    @numba.extending.overload(graph, strict=False, jit_options=_OPTIONS)
    def implement(*arrays: Any) -> Any:
        return _graph_function(model, shared).py_func

    scope = {"np": np, "carray": numba.carray, "pointer": address_as_void_pointer}
    scope |= {"graph": graph, "store": _store, "__name__": __name__}
    function = compile_numba_function_src(source, "log_density", scope, cache_key=key)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaPerformanceWarning)
        return numba.cfunc(_DENSITY, cache=True)(function)


@numba.njit(cache=True)
def _store(flat: np.ndarray, offset: int, values: np.ndarray) -> None:
    for i, value in enumerate(values.flat):
        flat[offset + i] = value


@functools.cache
def _copy() -> Any:
    return numba.cfunc(_EXPAND, cache=True)(_copy_point)


def _copy_point(size: int, expanded: int, point: Any, out: Any, table: Any) -> int:
    for i in range(size):
        out[i] = point[i]
    return 0
