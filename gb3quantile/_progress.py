"""Signs of life from long work, as plain lines, which a terminal, a notebook and a log all show."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from time import monotonic
from typing import Any, TypeVar

import numpy as np

from ._arguments import count

_BETWEEN_ROUNDS, _LONGEST_SILENCE = 1.0, 5.0  # in seconds
_T = TypeVar("_T")


@dataclass
class _Progress:
    title: str
    start: float
    last: float = 0.0  # when a line was printed
    stage: str = ""
    round: int = 0
    detail: str = ""

    def show(self, after: float = 0.0) -> None:
        """Print where the work stands, if so many seconds have passed since the last line."""
        if (now := monotonic()) - self.last >= after:
            self.last, words = now, ", ".join(filter(None, (self.stage, self.detail)))
            print(f"[{self.title}] {now - self.start:6.1f} s  {words}", flush=True)


# It is private to a thread, so parallel fits do not take each other's stages.
_current: ContextVar[_Progress | None] = ContextVar("progress", default=None)


@contextmanager
def shown(verbose: Any, title: str) -> Iterator[None]:
    """Print the progress of the block, if the user's `verbose` asks for it."""
    wanted = verbose if isinstance(verbose, bool | np.bool_) else count(verbose, "verbose", 0)
    token = _current.set(_Progress(title, monotonic()) if wanted else None)
    try:
        yield
        stage("done")
    finally:
        _current.reset(token)


def stage(words: str) -> None:
    """Begin a stage."""
    if progress := _current.get():
        progress.stage, progress.round, progress.detail = words, 0, ""
        progress.show()


def next_round(total: int | None = None, what: str = "round", number: int = 0) -> None:
    """Begin a round of the stage. The first is always shown, and then one in each second."""
    if progress := _current.get():
        progress.round = number or progress.round + 1
        progress.detail = f"{what} {progress.round:,}" + (f" of {total:,}" if total else "")
        progress.show(_BETWEEN_ROUNDS if progress.round > 1 else 0.0)


def counted(tasks: Sequence[_T], what: str) -> Iterator[_T]:
    """Begin a round for each task as it is taken, by whichever thread takes it."""
    context = copy_context()
    return (context.run(next_round, len(tasks), what, k) or x for k, x in enumerate(tasks, 1))


def still_working() -> None:
    """Repeat the line of a round that has been silent for long."""
    if progress := _current.get():
        progress.show(_LONGEST_SILENCE)
