"""Run a recorded list of array instructions: a log-density, then its gradient.

This one function is compiled once, and serves every model. An instruction is a row of integers
that starts with its kind. Its operands are addresses: from 0 up in the working memory, which starts
as zeros, and from -1 down in the constants.
"""

import functools
import hashlib
import math
from typing import Any

import numba
import numpy as np
import pytensor
from numba import carray, njit, types
from numba.core import cgutils
from pytensor.link.numba.cache import compile_numba_function_src

from bayes_rs.engine.graph.ops import Kernel
from bayes_rs.engine.kernels.compiling import c_function, compiler, fingerprint
from bayes_rs.engine.kernels.elementary import exp, inlined

# ELEMENT   function, count, out, a, a's stride, b, b's stride, partials for a, partials for b
# PRODUCT   count, out, out's stride, a, a's stride, b, b's stride:   out += a * b
# MOVE      count, targets, sources, backwards:   target += source, one after another
# MATRIX    rows, columns, matrix by columns, vector, out, transposed:   out += matrix @ vector
# CALL      a function's address, and where its arrays are listed
ELEMENT, PRODUCT, MOVE, MATRIX, CALL = range(5)
WIDTH = 10

FUNCTIONS = (
    "add", "sub", "mul", "true_div", "pow", "sqrt", "exp", "log", "log1p", "expm1", "abs",
    "sigmoid", "softplus", "sin", "cos", "arctan2", "exprel", "lt", "le", "eq", "keep",
)  # fmt: skip
(
    _ADD, _SUB, _MUL, _DIV, _POW, _SQRT, _EXP, _LOG, _LOG1P, _EXPM1, _ABS,
    _SIGMOID, _SOFTPLUS, _SIN, _COS, _ARCTAN2, _EXPREL, _LT, _LE, _EQ, _KEEP,
) = range(len(FUNCTIONS))  # fmt: skip

_DOUBLES = types.CPointer(types.float64)
ADAPTER = types.void(_DOUBLES, _DOUBLES, types.CPointer(types.int64))
"""What CALL calls: the memory, the constants, and four integers an array (address, shape)."""
DENSITY = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
EXPAND = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)


@numba.extending.intrinsic
def _pointer(context: Any, address: Any, dtype: Any) -> Any:
    result = types.CPointer(dtype.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(result))

    return result(address, dtype), generate


@numba.extending.intrinsic
def _operand(context: Any, memory: Any, constants: Any, address: Any) -> Any:
    """Return a pointer to what an address names."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        memory, constants, address = arguments
        constant = builder.icmp_signed("<", address, address.type(0))
        in_constants = builder.gep(constants, [builder.not_(address)])
        return builder.select(constant, in_constants, builder.gep(memory, [address]))

    return _DOUBLES(memory, constants, types.int64), generate


@numba.extending.intrinsic
def _call(context: Any, address: Any, memory: Any, constants: Any, arrays: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, *pointers = arguments
        kind = cgutils.ir.FunctionType(cgutils.ir.VoidType(), [p.type for p in pointers])
        builder.call(builder.inttoptr(address, kind.as_pointer()), pointers)

    return types.void(address, memory, constants, arrays), generate


@njit(inline="always")
def _elementary(function: int, x: float, y: float) -> tuple[float, float, float]:
    """Return a function's value, and its derivatives for x and y."""
    if function == _DIV:
        return x / y, 1 / y, -x / (y * y)
    if function == _POW:  # of a constant exponent
        return x**y, y * x ** (y - 1), 0.0
    if function == _SQRT:
        return math.sqrt(x), 0.5 / math.sqrt(x), 0.0
    if function == _LOG:
        return math.log(x), 1 / x, 0.0
    if function == _LOG1P:
        return math.log1p(x), 1 / (1 + x), 0.0
    if function == _EXPM1:
        return math.expm1(x), math.exp(x), 0.0
    if function == _ABS:
        return abs(x), math.copysign(1.0, x), 0.0
    if function in (_SIGMOID, _SOFTPLUS):
        small = math.exp(-abs(x))
        share = (1.0 if x > 0 else small) / (1 + small)
        if function == _SIGMOID:
            return share, small / (1 + small) ** 2, 0.0
        return max(x, 0.0) + math.log1p(small), share, 0.0
    if function == _SIN:
        return math.sin(x), math.cos(x), 0.0
    if function == _COS:
        return math.cos(x), -math.sin(x), 0.0
    if function == _ARCTAN2:
        return math.atan2(x, y), y / (x * x + y * y), -x / (x * x + y * y)
    if function == _KEEP:  # x where y holds, and otherwise 0, even if x is NaN
        return (x, 1.0, 0.0) if y else (0.0, 0.0, 0.0)
    holds = x < y if function == _LT else x <= y if function == _LE else x == y
    return (1.0 if holds else 0.0), 0.0, 0.0


@inlined
def _exp(x: float) -> float:
    return exp(x) if x < 700 else x * math.inf


@inlined
def _exprel(x: float) -> tuple[float, float]:
    """Return (exp(x) - 1) / x, and its derivative."""
    power, small = _exp(x), abs(x) < 1e-3
    ratio = 1 + x / 2 * (1 + x / 3 * (1 + x / 4)) if small else (power - 1) / x
    return ratio, 0.5 + x / 3 * (1 + 3 * x / 8) if small else (power - ratio) / x


@inlined
def _arithmetic(function: int, x: float, y: float) -> float:
    return x * y if function == _MUL else x + y if function == _ADD else x - y


@inlined
def _term(seed: float, partial: float) -> float:
    """Return a branch that was not taken has an adjoint of 0, and may have a NaN partial."""
    return seed * partial if seed != 0 else 0.0


def log_density(size: int, point: Any, gradient: Any, value: Any, header: Any) -> int:
    """Run the program, in the form that nutpie calls. The point is first in memory.

    The first of the listed results goes to `value`, and the others to `gradient`.
    """
    program_at, length, indices_at, constants_at, extent, first, count = carray(header, 7, np.int64)
    program = carray(_pointer(program_at, np.int64), (length, WIDTH))
    indices, constants = _pointer(indices_at, np.int64), _pointer(constants_at, np.float64)
    owner = np.zeros(extent)
    memory = _pointer(owner.ctypes.data, np.float64)
    for i in range(size):
        memory[i] = point[i]
    for step in range(length):
        kind, n0, n1, n2, n3, n4, n5, n6, n7, n8 = program[step]
        # Strides are 0 or 1. Each case has its own loop, which the processor runs on whole vectors.
        if kind == ELEMENT:
            a, b = _operand(memory, constants, n3), _operand(memory, constants, n5)
            x, y = a[0], b[0]
            if n0 <= _MUL and n4 and n6:
                for i in range(n1):
                    memory[n2 + i] = _arithmetic(n0, a[i], b[i])
            elif n0 <= _MUL and n4:
                for i in range(n1):
                    memory[n2 + i] = _arithmetic(n0, a[i], y)
            elif n0 <= _MUL and n6:
                for i in range(n1):
                    memory[n2 + i] = _arithmetic(n0, x, b[i])
            elif n0 <= _MUL:
                memory[n2] = _arithmetic(n0, x, y)
            elif n0 == _EXP:
                for i in range(n1):
                    memory[n2 + i] = _exp(a[i])
            elif n0 == _EXPREL:
                for i in range(n1):
                    memory[n2 + i], memory[n7 + i] = _exprel(a[i])
            else:
                for i in range(n1):
                    z, dx, dy = _elementary(n0, a[i * n4], b[i * n6])
                    memory[n2 + i], memory[n7 + i], memory[n8 + i] = z, dx, dy
        elif kind == PRODUCT:
            a, b = _operand(memory, constants, n3), _operand(memory, constants, n5)
            x, y, total = a[0], b[0], 0.0
            if n0 == 1:
                memory[n1] += _term(x, y)
            elif n2 and n4 and n6:
                for i in range(n0):
                    memory[n1 + i] += _term(a[i], b[i])
            elif n2 and n4:
                for i in range(n0):
                    memory[n1 + i] += _term(a[i], y)
            elif n2 and n6:
                for i in range(n0):
                    memory[n1 + i] += _term(x, b[i])
            elif n2:
                for i in range(n0):
                    memory[n1 + i] += _term(x, y)
            elif n4 and n6:
                for i in range(n0):
                    total += _term(a[i], b[i])
                memory[n1] += total
            else:  # a plain sum, of whichever has a stride
                for i in range(n0):
                    total += a[i] if n4 else b[i * n6]
                memory[n1] += _term(total, y) if n4 else _term(x, total)
        elif kind == MOVE:
            for i in range(n0):
                k = n0 - 1 - i if n3 else i
                memory[indices[n1 + k]] += memory[indices[n2 + k]]
        elif kind == MATRIX:
            for j in range(n1):
                column = _operand(memory, constants, n2 - j * n0)
                if n5:
                    total = 0.0
                    for i in range(n0):
                        total += column[i] * memory[n3 + i]
                    memory[n4 + j] += total
                else:
                    weight = memory[n3 + j]
                    for i in range(n0):
                        memory[n4 + i] += column[i] * weight
        else:
            _call(n0, memory, constants, _pointer(indices_at + 8 * n1, np.int64))
    value[0] = owner[indices[first]]
    finite = math.isfinite(value[0])
    for i in range(count):
        gradient[i] = owner[indices[first + 1 + i]]
        finite &= math.isfinite(gradient[i])
    return 0 if finite else 3  # nutpie takes a positive code for a point to step back from


def store_nothing(size: int, expanded: int, point: Any, out: Any, header: Any) -> int:
    """Give nutpie the variable that it wants for each draw. The points are in its statistics."""
    out[0] = 0.0
    return 0


@compiler(helper=True)
def array(memory: Any, constants: Any, arrays: Any, number: int) -> np.ndarray:
    """Return one of the arrays of a CALL, with three axes, for an adapter."""
    at = 4 * number
    shape = (arrays[at + 1], arrays[at + 2], arrays[at + 3])
    return carray(_operand(memory, constants, arrays[at]), shape)


@compiler(helper=True)
def store(memory: Any, arrays: Any, number: int, values: np.ndarray) -> None:
    """Write an adapter's result to memory."""
    for i in range(len(values)):
        memory[arrays[4 * number] + i] = values[i]


# Compiled functions through which the interpreter calls a kernel.


def address(op: Kernel, ndims: tuple[int, ...]) -> int:
    """Return the address of the adapter for arguments with those numbers of axes."""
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
        "array": array,
        "store": store,
        "__name__": __name__,
    }
    versions = [fingerprint(module) for module in (op.module, __name__)]
    key = hashlib.sha256(f"{versions} {op.function} {source}".encode()).hexdigest()[:16]
    function = compile_numba_function_src(source, "call", scope, cache_key=key)
    return c_function(function, ADAPTER, pytensor.config.numba__cache)
