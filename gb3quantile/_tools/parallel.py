"""Running fits through joblib, with progress, and with their warnings kept."""

import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from sklearn.utils.parallel import Parallel, delayed

from .._warnings import collector

Caught = list[tuple[str, type[Warning]]]


class _Redirect:
    """Sends other libraries' warnings to the collector of the thread that raised them.

    The warning filters belong to the whole process. So the first thread to arrive changes them
    and the last to leave restores them; `catch_warnings` in each thread would race.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._stack = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users > 1:
                return
            self._stack.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always")
            show = warnings.showwarning

            def redirect(message: Any, category: type[Warning], *args: Any, **kw: Any) -> None:
                caught = collector.get()
                if caught is None:
                    show(message, category, *args, **kw)
                else:
                    caught.append((str(message), category))

            warnings.showwarning = redirect  # type: ignore[assignment]

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


_REDIRECT = _Redirect()


@contextmanager
def collect_warnings(foreign: bool = False) -> Iterator[Caught]:
    """Gather this thread's warnings from this package, or with `foreign` from any."""
    caught: Caught = []
    token = collector.set(caught)
    try:
        with ExitStack() as stack:
            if foreign:
                stack.enter_context(_REDIRECT)
            yield caught
    finally:
        collector.reset(token)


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
    calls = (delayed(function)(*task) for task in tasks)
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
