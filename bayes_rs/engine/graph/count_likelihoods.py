"""The Poisson and negative binomial likelihoods, with a normal term integrated out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bayes_rs.deferred import Tensor, special
from bayes_rs.engine.graph.count_distributions import (
    CountDistribution,
    SiteDistribution,
    of_each_site,
)
from bayes_rs.engine.graph.gaussian import SYSTEM_SIGNATURE, Form, form_of, system_log_density
from bayes_rs.engine.graph.ops import (
    DistributionVariable,
    Kernel,
    VectorVariable,
    observe,
    starting_at,
)
from bayes_rs.engine.graph.parameters import data
from bayes_rs.engine.graph.series_distributions import (
    CountedDistribution,
    LatentCountDistribution,
    System,
)
from bayes_rs.engine.kernels import counts as count_kernels
from bayes_rs.engine.kernels import sites as site_kernels
from bayes_rs.engine.kernels.elementary import (
    information,
    information_reverse,
    linear,
    linear_reverse,
)
from bayes_rs.tables.rows import Rows

_density = Kernel(count_kernels.log_likelihood, like=(None, 1, 2, 3))


class CountsRV(DistributionVariable):
    name = "counts"
    signature = "(n),(n),()->(n)"
    dtype = "int64"
    _print_name = ("Counts", r"\operatorname{Counts}")

    def distribution(
        self, outcome: np.ndarray, draws: int, *values: np.ndarray
    ) -> CountDistribution:
        eta, variance, dispersion = values
        return CountDistribution(outcome, draws, eta, variance, dispersion[:, None])

    def log_density(self, y: Tensor, *values: Tensor) -> Tensor:
        eta, variance, dispersion = values
        return _density(y, eta, variance, dispersion[None])[0][0]


def counts(
    rows: Rows, log_mean: Tensor, dispersion: Tensor = 0.0, variance: Tensor = 0.0
) -> Tensor:
    """Observe counts whose log mean is Normal(log_mean, variance). Dispersion 0 is the Poisson."""
    ones = data(np.ones(len(rows)))
    return observe(CountsRV(), (log_mean * ones, variance * ones, pt.as_tensor(dispersion)), rows)


class LatentCountsRV(DistributionVariable):
    name = "latent_counts"
    signature = f"(n),(n),(),{SYSTEM_SIGNATURE}->(n)"
    dtype = "int64"
    _print_name = ("LatentCounts", r"\operatorname{LatentCounts}")

    def distribution(
        self, outcome: np.ndarray, draws: int, *values: np.ndarray
    ) -> LatentCountDistribution:
        mean, latent, dispersion, *matrices = values
        system = System(*matrices)
        # A trace of noise, since a part that does not move is known exactly from its past.
        system = system._replace(H=system.H + 1e-10)
        return LatentCountDistribution(outcome, draws, mean, latent, dispersion[:, None], system)

    def log_density(self, y: Tensor, *values: Tensor) -> Tensor:
        mean, latent, dispersion, *matrices = values
        return _density(y, mean + latent, pt.zeros_like(System(*matrices).steps), dispersion[None])[
            0
        ][0]


def latent_counts(
    rows: Rows, log_mean: Tensor, latent: Tensor, prior: System, dispersion: Tensor = 0.0
) -> Tensor:
    """Observe counts with mean exp(log_mean + latent). `prior` carries the latent forward."""
    mean = log_mean * data(np.ones(len(rows)))
    return observe(LatentCountsRV(), (mean, latent, pt.as_tensor(dispersion), *prior), rows)


# Poisson counts around a normal series, with the series integrated out.
#
# Near a rough value `size` of its mean, a count tells as much as a normal observation of its log
# mean would: log(size) + count / size - 1, with variance 1 / size. The Kalman filter takes those,
# which is Laplace's approximation (Durbin and Koopman 2012, section 10.6). Where the mean is very
# uncertain, `logs`, the mean of its logarithm, takes the place of log(size).


class CountedSeriesRV(DistributionVariable):
    name = "counted_series"
    signature = f"(n),(n),(n),(n),{SYSTEM_SIGNATURE}->(n)"
    dtype = "float64"  # agencies scale some counts, to a common definition
    _print_name = ("CountedSeries", r"\operatorname{CountedSeries}")
    __props__ = (*DistributionVariable.__props__, "form")

    def __init__(self, *, form: Form, **options: Any) -> None:
        self.form = form
        super().__init__(**options)

    def distribution(
        self, outcome: np.ndarray, draws: int, *values: np.ndarray
    ) -> CountedDistribution:
        mean, size, logs, dispersion, *matrices = values
        return CountedDistribution(
            outcome, draws, mean, size[0], logs[0], dispersion[0], System(*matrices)
        )

    def log_density(self, y: Tensor, *values: Tensor) -> Tensor:
        mean, size, logs, dispersion, *matrices = values
        system, chance = System(*matrices), 1 / size + dispersion
        errors, noisy = logs + y / size - 1 - mean, system._replace(H=system.H + chance)
        poisson = y * pt.log(size) - size - pt.gammaln(y + 1)
        normal = 0.5 * (pt.log(size) - np.log(2 * np.pi) - (y - size) ** 2 / size)
        return system_log_density(errors, noisy, self.form) + (poisson - normal).sum()


def counted_series(
    rows: Rows,
    log_mean: Tensor,
    errors: System,
    size: np.ndarray,
    dispersion: np.ndarray | float = 0.0,
    logs: np.ndarray | None = None,
) -> Tensor:
    """Observe counts with mean mu = exp(log_mean + errors), and variance mu + dispersion * mu^2."""
    logs = np.log(size) if logs is None else logs
    known = data(size), data(logs), data(dispersion + np.zeros(len(rows)))
    values = (log_mean * pt.ones_like(errors.steps), *known, *errors)
    return observe(CountedSeriesRV(form=form_of(errors)), values, rows)


# Counts and their parts at sites, with each site's normal effect integrated out.

_counts = Kernel(site_kernels.log_likelihood, like=(None, 1, 2, 3))
_parts = Kernel(site_kernels.binomial, like=(None, 1, 2))


class SiteCountsRV(DistributionVariable):
    name = "site_counts"
    signature = "(n),(n),(n),(n)->(n)"
    dtype = "int64"
    _print_name = ("SiteCounts", r"\operatorname{SiteCounts}")

    def distribution(
        self, outcome: np.ndarray, draws: int, *values: np.ndarray
    ) -> SiteDistribution:
        eta, variance, dispersion, first = values
        return SiteDistribution(outcome, draws, eta, variance, dispersion, first[0])

    def log_density(self, y: Tensor, *values: Tensor) -> Tensor:
        return _counts(y, *values)[0][0]


def site_counts(
    rows: Rows, log_mean: Tensor, dispersion: Tensor, variance: Tensor, first: np.ndarray
) -> Tensor:
    """Observe counts whose log means share a Normal(0, variance) effect from each `first` row."""

    def by_row(value: Tensor) -> Tensor:
        if isinstance(value, float):
            return data(np.full(len(rows), value))
        return value if value.ndim else value * data(np.ones(len(rows)))

    values = (by_row(log_mean), by_row(variance), by_row(dispersion), data(first))
    return observe(SiteCountsRV(), values, rows)


class SitePartsRV(VectorVariable):
    name = "site_parts"
    signature = "(n),(n),(n),(n)->(n)"
    dtype = "int64"
    _print_name = ("SiteParts", r"\operatorname{SiteParts}")

    def log_density(self, y: Tensor, *values: Tensor) -> Tensor:
        return _parts(y, *values)[0][0]

    def draw(self, rng: np.random.Generator, *values: np.ndarray) -> np.ndarray:
        log_odds, variance, trials, first = values
        effects = of_each_site(np.sqrt(variance) * rng.standard_normal(log_odds.shape), first[0])
        return rng.binomial(trials.astype(np.int64), special.expit(log_odds + effects))


def site_parts(
    name: str,
    counts: np.ndarray,
    trials: np.ndarray,
    log_odds: Tensor,
    variance: Tensor,
    first: np.ndarray,
) -> Tensor:
    """Observe binomial counts whose log odds share such an effect."""
    model, dim = pm.modelcontext(None), f"{name}_row"
    model.add_coord(dim, length=len(counts))
    observed = pm.Data(f"{name}_observed", counts.astype(np.int64), dims=dim)
    variable = SitePartsRV().given(log_odds, variance, data(trials), data(first))
    return model.register_rv(variable, name, observed=observed, dims=(dim,))


# A hidden path that must be sampled, because what is observed of it is not normal.

_linear = Kernel(linear, (0,), Kernel(linear_reverse, (0, 1)))
_information = Kernel(information, (0,), Kernel(information_reverse, (0, 1, 2)))
_linear.gufunc_signature = "(n),(n)->(n)"
_information.gufunc_signature = "(n),(n),(n)->(n)"


def recurrence(a: Tensor, b: Tensor) -> Tensor:
    """Return x, where x[t] = a[t] * x[t-1] + b[t] from 0."""
    return _linear(a, b)


def _lagged(x: Tensor) -> Tensor:
    return pt.concatenate([pt.zeros(1), x[:-1]])


class _SmoothedVariable(VectorVariable):
    """Its last four arguments are those of `_Smoothed`."""

    def support_point(self, *values: Tensor) -> Tensor:
        return _Smoothed().backward(pt.zeros_like(values[0]), *values)


class PathRV(_SmoothedVariable):
    """x[t] = a[t] * x[t-1] + Normal(0, sd[t])."""

    name = "path"
    signature = "(n),(n),(n),(n)->(n)"
    dtype = "float64"
    _print_name = ("Path", r"\operatorname{Path}")

    def log_density(self, x: Tensor, *values: Tensor) -> Tensor:
        a, sd, _, _ = values
        return (-0.5 * ((x - a * _lagged(x)) / sd) ** 2 - pt.log(sd * np.sqrt(2 * np.pi))).sum()

    def draw(self, rng: np.random.Generator, *values: np.ndarray) -> np.ndarray:
        a, sd, _, _ = values
        shocks = sd * rng.standard_normal(a.shape)
        return np.array([linear(x.copy(), y)[0] for x, y in zip(a, shocks, strict=True)])


class SeriesRV(_SmoothedVariable):
    """A state space system's signal."""

    name = "latent_series"
    signature = f"(n),{SYSTEM_SIGNATURE},(n),(n),(n),(n)->(n)"
    dtype = "float64"
    _print_name = ("LatentSeries", r"\operatorname{LatentSeries}")

    def log_density(self, x: Tensor, *values: Tensor) -> Tensor:
        return system_log_density(x - values[0], System(*values[1:-4]), ("general", 0))

    def draw(self, rng: np.random.Generator, *values: np.ndarray) -> np.ndarray:
        mean, system = values[0], System(*values[1:-4])
        return mean + system.simulate(len(mean), rng)


class _Smoothed(Transform):
    """The path as standard normal shocks to its posterior under normal stand-ins for the data.

    With weak data this is the non-centred form, and with strong data the centred one.
    """

    name = "smoothed"
    ndim_supp = 1

    @staticmethod
    def _steps(*inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the smoother's terms in x[t] = carry * x[t-1] + pull + spread * z[t]."""
        a, sd, guess, precision = inputs[-4:]
        shrink = 1 / (1 + sd**2 * _information(a, sd**2, precision))
        score = recurrence(_lagged((a * shrink)[::-1]), (precision * guess)[::-1])[::-1]
        return a * shrink, sd**2 * shrink * score, sd * pt.sqrt(shrink)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        carry, pull, spread = self._steps(*inputs)
        return (value - carry * _lagged(value) - pull) / spread

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        carry, pull, spread = self._steps(*inputs)
        return recurrence(carry, pull + spread * value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.log(self._steps(*inputs)[2]).sum()


def latent_path(
    name: str, a: Any, sd: Tensor, guess: Any, precision: Any, dim: str = "row"
) -> Tensor:
    """Add a path, given a rough `guess` of each value and its `precision`, which may be 0."""
    model, values = pm.modelcontext(None), [pt.as_tensor(x) for x in (a, sd, guess, precision)]
    if dim not in model.coords:
        model.add_coord(dim, length=len(precision))
    variable = PathRV().given(*values)
    return starting_at(
        model.register_rv(variable, name, dims=(dim,), default_transform=_Smoothed())
    )


def latent_series(
    name: str, system: System, like: tuple[Any, Tensor], guess: Any, precision: Any
) -> Tensor:
    """Add a system's signal in each row, with its states integrated out.

    `like` is the `a` and `sd` of a path that resembles it, and shapes only the coordinates.
    """
    model, rough = pm.modelcontext(None), [pt.as_tensor(x) for x in (*like, guess, precision)]
    if "row" not in model.coords:
        model.add_coord("row", length=len(precision))
    variable = SeriesRV().given(pt.zeros(len(precision)), *system, *rough)
    return starting_at(
        model.register_rv(variable, name, dims=("row",), default_transform=_Smoothed())
    )


def autoregressive_steps(
    steps: np.ndarray, phi: Tensor | None, sigma: Tensor
) -> tuple[Tensor, Tensor]:
    """Return `a` and `sd` of a stationary AR(1) after these steps. A step of -1 starts a series."""
    if phi is None:
        return pt.zeros(len(steps)), sigma * np.ones(len(steps))
    # A second row in one period is never sampled: it is there to be predicted.
    carry = (steps >= 0) * phi ** np.maximum(steps, 1).astype(float)
    return carry, sigma * pt.sqrt((1 - carry**2) / ((1 - phi) * (1 + phi)))
