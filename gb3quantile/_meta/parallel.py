"""Running fits through joblib, with progress, and with their warnings kept."""

import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from joblib import Parallel, delayed
from sklearn import config_context, get_config

from .._warnings import collector

Caught = list[tuple[str, type[Warning]]]


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def collect_warnings(foreign: bool = False) -> Iterator[Caught]:
    """Gather this thread's warnings from this package, or with `foreign` from any.

    Python's warning filters belong to the whole process, so only its main thread may swap them.
    In another thread, other libraries' warnings go their usual way.
    """
    caught: Caught = []
    token = collector.set(caught)
    try:
        if not (foreign and _in_main_thread()):
            yield caught
            return
        with warnings.catch_warnings(record=True, action="always") as others:
            yield caught
        caught += [(str(other.message), other.category) for other in others]
    finally:
        collector.reset(token)


def _configured(config: dict[str, Any], function: Callable[..., Any], *task: Any) -> Any:
    """Carry scikit-learn's settings to a worker. Its own `delayed` also swaps warning filters."""
    with config_context(**config):
        return function(*task)


def run(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    *,
    n_jobs: int | None,
    verbose: int,
    describe: Callable[[int], str],
) -> list[Any]:
    """Return ``function(*task)`` for each task, in order.

    joblib's default backend gives each worker its share of the BLAS threads. `describe` turns
    the number of finished tasks into a line of progress.
    """
    config = get_config()
    calls = (delayed(_configured)(config, function, *task) for task in tasks)
    # SciPy and scikit-learn swap the filters for moments, which in threads can leave them swapped.
    with warnings.catch_warnings() if _in_main_thread() else nullcontext():
        if not verbose:
            return Parallel(n_jobs)(calls)
        try:
            parallel = Parallel(n_jobs, return_as="generator")
        except ValueError:  # this backend cannot stream its results, so joblib reports instead
            return Parallel(n_jobs, verbose=10)(calls)
        results, start = [], time.monotonic()
        stride = 1 if verbose > 1 else max(1, len(tasks) // 20)
        for done, result in enumerate(parallel(calls), start=1):
            results.append(result)
            if done % stride == 0 or done == len(tasks):
                print(f"{describe(done)} ({time.monotonic() - start:.1f} s)", flush=True)
        return results
