"""Compiled functions through which the interpreter calls a kernel."""

import functools
import hashlib
from typing import Any

import pytensor
from pytensor.link.numba.cache import compile_numba_function_src

from bayes_rs.distributions.ops import Kernel
from bayes_rs.kernels.compiling import c_function, fingerprint
from bayes_rs.sampling.tape import machine


def address(op: Kernel, ndims: tuple[int, ...]) -> int:
    """Of the adapter for arguments with those numbers of axes."""
    return _adapter(op, ndims).address


@functools.cache
def _adapter(op: Kernel, ndims: tuple[int, ...]) -> Any:
    # Every array comes with three axes, of which the first may be spare.
    arrays = [f"array(memory, constants, at, {i}){'[0]' * (3 - n)}" for i, n in enumerate(ndims)]
    lines = [
        "def call(memory, constants, at):",
        f"    out = kernel({', '.join(arrays)})",
        *(
            f"    store(memory, at, {len(ndims) + i}, out[{i}].ravel())"
            for i in range(len(op.like))
        ),
    ]
    source = "\n".join(lines)
    scope = {
        "kernel": op.kernel,
        "array": machine.array,
        "store": machine.store,
        "__name__": __name__,
    }
    versions = [fingerprint(module) for module in (op.module, machine.__name__)]
    key = hashlib.sha256(f"{versions} {op.function} {source}".encode()).hexdigest()[:16]
    function = compile_numba_function_src(source, "call", scope, cache_key=key)
    return c_function(function, machine.ADAPTER, pytensor.config.numba__cache)
