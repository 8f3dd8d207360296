"""The likelihood of a series with its states integrated out, as a PyMC distribution."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayes_rs.deferred import Tensor
from bayes_rs.engine.graph.ops import DistributionVariable, Kernel, box_cox, observe
from bayes_rs.engine.graph.parameters import data
from bayes_rs.engine.graph.series_distributions import GaussianDistribution, System
from bayes_rs.engine.kernels import arma, kalman
from bayes_rs.engine.kernels.arma import (
    radius,
    stationary_covariance,
    stationary_covariance_reverse,
)
from bayes_rs.engine.kernels.kalman import trend_log_likelihood
from bayes_rs.tables.rows import Rows

type Link = Literal["identity", "log", "box_cox"]

SYSTEM_SIGNATURE = "(n,m),(n),(n),(g,m,m),(m,m),(g,m,m),(g,m,m)"
_kalman = Kernel(kalman.log_likelihood, like=(None, 0, 2, 4, 6, 7))
_trend = Kernel(trend_log_likelihood, like=(None, 0, 1, 3, 4, 5))
_arima = Kernel(arma.log_likelihood, like=(None, 0, 1, 2, 3))


class Lags(NamedTuple):
    """All of an ARIMA that is not a parameter."""

    ar: tuple[int, ...]
    ma: tuple[int, ...]
    differences: tuple[tuple[int, float], ...]
    start: float
    """The sd of the errors before the first row."""


def differencing(differences: Mapping[int, float], rows: int) -> np.ndarray:
    """Return the matrix that gives the first differences from the errors up to them."""
    order = max(differences)
    terms = [c * np.eye(rows, rows + order, order - lag) for lag, c in differences.items()]
    return np.sum(terms, axis=0)


class Unbroken(System):
    """The ARIMA errors of one series with no gap, which have a quicker likelihood."""

    lags: Lags
    coefficients: tuple[Tensor, Tensor, Tensor]
    """The two polynomials', and sigma."""


type Form = tuple[Literal["general", "trend", "trend_and_ar"], int]
"""What kind of system it is, and its number of states."""


class Trend(System):
    """A level and then up to two slopes, or a slope and an AR(1): `kernels.trend` is quicker."""

    form: Form


def form_of(system: System) -> Form:
    return system.form if isinstance(system, Trend) else ("general", 0)


def system_log_density(errors: Tensor, system: System, form: Form) -> Tensor:
    kind, size = form
    if kind == "general":
        return _kalman(errors, *system)[0][0]

    def diagonal(matrices: Tensor) -> list[Tensor]:
        zeros = pt.zeros_like(matrices[:, 0, 0])
        return [matrices[:, i, i] if i < size else zeros for i in range(3)]

    def moments(matrices: Tensor) -> Tensor:
        level, slope, third = diagonal(matrices)
        if kind == "trend":
            return pt.stack([level, slope, third, pt.zeros_like(level)], axis=1)
        # The sum of a level and an AR(1) w is a level whose second slope is (kappa - 1) * w.
        fall = system.T[0, 2, 2] - 1
        return pt.stack([level + third, slope, fall**2 * third, fall * third], axis=1)

    carry = pt.stack(diagonal(system.T), axis=1)[0]
    return _trend(errors, system.H, system.steps, carry, moments(system.Q), moments(system.P0))[0][
        0
    ]


class GaussianSeriesRV(DistributionVariable):
    name = "gaussian_series"
    signature = f"(n),(n),(n),(),{SYSTEM_SIGNATURE}->(n)"
    dtype = "float64"
    _print_name = ("GaussianSeries", r"\operatorname{GaussianSeries}")
    __props__ = (*DistributionVariable.__props__, "link", "form")

    def __init__(self, *, link: Link, form: Form, **options: Any) -> None:
        self.link, self.form = link, form
        super().__init__(**options)

    def distribution(
        self, outcome: np.ndarray, draws: int, *values: np.ndarray
    ) -> GaussianDistribution:
        mean, scale, unit, power, *others = values
        system = System(*others[: len(System._fields)])
        return GaussianDistribution(outcome, draws, self.link, mean, scale, unit, power, system)

    def log_density(self, y: Tensor, *values: Tensor) -> Tensor:
        mean, scale, unit, power, *others = values
        z, log_jacobian = y / unit, -pt.log(unit * scale)
        if self.link != "identity":
            logs = pt.log(z)
            z = logs if self.link == "log" else box_cox(logs, power)
            log_jacobian += (power - 1) * logs
        return self.errors_density((z - mean) / scale, *others) + log_jacobian.sum()

    def mean(self, *values: Tensor) -> Tensor:
        mean, _, unit, power = values[:4]
        if self.link == "box_cox":
            safe = pt.switch(abs(power) < 1e-9, 1e-9, power)
            mean = pt.log1p(pt.maximum(safe * mean, 1e-12 - 1)) / safe
        return unit * (mean if self.link == "identity" else pt.exp(mean))

    def errors_density(self, errors: Tensor, *values: Tensor) -> Tensor:
        return system_log_density(errors, System(*values), self.form)


class ArimaSeriesRV(GaussianSeriesRV):
    """After the system come the ARIMA's own coefficients, from which the density is worked out."""

    signature = f"(n),(n),(n),(),{SYSTEM_SIGNATURE},(p),(q),()->(n)"
    __props__ = (*GaussianSeriesRV.__props__, "lags")

    def __init__(self, *, lags: Lags, **options: Any) -> None:
        self.lags = lags
        super().__init__(**options)

    def errors_density(self, errors: Tensor, *values: Tensor) -> Tensor:
        (*_, ar, ma, sigma), lags = values, self.lags
        differences = dict(sorted(lags.differences))
        order = max(differences)
        if lags.ar[-1] <= 1 and not order and not lags.ma[-1]:
            return _first_order(errors, -ar[1] if lags.ar[-1] else pt.zeros(()), sigma)
        before = lags.start * differencing(differences, max(lags.ar[-1] + order, lags.ma[-1]))
        known = (lags.ar, lags.ma, list(differences.values()), list(differences))
        constants = [np.array(constant, float) for constant in known]
        covariance = before[:, :order] @ before[:, :order].T
        return _arima(errors, ar, ma, sigma[None], *constants, covariance)[0][0]


def _first_order(errors: Tensor, phi: Tensor, sigma: Tensor) -> Tensor:
    """Return the stationary covariance of an AR(1), which needs no kernel."""
    left = (1 - phi) * (1 + phi)
    squares = left * errors[0] ** 2 + ((errors[1:] - phi * errors[:-1]) ** 2).sum()
    logs = errors.shape[0] * pt.log(2 * np.pi * sigma**2) - pt.log(left)
    return -0.5 * (squares / sigma**2 + logs)


def gaussian_series(
    rows: Rows,
    mean: Tensor,
    errors: System,
    link: Link = "identity",
    *,
    scale: Tensor = 1.0,
    unit: Tensor = 1.0,
    power: Tensor = 0.0,
) -> Tensor:
    """Observe link(y / unit) = mean + scale * errors. The density is that of y itself."""
    ones = pt.ones_like(errors.steps)
    values = (mean * ones, scale * ones, unit * ones, pt.as_tensor(power), *errors)
    if isinstance(errors, Unbroken):
        variable = ArimaSeriesRV(link=link, form=form_of(errors), lags=errors.lags)
        return observe(variable, (*values, *errors.coefficients), rows)
    return observe(GaussianSeriesRV(link=link, form=form_of(errors)), values, rows)


def system(
    rows: Rows, Z: Tensor, H: Tensor, T: Tensor, pattern: np.ndarray, Q: Tensor, P0: Tensor
) -> System:
    """Return a state space system over the rows.

    A matrix that has no axis of groups serves them all.
    """
    steps = data(rows.steps)

    def by_group(matrix: Tensor) -> Tensor:
        if isinstance(matrix, np.ndarray):
            return data(np.broadcast_to(matrix, (rows.group.max() + 1, *matrix.shape)))
        if matrix.ndim == 3:
            return matrix
        return data(np.ones(rows.group.max() + 1))[:, None, None] * matrix

    if isinstance(Z, np.ndarray):
        Z = data(np.broadcast_to(Z, (len(rows), len(pattern))))
    noise = H * pt.ones_like(steps)
    return System(Z, noise, steps, by_group(T), data(pattern), by_group(Q), by_group(P0))


def as_trend(errors: System, form: Form) -> System:
    """Mark a system that has a form which `kernels.trend` takes."""
    marked = Trend(*errors)
    marked.form = form
    return marked


def autoregression(rows: Rows, phi: Tensor | None, sigma: Tensor) -> System:
    """Return AR(1) errors that start from their stationary distribution, or independent ones."""
    one = np.ones((1, 1))
    variance = pt.as_tensor(sigma**2)[..., None, None]
    if phi is None:
        return system(rows, one, 0.0, np.zeros_like(one), one, variance, variance)
    T = phi[..., None, None]
    return system(rows, one, 0.0, T, 2 * one, variance, variance / ((1 - T) * (1 + T)))


def moving_average(rows: Rows, omega: Tensor, sigma: Tensor) -> System:
    """Return errors e[t] - omega * e[t-1]. The states are the error, and what it passes on."""
    T = np.array([[0.0, 1.0], [0.0, 0.0]])
    now, passed, both = (data(m) for m in (np.diag([1, 0]), np.diag([0, 1]), T + T.T))
    omega, variance = omega[..., None, None], sigma[..., None, None] ** 2
    Q = variance * (now - omega * both + omega**2 * passed)
    return system(rows, np.array([1.0, 0.0]), 0.0, T, T, Q, Q + variance * omega**2 * now)


# ARIMA errors as a state space system, and coefficients that keep them stationary.
#
# The states are the error and its forecasts 1 to m - 1 periods ahead (Akaike's form).

type Polynomial = dict[int, Tensor]
"""Coefficients by their power of the lag operator."""

_covariance = Kernel(
    stationary_covariance,
    (1,),
    Kernel(stationary_covariance_reverse, (0, 1)),
)
_covariance.gufunc_signature = "(m,m),(m,m)->(m,m)"
_radius = Kernel(radius, (None, 0))
_radius.gufunc_signature = "(p)->(one),(p)"


def multiply(a: Polynomial, b: Polynomial) -> Polynomial:
    product: Polynomial = {}
    for i, x in a.items():
        for j, y in b.items():
            product[i + j] = product[i + j] + x * y if i + j in product else x * y
    return product


def from_partials(partials: Tensor, order: int) -> Tensor:
    """Return stationary AR coefficients from partial autocorrelations, by Durbin and Levinson."""
    coefficients = partials[:1]
    for k in range(1, order):
        shorter = coefficients - partials[k] * coefficients[::-1]
        coefficients = pt.concatenate([shorter, partials[k : k + 1]])
    return coefficients


def made_stationary(free: Tensor, lags: Sequence[int], gently: bool = True) -> Tensor:
    """Return coefficients at chosen lags, with their roots drawn inside the unit circle.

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
    """Return errors z with ar(B) differences(B) z = ma(B) Normal(0, sigma). Each begins with 1.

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
    """Return a vector with each value at its lag.

    A stack would be slow on all the draws at once.
    """
    return sum((np.eye(length)[at] * value for at, value in values.items()), pt.zeros(length))


def _vector(polynomial: Polynomial) -> Tensor:
    return pt.stack([pt.as_tensor(polynomial[lag], dtype="float64") for lag in sorted(polynomial)])


def _companion(ar: Polynomial, m: int) -> tuple[Tensor, np.ndarray]:
    """Return the matrix that moves each forecast up a place, and gives the last by the AR terms."""
    last = -_spread({m - lag: value for lag, value in ar.items() if lag}, m)
    pattern = np.eye(m, k=1)
    for lag in range(1, m + 1):
        if lag in ar:
            pattern[-1, m - lag] = 1 if isinstance(ar[lag], float) else 2
    return pt.concatenate([np.eye(m, k=1)[:-1], last[None]]), pattern
