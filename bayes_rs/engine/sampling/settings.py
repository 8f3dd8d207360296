"""What the user asks of the sampler, what one run of it is given, and streams of random numbers."""

from __future__ import annotations

import contextlib
import secrets
import sys
import zlib
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np

from bayes_rs.arguments import require_whole

# Tell the user why a fit is taking its time.


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def has_display() -> bool:
    """Return whether a line can be drawn over, as a progress bar does."""
    return in_notebook() or sys.stderr.isatty()


def say(shown: bool, text: str, end: str = "\n") -> None:
    if shown:
        print(text, end=end, flush=True, file=sys.stdout if in_notebook() else sys.stderr)


def flash(shown: bool, text: str) -> None:
    """A line that the next one replaces."""
    say(shown and has_display(), f"\r{text:<60}\r", end="")


@contextlib.contextmanager
def announcing_compilation(shown: bool) -> Iterator[None]:
    """Name each of our routines that Numba has not kept, as it begins to compile it."""
    from numba.core import event

    announced: set[str] = set()

    class Announcer(event.Listener):
        def on_start(self, started: Any) -> None:
            package, _, module = str(started.data.get("module")).rpartition(".")
            if package.startswith("bayes_rs") and module in _ROUTINES and module not in announced:
                announced.add(module)
                say(shown, f"Compiling {_ROUTINES[module]}. It is kept for later fits.")

        def on_end(self, ended: Any) -> None:
            pass

    with event.install_listener("numba:run_pass", Announcer()):
        yield


_ROUTINES = {
    "machine": "the interpreter of log-densities",
    "kalman": "the Kalman filter",
    "arma": "the code for ARIMA errors",
    "counts": "the likelihood of counts",
    "elementary": "the code for hidden paths",
    "matrices": "the code for blocks of coefficients",
}


# What the user asks of the sampler, what one run of it is given, and streams of random numbers.

TARGET_ACCEPT = (0.85, 0.97, 0.995, 0.999)

type Engine = Literal["auto", "pytensor"]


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
    enough: Callable[[Any], bool] | None = None
    """Whether the trace so far will do. With it, `draws` is the most that are taken."""

    def with_smaller_steps(self) -> Iterator[Run]:
        """Return the runs to try in turn after divergences."""
        for accept in TARGET_ACCEPT if self.repeats else ():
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
    engine: Engine = "auto"
    aside: bool = False
    """Whether the fit is one of several that only test another, such as a placebo's."""

    @classmethod
    def checked(
        cls,
        draws: int | None,
        tune: int | None,
        chains: int,
        seed: int | None,
        progress: bool,
        engine: Engine = "auto",
    ) -> Settings:
        seed = secrets.randbelow(2**31) if seed is None else seed
        for name, value, least in (("draws", draws, 4), ("tune", tune, 1)):
            if value is not None:
                require_whole(name, value, least)
        require_whole("chains", chains, 1)
        require_whole("draws in all chains", int(chains) * int(draws or 1), 1)
        require_whole("seed", seed, 0)
        return cls(
            draws and int(draws), tune and int(tune), int(chains), int(seed), progress, engine
        )

    @property
    def arguments(self) -> dict[str, Any]:
        """Return the settings as the public functions take them."""
        return {name: value for name, value in asdict(self).items() if name != "aside"}

    def reseeded(self, purpose: str) -> Settings:
        return replace(self, seed=int(generator(self.seed, purpose).integers(2**31)))


def seeded(seed: int | None) -> np.random.Generator:
    if seed is not None:
        require_whole("seed", seed, 0)
    return np.random.default_rng(seed)


def generator(seed: int, purpose: str) -> np.random.Generator:
    """Return a stream for one use of a seed, so that the order of calls does not matter."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])
