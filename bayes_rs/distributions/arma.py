"""ARIMA errors as a state space system, and coefficients that keep them stationary.

The states are the error and its forecasts 1 to m - 1 periods ahead (Akaike's form).
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from bayes_rs.deferred import Tensor
from bayes_rs.distributions.gaussian import Lags, Unbroken, differencing, system
from bayes_rs.distributions.ops import Kernel
from bayes_rs.distributions.system import System
from bayes_rs.kernels import autoregression
from bayes_rs.tables.rows import Rows

type Polynomial = dict[int, Tensor]
"""Coefficients by their power of the lag operator."""

_covariance = Kernel(
    autoregression.stationary_covariance,
    (1,),
    Kernel(autoregression.stationary_covariance_reverse, (0, 1)),
)
_covariance.gufunc_signature = "(m,m),(m,m)->(m,m)"
_radius = Kernel(autoregression.radius, (None, 0))
_radius.gufunc_signature = "(p)->(one),(p)"


def multiply(a: Polynomial, b: Polynomial) -> Polynomial:
    found: Polynomial = {}
    for i, x in a.items():
        for j, y in b.items():
            found[i + j] = found[i + j] + x * y if i + j in found else x * y
    return found


def from_partials(partials: Tensor, order: int) -> Tensor:
    """Stationary AR coefficients from any partial autocorrelations in (-1, 1): Durbin-Levinson."""
    coefficients = partials[:1]
    for k in range(1, order):
        shorter = coefficients - partials[k] * coefficients[::-1]
        coefficients = pt.concatenate([shorter, partials[k : k + 1]])
    return coefficients


def made_stationary(free: Tensor, lags: Sequence[int], gently: bool = True) -> Tensor:
    """Coefficients at chosen lags, with their roots drawn inside the unit circle.

    Partial autocorrelations cannot hold the other lags at 0; scaling the roots can. Values well
    inside the stationary region are left nearly as they are, and every point of it is reached.
    Unless it is done `gently`, which samples better, so are values close to its edge.
    """
    if len(lags) == 1:
        log_radius = pt.log(free[0] ** 2 + 1e-300) / (2 * lags[0])
    else:
        log_radius = pt.log(_radius(np.eye(max(lags))[:, np.array(lags) - 1] @ free)[0][0])
    sharpness = 4 * max(lags) + 4 if gently else 400 * max(lags)
    log_shrink = -pt.softplus(sharpness * log_radius) / sharpness
    return free * pt.exp(log_shrink * np.array(lags))


def arima_errors(
    rows: Rows,
    ar: Polynomial,
    ma: Polynomial,
    sigma: Tensor,
    differences: Polynomial | None = None,
    start: float = 0.0,
) -> System:
    """ar(B) differences(B) z = ma(B) Normal(0, sigma), where each polynomial begins with 1.

    The differenced errors start from their stationary distribution, and the errors before the
    first row, which differencing needs, from Normal(0, start).
    """
    differences = differences or {0: 1.0}
    whole, order = multiply(ar, differences), max(differences)
    m = max(*whole, max(ma) + 1)
    weights: list[Tensor] = []  # of one shock on each forecast of the differenced errors
    for j in range(m):
        earlier = (ar[lag] * weights[j - lag] for lag in ar if 0 < lag <= j)
        weights.append(ma.get(j, 0.0) - sum(earlier))
    shock = sigma * _spread(dict(enumerate(weights)), m)
    Q = shock[:, None] * shock
    P0 = _covariance(_companion(ar, m)[0], Q)
    if order:
        # Undo the differences: solve for the first m errors from those before and the differenced.
        operator = differencing(differences, m)
        undo = np.linalg.inv(operator[:, order:])
        before, shock = start * undo @ operator[:, :order], undo @ shock
        Q, P0 = shock[:, None] * shock, undo @ (undo @ P0).T + before @ before.T
    T, pattern = _companion(whole, m)
    errors = system(rows, np.eye(m)[0], 0.0, T, pattern, Q, P0)
    if m < len(rows) and (rows.steps[1:] == 1).all():
        errors = Unbroken(*errors)
        errors.lags = Lags(tuple(sorted(ar)), tuple(sorted(ma)), tuple(differences.items()), start)
        errors.coefficients = (_vector(ar), _vector(ma), pt.as_tensor(sigma))
    return errors


def _spread(values: Polynomial, length: int) -> Tensor:
    """With each at its place. A stack of many would be slow to run on all the draws at once."""
    return sum((np.eye(length)[at] * value for at, value in values.items()), pt.zeros(length))


def _vector(polynomial: Polynomial) -> Tensor:
    return pt.stack([pt.as_tensor(polynomial[lag], dtype="float64") for lag in sorted(polynomial)])


def _companion(ar: Polynomial, m: int) -> tuple[Tensor, np.ndarray]:
    """Each forecast moves up one place, and the last follows from the autoregression."""
    last = -_spread({m - lag: value for lag, value in ar.items() if lag}, m)
    pattern = np.eye(m, k=1)
    for lag in range(1, m + 1):
        if lag in ar:
            pattern[-1, m - lag] = 1 if isinstance(ar[lag], float) else 2
    return pt.concatenate([np.eye(m, k=1)[:-1], last[None]]), pattern
