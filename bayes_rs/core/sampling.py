"""How long to sample for: the default run, and what to try when it falls short."""

from __future__ import annotations

import secrets
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayes_rs.core.deferred import xr
from bayes_rs.core.diagnostics import diagnose
from bayes_rs.errors import InputError

_TARGET_ACCEPT = (0.85, 0.97, 0.995, 0.999)
_MOST_DRAWS = 4000
# In a large table each gradient is slow, and the posterior is near normal and easy to sample.
_LARGE_TABLE = 20_000


@dataclass(frozen=True)
class Run:
    """One run of the sampler."""

    draws: int
    tune: int
    chains: int
    target_accept: float
    seed: int
    progress: bool
    repeats: bool = False
    """Whether a part of the run that diverges may be repeated."""

    def with_smaller_steps(self) -> Iterator[Run]:
        """The runs to try in turn after divergences."""
        for accept in _TARGET_ACCEPT if self.repeats else ():
            if accept > self.target_accept:
                yield replace(self, target_accept=accept, seed=(self.seed + int(1e3 * accept)))


@dataclass(frozen=True)
class Settings:
    """What the user asked for."""

    draws: int | None
    tune: int | None
    chains: int
    seed: int
    progress: bool
    least_draws: int = 0

    @classmethod
    def checked(
        cls, draws: int | None, tune: int | None, chains: int, seed: int | None, progress: bool
    ) -> Settings:
        seed = secrets.randbelow(2**31) if seed is None else seed
        for name, value, least in (("draws", draws, 4), ("tune", tune, 1)):
            if value is not None:
                require_whole(name, value, least)
        require_whole("chains", chains, 1)
        require_whole("seed", seed, 0)
        return cls(draws and int(draws), tune and int(tune), int(chains), int(seed), progress)

    def reseeded(self, purpose: str) -> Settings:
        return replace(self, seed=int(generator(self.seed, purpose).integers(2**31)))


def require_whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"`{name}` must be a whole number, {least} or more, not {value!r}.")


def seeded(seed: int | None) -> np.random.Generator:
    if seed is not None:
        require_whole("seed", seed, 0)
    return np.random.default_rng(seed)


def generator(seed: int, purpose: str) -> np.random.Generator:
    """A stream of its own for each use of a seed, so that the order of calls does not matter."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def until_converged(
    sample: Callable[[Run], tuple[xr.Dataset, xr.Dataset]], settings: Settings, rows: int
) -> tuple[xr.Dataset, xr.Dataset]:
    """Sample, and again with smaller steps after divergences or more draws after poor mixing."""
    draws, tune = (400, 250) if rows > _LARGE_TABLE else (1000, 500)
    draws, tune, care = settings.draws or max(draws, settings.least_draws), settings.tune or tune, 0
    seconds, diverged = 0.0, 1.0
    for attempt in range(1, 5):
        seed = settings.reseeded(f"attempt {attempt}").seed
        accept, free = _TARGET_ACCEPT[care], not settings.draws
        run = Run(draws, tune, settings.chains, accept, seed, settings.progress, free)
        posterior, stats = sample(run)
        seconds += stats.attrs["sampling_time"]
        stats.attrs.update(attempts=attempt, sampling_time=seconds)
        found = diagnose(posterior, stats)
        # Many divergences, with steps that are small already, need another model and not a wait.
        earlier, diverged = diverged, found.divergences / draws
        small = stats["n_steps"].mean() > 100 or (care > 1 and diverged > earlier)
        stubborn = diverged > (0.005 if small else 0.1)
        hopeless = attempt > 1 and (found.max_r_hat > 1.2 or stubborn)
        if found.ok or settings.draws or settings.chains == 1 or hopeless:
            break
        if found.divergences:
            care += 1
        elif draws == _MOST_DRAWS:
            break
        if not found.mixed:
            draws = min(draws * (2 if found.min_ess > 250 else 4), _MOST_DRAWS)
        tune = settings.tune or 1000
    return posterior, stats
