"""exp and log as plain arithmetic, good to about 1e-14.

A loop that calls the C library's takes one number at a time. With these, it takes a whole vector.
"""

import math

import numpy as np
from numba import njit

_LN2 = math.log(2)
_EXP_TERMS = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_LOG_TERMS = tuple(2 / k for k in range(19, 0, -2))
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)

inlined = njit(forceinline=True, error_model="numpy", fastmath={"contract"})


@inlined
def exp(x: float) -> float:
    """Beyond 700 either way, the value at that end."""
    x = min(max(x, -700.0), 700.0)
    twos = np.floor(x / _LN2 + 0.5)
    rest, total = x - twos * _LN2, 0.0
    for term in _EXP_TERMS:
        total = total * rest + term
    return total * np.int64((np.int64(twos) + 1023) << 52).view(np.float64)


@inlined
def log(x: float) -> float:
    """Of a positive, finite number."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _ROOT_HALF) >> 52
    rest = np.int64(bits - (twos << 52)).view(np.float64)
    ratio, total = (rest - 1) / (rest + 1), 0.0
    for term in _LOG_TERMS:
        total = total * ratio * ratio + term
    return twos * _LN2 + ratio * total
