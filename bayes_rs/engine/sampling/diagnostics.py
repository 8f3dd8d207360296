"""Whether the chains can be trusted."""

from __future__ import annotations

import math
import weakref
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_rs.deferred import special, xr
from bayes_rs.engine.sampling.trace import Trace, interval, scalars
from bayes_rs.errors import FitWarning, InputError, suggest, warn

# Rank-normalised R-hat, and bulk and tail effective sample sizes (Vehtari et al. 2021).
#
# The figures are ArviZ's. It takes one parameter at a time, which for a panel costs as much as a
# tenth of the sampling, so these take many at once. Arrays are parameters by chains by draws.

_CELLS_AT_ONCE = 200_000


def mixing_of(draws: np.ndarray) -> np.ndarray:
    """Return parameters by R-hat, bulk ESS and tail ESS, with NaN where they cannot be told."""
    table, size = np.full((len(draws), 3), np.nan), max(_CELLS_AT_ONCE // draws[0].size, 1)
    if draws.shape[2] < 4:
        return table
    for first in range(0, len(draws), size):
        block = draws[first : first + size]
        halves = _split(block)
        scores = _normal_scores(halves)
        folded = _normal_scores(abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
        low, high = (
            _effective_size(1.0 * (halves <= bound))
            for bound in np.quantile(block, [0.05, 0.95], axis=(1, 2), keepdims=True)
        )
        r_hat = np.fmax(_r_hat(scores), _r_hat(folded)) if block.shape[1] > 1 else np.nan * low
        table[first : first + size] = np.c_[r_hat, _effective_size(scores), np.minimum(low, high)]
    table[np.isnan(draws).any(axis=(1, 2))] = np.nan
    return table


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Return the normal quantile of each draw's rank. Ties share the mean of their ranks."""
    flat = draws.reshape(len(draws), -1)
    count, order = flat.shape[1], np.argsort(flat, axis=1)
    changes, places = np.diff(np.take_along_axis(flat, order, 1)) != 0, np.arange(1, count)
    twice = np.zeros(flat.shape, int)  # the first place of its ties, plus the last
    twice[:, 1:] = np.maximum.accumulate(changes * places, axis=1)
    twice += count - 1
    twice[:, :-1] -= np.maximum.accumulate(changes[:, ::-1] * places, axis=1)[:, ::-1]
    quantiles = special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, quantiles[twice], 1)
    return scores.reshape(draws.shape)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt(between / draws.var(axis=2, ddof=1).mean(axis=1) + 1 - 1 / draws.shape[2])


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """Return the effective sample size, by Geyer's initial monotone sequence."""
    _, chains, length = draws.shape
    means = draws.mean(axis=2, keepdims=True)
    padded = 2 ** int(np.ceil(np.log2(2 * length)))
    # Autocovariances at every lag, by the Fourier transform of the zero-padded chains.
    spectrum = np.fft.rfft(draws - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariances = np.fft.irfft(power, padded)[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    rho = 1 - (within - covariances) / (covariances[:, :1] + means.var(axis=1, ddof=1))
    rho[:, 0], count = 1, max((length - 1) // 2, 1)
    even = rho[:, : 2 * count : 2]
    pairs = even + rho[:, 1 : 2 * count : 2]
    # Sums of pairs of autocorrelations are positive and falling in theory. Stop at the first that
    # is not positive, and hold each to the least so far.
    ends = pairs <= 0
    ends[:, -1] = True
    last, each = ends.argmax(axis=1), np.arange(len(draws))
    kept = np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < last[:, None])
    rest = even[each, last] * ((even[each, last] > 0) | (pairs[each, last] >= 0))
    time = np.maximum(2 * kept.sum(axis=1) - 1 + rest, 1 / np.log10(chains * length))
    return chains * length / np.where(np.ptp(draws, axis=(1, 2)) == 0, 1, time)


# Whether the chains can be trusted.

MAX_R_HAT, MIN_ESS, MIN_BFMI = 1.01, 400, 0.3
# Of a long vector that results use but do not report, such as site effects, or of one with over
# `_LONG` elements, this share may miss those limits by chance. None may miss the looser ones.
_BY_CHANCE, _LOOSE_R_HAT, _LOOSE_ESS = 0.02, 1.05, 100
_LONG = 100
_DEEP_TREES = 0.01
_DISAGREEING_R_HAT = 1.1
_mixing: dict[int, pd.DataFrame] = {}


def used_by_results(posterior: xr.Dataset) -> list[str]:
    """Return all but the sampler's own coordinates."""
    return [str(name) for name in posterior if not str(name).endswith("_raw")]


def mixing(posterior: xr.Dataset) -> pd.DataFrame:
    """Return each element's R-hat and effective sample sizes."""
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
    """Summarise the wanted parameters. As in ArviZ, a name that begins with ~ is left out.

    A name may also be one element's, as `beta[law]` is, or lack its equation's.
    """
    names = [wanted] if isinstance(wanted, str) else list(map(str, wanted))
    table = summarise(posterior, used_by_results(posterior), prob)
    variables = table.index.str.replace(r"\[.*", "", regex=True)

    def rows(name: str) -> list[str]:
        matches = table.index[(table.index == name) | (variables == name)]
        if matches.empty:
            matches = table.index[
                table.index.str.endswith(f".{name}") | variables.str.endswith(f".{name}")
            ]
        if matches.empty:
            raise InputError(f"There is no parameter {name!r}. {suggest(name, list(reported))}")
        return list(matches)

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
        """Return whether R-hat is over 1.1, so that a report quotes no finding."""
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
    """Judge convergence.

    No element of a `reported` variable is excused, unless it has very many.
    """
    (r_hat, ess), stats = _judged(trace.posterior, reported), trace.sample_stats
    bfmi = _least_bfmi(stats)
    hits = int(stats["reached_max_treedepth"].sum()) if "reached_max_treedepth" in stats else 0
    chains = trace.posterior.sizes["chain"]
    more = f"Fit again with draws={max(1000, 4 * trace.draws)}"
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
    """Return the R-hat and the smaller ESS of each element that counts."""
    table, first = mixing(posterior), 0
    r_hat = table["r_hat"].fillna(np.inf)
    ess = table[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)
    r_hat_counts, ess_counts = np.ones((2, len(table)), bool)
    for name in used_by_results(posterior):
        values = posterior[name].to_numpy()
        values = values.reshape(math.prod(values.shape[:2]), -1)
        elements, first = np.arange(first, first + values.shape[1]), first + values.shape[1]
        constant = elements[(values == values[0]).all(axis=0)]
        r_hat_counts[constant] = ess_counts[constant] = False
        excused = (
            0 if name in reported and len(elements) <= _LONG else int(_BY_CHANCE * len(elements))
        )
        worst = elements[np.argsort(-r_hat.iloc[elements].to_numpy())[:excused]]
        r_hat_counts[worst] &= r_hat.iloc[worst].to_numpy() > _LOOSE_R_HAT
        worst = elements[np.argsort(ess.iloc[elements].to_numpy())[:excused]]
        ess_counts[worst] &= ess.iloc[worst].to_numpy() < _LOOSE_ESS
    if not r_hat_counts.any():  # nothing ever moved
        return r_hat, pd.Series(0.0, ess.index)
    return r_hat[r_hat_counts], ess[ess_counts]


def _least_bfmi(stats: xr.Dataset) -> float:
    """Return the least BFMI of any chain of any equation (Betancourt 2016)."""
    energies = [stats[name].to_numpy() for name in stats if str(name).split(".")[-1] == "energy"]
    if not energies or energies[0].shape[1] < 2:
        return math.nan
    energy = np.concatenate(energies)
    with np.errstate(all="ignore"):
        return float(((np.diff(energy) ** 2).mean(axis=1) / energy.var(axis=1, ddof=1)).min())
