"""Compile with Numba, and keep the result for as long as none of its source changes.

Numba's own cache watches only the file that a function is in, and not the files of the functions
that it calls. So each module's code is kept in a folder named after the contents of all of those.
"""

import contextlib
import functools
import hashlib
import os
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from numba.types import unliteral

from bayes_rs.deferred import is_writable

# No "nnan": kernels test for NaN.
FAST = {"reassoc", "contract", "arcp", "nsz"}
# Of a cached file's path within its folder. Windows allows 260 characters in all.
_LONGEST_NAME = 145
_PACKAGE = Path(__file__).parents[2]


@functools.cache
def fingerprint(module: str) -> str:
    """Return a hash of a module's source, and of each kernel module that it imports."""
    source = _PACKAGE.parent.joinpath(*module.split(".")).with_suffix(".py").read_bytes()
    imported = re.findall(r"(?m)^from (bayes_rs\.engine\.kernels\.\w+) import", source.decode())
    others = "".join(map(fingerprint, imported))
    return hashlib.sha256(source + others.encode()).hexdigest()[:10]


@functools.cache
def _cache_folder() -> Path | None:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    places = (
        numba.config.CACHE_DIR,
        Path(__file__).with_name("__pycache__"),
        user_cache or os.path.expanduser("~/.cache"),
    )
    for folder in (Path(place, "bayes_rs") for place in places if place):
        if is_writable(folder, _LONGEST_NAME):
            return folder
    warnings.warn(
        "No folder can be written to keep compiled code in, so each run compiles it again. "
        "Set NUMBA_CACHE_DIR to one that can.",
        stacklevel=2,
    )
    return None


@contextlib.contextmanager
def cache_for(module: str) -> Iterator[bool]:
    """Yield Numba's `cache` argument, for the functions of that module that are declared within."""
    folder, usual = _cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder / fingerprint(module)) if folder else usual
    try:
        yield folder is not None
    finally:
        numba.config.CACHE_DIR = usual


def compiler(
    fastmath: set[str] | bool = False, *, helper: bool = False, inline: bool = False
) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that makes a kernel of a function.

    A `helper`, or one whose name is private, is for other kernels alone, and Python must not call
    it. It is kept as part of them.
    """
    options = {"error_model": "numpy", "fastmath": fastmath, "no_cfunc_wrapper": True}

    def decorate(function: Callable[..., Any]) -> Any:
        if helper or function.__name__.startswith("_"):
            kernel = numba.njit(no_cpython_wrapper=True, forceinline=inline, **options)(function)
            return _once_for_all_constants(kernel)
        with cache_for(function.__module__) as cache:
            return _even_if_not_kept(numba.njit(cache=cache, **options)(function))

    return decorate


def _even_if_not_kept(kernel: Any) -> Any:
    """Let a kernel run though it cannot be cached, as when the disk is full."""
    save = kernel._cache.save_overload

    def saving(*arguments: Any) -> None:
        with contextlib.suppress(OSError):
            save(*arguments)

    kernel._cache.save_overload = saving
    return kernel


def c_function(function: Callable[..., Any], signature: Any, cache: bool, **options: Any) -> Any:
    """Compile a C callback at once. If it cannot be cached, compile it again without that."""
    try:
        return numba.cfunc(signature, cache=cache, **options)(function)
    except OSError:
        return numba.cfunc(signature, **options)(function)


def _once_for_all_constants(kernel: Any) -> Any:
    """Stop Numba from compiling a helper anew for each constant, such as True, that it gets."""
    usual = kernel.get_call_template
    kernel.get_call_template = lambda types, named: usual(tuple(map(unliteral, types)), named)
    return kernel
