"""Run independent jobs, here or on an executor, so that one failure loses nothing else."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

from bayes_rs.errors import InputError


def run_all[Key, Result](
    function: Callable[..., Result], jobs: Mapping[Key, tuple[Any, ...]], executor: Executor | None
) -> Iterator[tuple[Key, Result | Exception]]:
    """Each job's result, or the exception that it raised, in the order given."""
    if executor is None:
        waits = {key: partial(function, *arguments) for key, arguments in jobs.items()}
    elif hasattr(executor, "submit"):
        job = partial(_run, function, uuid.uuid4().hex)
        waits = {key: executor.submit(job, *args).result for key, args in jobs.items()}  # type: ignore[misc]
    else:
        raise InputError("`executor` must be a concurrent.futures.Executor.")
    for key, wait in waits.items():
        try:
            yield key, wait()
        except Exception as error:
            yield key, error


def _run[Result](function: Callable[..., Result], token: str, *arguments: Any) -> Result:
    """The token makes each call new to Dask, which would return its memory of an equal one."""
    return function(*arguments)
