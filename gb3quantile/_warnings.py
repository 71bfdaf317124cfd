"""The package's warnings, and the way they reach the user's own line of code."""

import inspect
import os
import warnings
from contextvars import ContextVar


class UnboundedShapeWarning(UserWarning):
    """A shape that has covariates ran to infinity on some rows.

    The fitted quantiles are those of a limiting distribution, but that shape's coefficients mean
    nothing. Set `shape_penalty`, or give the shape fewer columns.
    """


class AliasedColumnWarning(UserWarning):
    """A column is constant, or a combination of earlier ones, so its coefficient was set to 0."""


class SeparationWarning(UserWarning):
    """Some rows are predicted to lie on a bound, or off it, with certainty.

    The coefficients responsible are infinite. Set `boundary_penalty`, or use fewer columns.
    """


# While this holds a list, the package's warnings go into it. Unlike the warning filters, it is
# private to a thread, so parallel fits cannot lose or swap their warnings.
collector: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar(
    "collector", default=None
)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, and attribute the warning to the first caller outside this package."""
    collected = collector.get()
    if collected is not None:
        collected.append((message, category))
        return
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
