"""Tell the user why a fit is taking its time."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any


def in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def has_display() -> bool:
    """Whether a line can be drawn over, as a progress bar does."""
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

    said: set[str] = set()

    class Announcer(event.Listener):
        def on_start(self, started: Any) -> None:
            package, _, module = str(started.data.get("module")).rpartition(".")
            if package.startswith("bayes_rs") and module in _ROUTINES and module not in said:
                said.add(module)
                say(shown, f"Compiling {_ROUTINES[module]}. It is kept for later fits.")

        def on_end(self, ended: Any) -> None:
            pass

    with event.install_listener("numba:run_pass", Announcer()):
        yield


_ROUTINES = {
    "machine": "the interpreter of log-densities",
    "kalman": "the Kalman filter",
    "trend": "the filter for trends",
    "arma": "the ARIMA likelihood",
    "autoregression": "the code for stationary errors",
    "counts": "the likelihood of counts",
    "recurrences": "the code for hidden paths",
    "regression": "the code for blocks of coefficients",
}
