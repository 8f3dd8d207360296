"""exp and log as plain arithmetic, good to about 1e-14.

A loop that calls the C library's takes one number at a time. With these, it takes a whole vector.
"""

import math

import numpy as np
from numba import njit

_LN2 = math.log(2)
_EXP_TERMS = tuple(1 / math.factorial(k) for k in range(12))
_LOG_TERMS = tuple(2 / k for k in range(1, 19, 2))
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)

inlined = njit(forceinline=True, error_model="numpy", fastmath={"contract"})


@inlined
def _first_eight(c: tuple[float, ...], x: float) -> tuple[float, float]:
    """A polynomial's first terms, and x^8. In pairs (Estrin's scheme), so that none waits long."""
    x2 = x * x
    x4 = x2 * x2
    low, high = c[0] + c[1] * x + x2 * (c[2] + c[3] * x), c[4] + c[5] * x + x2 * (c[6] + c[7] * x)
    return low + x4 * high, x4 * x4


@inlined
def exp(x: float) -> float:
    """Beyond 700 either way, the value at that end."""
    x, c = min(max(x, -700.0), 700.0), _EXP_TERMS
    twos = np.floor(x * (1 / _LN2) + 0.5)
    rest = x - twos * _LN2
    total, eighth = _first_eight(c, rest)
    total += eighth * (c[8] + c[9] * rest + rest * rest * (c[10] + c[11] * rest))
    # Adding 1.5 * 2^52 leaves a whole number in the last bits.
    whole = np.float64(twos + 1.5 * 2.0**52).view(np.int64)
    return total * np.int64((whole + 1023) << 52).view(np.float64)


@inlined
def log(x: float) -> float:
    """Of a positive, finite number."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _ROOT_HALF) >> 52
    rest = np.int64(bits - (twos << 52)).view(np.float64)
    ratio = (rest - 1) / (rest + 1)
    total, eighth = _first_eight(_LOG_TERMS, ratio * ratio)
    return twos * _LN2 + ratio * (total + eighth * _LOG_TERMS[8])
