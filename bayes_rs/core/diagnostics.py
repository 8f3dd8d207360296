"""Summaries of posterior draws, and whether the chains can be trusted."""

from __future__ import annotations

import itertools
import warnings
import weakref
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_rs.core.deferred import xr
from bayes_rs.errors import FitWarning, InputError

MAX_R_HAT, MIN_ESS = 1.01, 400
_mixing: dict[int, pd.DataFrame] = {}


def tails(prob: float) -> tuple[float, float]:
    """The quantiles of an equal-tailed interval."""
    if not 0 < prob < 1:
        raise InputError(f"`prob` must lie between 0 and 1, as 0.95 does, not {prob!r}.")
    return (1 - prob) / 2, (1 + prob) / 2


def interval(draws: np.ndarray, prob: float = 0.95) -> dict[str, np.ndarray]:
    """Mean, median, lower and upper, over the first axis."""
    median, lower, upper = np.quantile(draws, [0.5, *tails(prob)], axis=0)
    return {"mean": draws.mean(axis=0), "median": median, "lower": lower, "upper": upper}


def scalars(posterior: xr.Dataset, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Each element of the named variables, as chains by draws, under names such as `beta[law]`."""
    found = {}
    for name in names:
        variable = posterior[name]
        values = variable.to_numpy().reshape(*variable.shape[:2], -1)
        labels = itertools.product(*(variable[dim].to_numpy() for dim in variable.dims[2:]))
        for i, label in enumerate(labels):
            found[f"{name}[{', '.join(map(str, label))}]" if label else name] = values[..., i]
    return found


def mixing(posterior: xr.Dataset) -> pd.DataFrame:
    """R-hat and effective sample sizes of all but the sampler's own coordinates."""
    if id(posterior) not in _mixing:
        from arviz_stats.base import array_stats

        values = scalars(posterior, (str(n) for n in posterior if not str(n).endswith("_raw")))
        draws = np.array(list(values.values()))
        with np.errstate(all="ignore"):  # chains that never moved give NaN, which is not ok
            columns = {
                "r_hat": array_stats.rhat(draws),
                "ess_bulk": array_stats.ess(draws, method="bulk"),
                "ess_tail": array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
            }
        _mixing[id(posterior)] = pd.DataFrame(columns, index=list(values))
        weakref.finalize(posterior, _mixing.pop, id(posterior))
    return _mixing[id(posterior)]


def summarise(posterior: xr.Dataset, names: Iterable[str], prob: float) -> pd.DataFrame:
    values = scalars(posterior, names)
    draws = np.array([chains.ravel() for chains in values.values()]).T
    table = pd.DataFrame(interval(draws, prob), index=pd.Index(values, name="parameter"))
    table["sd"] = draws.std(axis=0, ddof=1)
    return table[["mean", "sd", "lower", "upper"]].join(mixing(posterior))


@dataclass(frozen=True)
class Diagnosis:
    """`ok` means R-hat of 1.01 or less, bulk and tail ESS of 400 or more, and no divergence."""

    max_r_hat: float
    min_ess: float
    divergences: int
    advice: tuple[str, ...]

    @property
    def mixed(self) -> bool:
        return self.max_r_hat <= MAX_R_HAT and self.min_ess >= MIN_ESS

    @property
    def ok(self) -> bool:
        return self.mixed and self.divergences == 0

    def __repr__(self) -> str:
        verdict = "The sampler converged" if self.ok else "The sampler did not converge"
        figures = (
            f"largest R-hat {self.max_r_hat:.3f}, smallest effective sample size "
            f"{self.min_ess:,.0f}, {self.divergences} divergences"
        )
        return " ".join([f"{verdict} ({figures}).", *self.advice])

    def warn(self) -> None:
        if not self.ok:
            warnings.warn(repr(self), FitWarning, stacklevel=3)


def diagnose(posterior: xr.Dataset, sample_stats: xr.Dataset) -> Diagnosis:
    table = mixing(posterior)
    r_hat = table["r_hat"].fillna(np.inf)
    ess = table[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)
    divergences = int(sample_stats["diverging"].sum())
    more = f"Fit again with draws={max(1000, 4 * posterior.sizes['draw'])}"
    advice = []
    if posterior.sizes["chain"] == 1:
        advice.append("One chain cannot show that it converged. Fit again with chains=4.")
    elif r_hat.max() > MAX_R_HAT:
        advice.append(
            f"The chains disagree about {r_hat.idxmax()}. {more}; if they still disagree, the data "
            "fit several answers, so simplify the model or give that parameter a narrower prior."
        )
    if ess.min() < MIN_ESS:
        advice.append(f"There are too few independent draws of {ess.idxmin()}. {more}.")
    if divergences:
        advice.append(
            "Divergences mean that part of the posterior was missed, so intervals may be too "
            "narrow. Leave `draws` unset, so that smaller steps are tried; if they remain, drop a "
            "component that the data cannot support, or give it a narrower prior."
        )
    return Diagnosis(float(r_hat.max()), float(ess.min()), divergences, tuple(advice))
