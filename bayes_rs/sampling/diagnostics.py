"""Whether the chains can be trusted."""

from __future__ import annotations

import math
import weakref
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_rs.deferred import xr
from bayes_rs.errors import FitWarning, InputError, suggest, warn
from bayes_rs.sampling.mixing import mixing_of
from bayes_rs.sampling.summaries import interval, scalars
from bayes_rs.sampling.trace import Trace

MAX_R_HAT, MIN_ESS, MIN_BFMI = 1.01, 400, 0.3
# Of a long vector that results use but do not report, such as site effects, or of one with over
# `_LONG` elements, this share may miss those limits by chance. None may miss the looser ones.
_BY_CHANCE, _LOOSE_R_HAT, _LOOSE_ESS = 0.02, 1.05, 100
_LONG = 100
_DEEP_TREES = 0.01
_DISAGREEING_R_HAT = 1.1
_mixing: dict[int, pd.DataFrame] = {}


def used_by_results(posterior: xr.Dataset) -> list[str]:
    """All but the sampler's own coordinates."""
    return [str(name) for name in posterior if not str(name).endswith("_raw")]


def mixing(posterior: xr.Dataset) -> pd.DataFrame:
    """Each element's R-hat and effective sample sizes."""
    if id(posterior) not in _mixing:
        values = scalars(posterior, used_by_results(posterior))
        draws = np.array(list(values.values()), float)
        with np.errstate(all="ignore"):  # chains that never moved give NaN, which is not ok
            figures = mixing_of(draws)
        _mixing[id(posterior)] = pd.DataFrame(
            figures, list(values), ["r_hat", "ess_bulk", "ess_tail"]
        )
        weakref.finalize(posterior, _mixing.pop, id(posterior))
    return _mixing[id(posterior)]


def summarise(posterior: xr.Dataset, names: Iterable[str], prob: float) -> pd.DataFrame:
    values = scalars(posterior, names)
    draws = np.array([chains.ravel() for chains in values.values()]).T
    table = pd.DataFrame(interval(draws, prob), index=pd.Index(values, name="parameter"))
    table["sd"] = draws.std(axis=0, ddof=1)
    return table[["mean", "sd", "lower", "upper"]].join(mixing(posterior))


def summarise_some(
    posterior: xr.Dataset, reported: Collection[str], wanted: str | Iterable[str], prob: float
) -> pd.DataFrame:
    """By ArviZ's rule: a name that begins with ~ is left out. A name may also be one element's,
    as `beta[law]` is, or lack its equation's."""
    names = [wanted] if isinstance(wanted, str) else list(map(str, wanted))
    table = summarise(posterior, used_by_results(posterior), prob)
    variables = table.index.str.replace(r"\[.*", "", regex=True)

    def rows(name: str) -> list[str]:
        found = table.index[(table.index == name) | (variables == name)]
        if found.empty:
            found = table.index[
                table.index.str.endswith(f".{name}") | variables.str.endswith(f".{name}")
            ]
        if found.empty:
            raise InputError(f"There is no parameter {name!r}. {suggest(name, list(reported))}")
        return list(found)

    kept = [name for name in names if not name.startswith("~")] or reported
    left_out = {row for name in names if name.startswith("~") for row in rows(name[1:])}
    return table.loc[[row for name in kept for row in rows(name) if row not in left_out]]


@dataclass(frozen=True)
class Diagnosis:
    """`ok`: R-hat of 1.01 or less, ESS of 400 or more, E-BFMI of 0.3 or more, and no divergence."""

    max_r_hat: float
    min_ess: float
    divergences: int
    advice: tuple[str, ...]
    min_bfmi: float = math.nan
    """The least E-BFMI of a chain: how well it moves between levels of energy."""
    max_treedepth_hits: int = 0
    """How many trajectories were cut short. That costs time, and does not bias the draws."""

    @property
    def mixed(self) -> bool:
        return self.max_r_hat <= MAX_R_HAT and self.min_ess >= MIN_ESS

    @property
    def chains_disagree(self) -> bool:
        """Whether R-hat is over 1.1, so that a report quotes no finding."""
        return self.max_r_hat > _DISAGREEING_R_HAT

    @property
    def ok(self) -> bool:
        return self.mixed and self.divergences == 0 and not self.min_bfmi < MIN_BFMI

    def __repr__(self) -> str:
        verdict = "The sampler converged" if self.ok else "The sampler did not converge"
        figures = (
            f"largest R-hat {self.max_r_hat:.3f}, smallest effective sample size "
            f"{self.min_ess:,.0f}, {self.divergences} divergences"
        )
        return " ".join([f"{verdict} ({figures}).", *self.advice])

    def warn(self) -> None:
        if not self.ok:
            warn(repr(self), FitWarning)


def diagnose(trace: Trace, reported: Collection[str] = ()) -> Diagnosis:
    """No element of a `reported` variable is excused, unless it has very many."""
    (r_hat, ess), stats = _judged(trace.posterior, reported), trace.sample_stats
    bfmi = _least_bfmi(stats)
    hits = int(stats["reached_max_treedepth"].sum()) if "reached_max_treedepth" in stats else 0
    chains, more = (
        trace.posterior.sizes["chain"],
        f"Fit again with draws={max(1000, 4 * trace.draws)}",
    )
    advice = []
    if chains == 1:
        advice.append("One chain cannot show that it converged. Fit again with chains=4.")
    elif r_hat.max() > MAX_R_HAT:
        advice.append(
            f"The chains disagree about {r_hat.idxmax()}. {more}; if they still disagree, the data "
            "fit several answers, so simplify the model or give that parameter a narrower prior."
        )
    if ess.min() < MIN_ESS:
        advice.append(f"There are too few independent draws of {ess.idxmin()}. {more}.")
    if trace.divergences:
        advice.append(
            "Divergences mean that part of the posterior was missed, so intervals may be too "
            "narrow. Smaller steps are tried if `draws` is unset, and in pm.sample with a higher "
            "target_accept. If they remain, drop a "
            "component that the data cannot support, or give it a narrower prior."
        )
    if bfmi < MIN_BFMI:
        advice.append(
            f"A chain's E-BFMI is {bfmi:.2f}, so it explores the posterior's tails too slowly. "
            "Give the standard deviations narrower priors, or drop a component."
        )
    if hits > _DEEP_TREES * chains * trace.draws:
        advice.append(
            f"{hits:,} trajectories reached the largest tree depth, which makes sampling slow. "
            "Some parameters are nearly interchangeable: see collinearity(fit)."
        )
    return Diagnosis(
        float(r_hat.max()), float(ess.min()), trace.divergences, tuple(advice), bfmi, hits
    )


def _judged(posterior: xr.Dataset, reported: Collection[str]) -> tuple[pd.Series, pd.Series]:
    """The R-hat and the smaller ESS of each element that counts."""
    table, first = mixing(posterior), 0
    r_hat = table["r_hat"].fillna(np.inf)
    ess = table[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)
    r_hat_counts, ess_counts = np.ones((2, len(table)), bool)
    for name in used_by_results(posterior):
        values = posterior[name].to_numpy()
        values = values.reshape(math.prod(values.shape[:2]), -1)
        own, first = np.arange(first, first + values.shape[1]), first + values.shape[1]
        constant = own[(values == values[0]).all(axis=0)]
        r_hat_counts[constant] = ess_counts[constant] = False
        excused = 0 if name in reported and len(own) <= _LONG else int(_BY_CHANCE * len(own))
        worst = own[np.argsort(-r_hat.iloc[own].to_numpy())[:excused]]
        r_hat_counts[worst] &= r_hat.iloc[worst].to_numpy() > _LOOSE_R_HAT
        worst = own[np.argsort(ess.iloc[own].to_numpy())[:excused]]
        ess_counts[worst] &= ess.iloc[worst].to_numpy() < _LOOSE_ESS
    if not r_hat_counts.any():  # nothing ever moved
        return r_hat, pd.Series(0.0, ess.index)
    return r_hat[r_hat_counts], ess[ess_counts]


def _least_bfmi(stats: xr.Dataset) -> float:
    """Of every chain of every equation (Betancourt 2016)."""
    energies = [stats[name].to_numpy() for name in stats if str(name).split(".")[-1] == "energy"]
    if not energies or energies[0].shape[1] < 2:
        return math.nan
    energy = np.concatenate(energies)
    with np.errstate(all="ignore"):
        return float(((np.diff(energy) ** 2).mean(axis=1) / energy.var(axis=1, ddof=1)).min())
