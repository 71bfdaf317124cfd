"""Running fits through joblib, with progress, and with their warnings kept."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from joblib import Parallel, delayed
from sklearn import config_context, get_config

from .. import _progress as progress
from .._warnings import Caught, collector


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
        caught += [(str(other.message), other.category, None) for other in others]
    finally:
        collector.reset(token)


def _configured(config: dict[str, Any], function: Callable[..., Any], *task: Any) -> Any:
    """Carry scikit-learn's settings to a worker. Its own `delayed` also swaps warning filters."""
    with config_context(**config), progress.shown(0, ""):
        return function(*task)


def run(
    function: Callable[..., Any], tasks: Sequence[tuple], n_jobs: int | None, what: str
) -> list:
    """Return ``function(*task)`` for each task, in order. Progress counts them as `what`.

    joblib's default backend gives each worker its share of the BLAS threads.
    """
    config = get_config()
    calls = (
        delayed(_configured)(config, function, *task) for task in progress.counted(tasks, what)
    )
    # SciPy and scikit-learn swap the filters for moments, which in threads can leave them swapped.
    with warnings.catch_warnings() if _in_main_thread() else nullcontext():
        return Parallel(n_jobs)(calls)
