"""How a task is timed."""

import time
from collections.abc import Callable


def cpu[T](task: Callable[[], T]) -> tuple[float, T]:
    """The CPU seconds of all this process's threads, and the task's result."""
    began, result = time.process_time(), task()
    return time.process_time() - began, result


def least_cpu[T](task: Callable[[], T]) -> tuple[float, T]:
    """The best of three, so that nothing is compiled or imported."""
    return min((cpu(task) for _ in range(3)), key=lambda run: run[0])


def least_wait(task: Callable[[], object], repeats: int = 3) -> float:
    """The shortest of some runs, in seconds on the clock."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        task()
        times.append(time.perf_counter() - began)
    return min(times)
