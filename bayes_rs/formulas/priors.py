"""Priors as text, as numbers, and as the resolved set that belongs to one model and data set."""

from __future__ import annotations

import ast
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_rs.deferred import stats
from bayes_rs.errors import InputError, listing, suggest
from bayes_rs.tables.names import find_term

INF = math.inf
REAL, POSITIVE, UNIT, SIGNED_UNIT = (-INF, INF), (0.0, INF), (0.0, 1.0), (-1.0, 1.0)

# Each family's arguments as PyMC names them, with their defaults (None: required).
_FAMILIES: dict[str, dict[str, float | None]] = {
    "Normal": {"mu": 0, "sigma": 1},
    "StudentT": {"nu": None, "mu": 0, "sigma": 1},
    "Cauchy": {"alpha": 0, "beta": 1},
    "Laplace": {"mu": 0, "b": 1},
    "HalfNormal": {"sigma": 1},
    "HalfStudentT": {"nu": None, "sigma": 1},
    "HalfCauchy": {"beta": 1},
    "Exponential": {"lam": 1},
    "Gamma": {"alpha": None, "beta": None},
    "InverseGamma": {"alpha": None, "beta": None},
    "LogNormal": {"mu": 0, "sigma": 1},
    "Beta": {"alpha": None, "beta": None},
    "Uniform": {"lower": 0, "upper": 1},
    "TruncatedNormal": {"mu": 0, "sigma": 1, "lower": -INF, "upper": INF},
}
_SCIPY: dict[str, Any] = {
    "Normal": lambda mu, sigma: (stats.norm, (mu, sigma)),
    "StudentT": lambda nu, mu, sigma: (stats.t, (nu, mu, sigma)),
    "Cauchy": lambda alpha, beta: (stats.cauchy, (alpha, beta)),
    "Laplace": lambda mu, b: (stats.laplace, (mu, b)),
    "HalfNormal": lambda sigma: (stats.halfnorm, (0, sigma)),
    "HalfStudentT": lambda nu, sigma: (stats.t, (nu, 0, sigma)),
    "HalfCauchy": lambda beta: (stats.halfcauchy, (0, beta)),
    "Exponential": lambda lam: (stats.expon, (0, 1 / lam)),
    "Gamma": lambda alpha, beta: (stats.gamma, (alpha, 0, 1 / beta)),
    "InverseGamma": lambda alpha, beta: (stats.invgamma, (alpha, 0, beta)),
    "LogNormal": lambda mu, sigma: (stats.lognorm, (sigma, 0, math.exp(mu))),
    "Beta": lambda alpha, beta: (stats.beta, (alpha, beta)),
    "Uniform": lambda lower, upper: (stats.uniform, (lower, upper - lower)),
    "TruncatedNormal": lambda mu, sigma, lower, upper: (
        stats.truncnorm,
        ((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma),
    ),
}

# What PyMC's random variables call them.
_PYMC_NAMES = {name.lower(): name for name in _FAMILIES} | {
    "t": "StudentT", "invgamma": "InverseGamma", "truncated_normal": "TruncatedNormal",
}  # fmt: skip


def _is_random(tensor: Any) -> bool:
    node = tensor.owner
    return bool(node) and (hasattr(node.op, "dist_params") or any(map(_is_random, node.inputs)))


class Prior:
    """One of a fixed list of PyMC distributions, with numbers for arguments.

    >>> Prior.parse("HalfNormal(0.1)")
    HalfNormal(sigma=0.1)
    """

    def __init__(self, family: str, **arguments: float) -> None:
        self.family = family
        merged: dict[str, Any] = _FAMILIES[family] | arguments
        self.arguments = {name: float(value) for name, value in merged.items()}

    def __repr__(self) -> str:
        shown = (
            f"{name}={value:.6g}" if name == "mu" else f"{name}={value:.4g}"
            for name, value in self.arguments.items()
            if math.isfinite(value)
        )
        return f"{self.family}({', '.join(shown)})"

    @classmethod
    def parse(cls, text: str) -> Prior:
        """Read a prior. The text is only ever parsed, never run."""
        unreadable = InputError(
            f"Cannot read the prior {text!r}. Write a distribution with plain numbers, "
            "such as 'Normal(mu=0, sigma=0.5)'."
        )
        try:
            call = ast.parse(text.strip()[:500], mode="eval").body
            if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
                raise unreadable
            ordered = [float(ast.literal_eval(value)) for value in call.args]
            named = {str(kw.arg): float(ast.literal_eval(kw.value)) for kw in call.keywords}
        except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError):
            raise unreadable from None
        family = call.func.id
        if family not in _FAMILIES:
            raise InputError(f"Unknown distribution {family!r}. {suggest(family, [*_FAMILIES])}")
        names = _FAMILIES[family]
        given = dict(zip(names, ordered, strict=False)) | named
        required = {name for name, default in names.items() if default is None}
        if len(given) < len(ordered) + len(named) or not required <= set(given) <= set(names):
            raise InputError(f"In the prior {text!r}, {family} takes: {listing(names)}.")
        if family == "TruncatedNormal" and not {"lower", "upper"} & set(given):
            raise InputError(
                f"The prior {text!r} has no bound. Give TruncatedNormal lower= or upper=, "
                "or use Normal."
            )
        prior = cls(family, **given)
        for name, value in given.items():
            signed = name in ("mu", "lower", "upper") or (family, name) == ("Cauchy", "alpha")
            if not math.isfinite(value) or (value <= 0 and not signed):
                kind = "finite" if signed else "positive"
                raise InputError(f"In the prior {text!r}, {name} must be a {kind} number.")
        if prior.support[0] >= prior.support[1]:
            raise InputError(f"In the prior {text!r}, lower must be below upper.")
        if family == "LogNormal" and abs(prior.arguments["mu"]) > 300:
            raise InputError(f"In the prior {text!r}, mu is the logarithm of the median.")
        return prior

    @classmethod
    def text_of(cls, prior: Any) -> Any:
        """Return the text of a PreliZ distribution, or of one from PyMC's `.dist()`."""
        if operation := getattr(getattr(prior, "owner", None), "op", None):
            family = _PYMC_NAMES.get(getattr(operation, "name", ""))
            inputs = operation.dist_params(prior.owner) if family else []
            if family and not any(map(_is_random, inputs)) and not prior.ndim:
                numbers = [float(value.eval(mode="FAST_COMPILE")) for value in inputs]
                numbers = numbers[-len(_FAMILIES[family]) :]  # a half-normal has a location too
                numbers[-1] **= -1 if family in ("Exponential", "Gamma") else 1  # a scale
            else:
                family = None
        elif type(prior).__module__.startswith("preliz"):
            family = type(prior).__name__
            given = {name: getattr(prior, name) for name in _FAMILIES.get(family, ())}
            may_be_open = ("lower", "upper") if family == "TruncatedNormal" else ()
            if not given or any(x is None for name, x in given.items() if name not in may_be_open):
                family = None
            numbers = [math.inf if x is None else float(x) for x in given.values()]
        else:
            return prior
        if family is None:
            raise InputError(
                f"The prior {prior} cannot be saved. Give one of {listing(_FAMILIES, 20)}, with a "
                "plain number for each argument."
            )
        named = zip(_FAMILIES[family], numbers, strict=True)
        return f"{family}({', '.join(f'{k}={x!r}' for k, x in named if math.isfinite(x))})"

    @property
    def support(self) -> tuple[float, float]:
        if "lower" in self.arguments:
            return self.arguments["lower"], self.arguments["upper"]
        if self.family in ("Normal", "StudentT", "Cauchy", "Laplace"):
            return REAL
        return UNIT if self.family == "Beta" else POSITIVE

    def quantile(self, q: Sequence[float]) -> np.ndarray:
        distribution, arguments = _SCIPY[self.family](**self.arguments)
        folded = self.family == "HalfStudentT"
        return distribution.ppf((1 + np.array(q)) / 2 if folded else q, *arguments)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        distribution, arguments = _SCIPY[self.family](**self.arguments)
        folded = self.family == "HalfStudentT"
        return distribution.logpdf(values, *arguments) + folded * math.log(2)


def normal(mu: float, sigma: float) -> Prior:
    return Prior("Normal", mu=mu, sigma=sigma)


def half_normal(sigma: float) -> Prior:
    return Prior("HalfNormal", sigma=sigma)


@dataclass(frozen=True)
class Parameter:
    """A parameter with a prior of its own: a scalar, or a vector with one prior a label."""

    name: str
    prior: Prior | Mapping[str, Prior]
    support: tuple[float, float] = REAL
    dim: str | None = None
    start: float | np.ndarray | None = None
    """Where chains begin. The prior's median, if this is absent or the prior rules it out."""
    step: float | np.ndarray | None = None
    """How far apart they begin, for an unbounded parameter. A tenth of the prior's spread."""
    may_vanish: bool = False
    """A standard deviation, or a variance, that the data may put near 0."""
    root: np.ndarray | None = None
    """Of normals about 0 that are correlated: the matrix that makes them from independent ones."""

    @property
    def priors(self) -> dict[str, Prior]:
        """Return each element's prior, by the name of its row in the summary."""
        if isinstance(self.prior, Prior):
            return {self.name: self.prior}
        return {f"{self.name}[{label}]": prior for label, prior in self.prior.items()}

    @property
    def labels(self) -> list[str]:
        return [] if isinstance(self.prior, Prior) else list(self.prior)

    def normal(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the means and sds, if every prior is Normal."""
        priors = list(self.priors.values())
        if any(prior.family != "Normal" for prior in priors):
            return None
        mu, sigma = (np.array([p.arguments[name] for p in priors]) for name in ("mu", "sigma"))
        return (mu, sigma) if self.dim else (mu[0], sigma[0])

    def log_density(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the log-density up to a constant, of draws named as the summary's rows are."""
        if self.root is None:
            return np.sum([x.log_density(values[row]) for row, x in self.priors.items()], axis=0)
        units = np.linalg.solve(self.root, [values[row] for row in self.priors])
        return -(units**2).sum(axis=0) / 2

    def as_units(self) -> Parameter:
        """Return the independent standard normals that `root` multiplies."""
        return Parameter(
            f"{self.name}_unit_raw",
            dict.fromkeys(self.labels, normal(0, 1)),
            dim=self.dim,
            step=0.05,
        )

    def lines(self) -> list[str]:
        """Return its lines in `describe`: one, where many elements share a prior."""
        texts = {name: repr(prior) for name, prior in self.priors.items()}
        if self.root is not None:
            note = f"{self.name} is correlated, so as to be independent for the centred terms"
            return [*(f"{name} ~ {text}" for name, text in texts.items()), note]
        if len(texts) > 2 and len(shared := set(texts.values())) == 1:
            return [f"{self.name} ~ {shared.pop()}, for each of {len(texts)}"]
        return [f"{name} ~ {text}" for name, text in texts.items()]


type Priors = Mapping[str, Parameter]


def resolve(defaults: Iterable[Parameter], chosen: Mapping[str, str]) -> dict[str, Parameter]:
    """Put the user's priors in place of the defaults. `beta[law]` wins over `beta`."""
    parameters = {parameter.name: parameter for parameter in defaults if parameter.priors}
    names = list(dict.fromkeys(n for p in parameters.values() for n in (p.name, *p.priors)))
    texts: dict[str, str] = {}
    for key, text in chosen.items():
        if (name := find_term(key, names)) is None:
            raise InputError(f"This model has no prior named {key!r}. {suggest(key, names)}")
        if texts.setdefault(name, text) != text:
            raise InputError(f"There are two priors for {name}. Keep one.")

    def choose(parameter: Parameter, row: str, default: Prior) -> Prior:
        text = texts.get(row, texts.get(parameter.name))
        if text is None:
            return default
        prior, (low, high) = Prior.parse(text), parameter.support
        if prior.support[0] < low or prior.support[1] > high:
            bounds = f"lower={low:g}" + (f", upper={high:g}" if high < INF else "")
            raise InputError(
                f"The prior {text!r} allows values that {row} cannot take: it lies between "
                f"{low:g} and {high:g}. Use {default.family}, or TruncatedNormal(..., {bounds})."
            )
        return prior

    for name, parameter in parameters.items():
        priors = [choose(parameter, row, prior) for row, prior in parameter.priors.items()]
        if isinstance(parameter.prior, Prior):
            parameters[name] = replace(parameter, prior=priors[0])
        else:
            by_label = dict(zip(parameter.prior, priors, strict=True))
            root = parameter.root if by_label == parameter.prior else None
            parameters[name] = replace(parameter, prior=by_label, root=root)
    return parameters
