"""The package's warnings, and the way they reach the user's own line of code."""

import inspect
import os
import warnings
from contextvars import ContextVar
from typing import Any


class GB3Warning(UserWarning):
    """The base class of this package's warnings, for a filter that covers them all.

    A warning that a report can show too holds that note as its attribute `note`.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, GB3Warning
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always", category=GB3Warning) as caught:
    ...     model = GB3QuantileRegressor().fit(X[:, [0, 0]], y)
    >>> caught[0].category.__name__
    'AliasedColumnWarning'
    >>> caught[0].message.note.code
    'aliased'
    """

    note: Any = None


class UnboundedShapeWarning(GB3Warning):
    """A shape that has covariates ran to infinity on some rows.

    The fitted quantiles are those of a limiting distribution, but that shape's coefficients mean
    nothing. Move its columns to `precision_features`, or set ``shape_penalty="auto"``.
    """


class OverfittedShapeWarning(GB3Warning):
    """The shapes leave a few rows so little spread that mu is forced through them."""


class AliasedColumnWarning(GB3Warning):
    """A column is constant, or a combination of earlier ones, so its coefficient was set to 0."""


class UnseenLevelWarning(AliasedColumnWarning):
    """A level of a factor occurs only in rows that a part is not fitted to. It gets the mean."""


class SimilarLevelsWarning(GB3Warning):
    """Two labels differ only in type, case, spacing, a full stop or Unicode form.

    At fit they are separate levels. At prediction, the one that the fit did not see is a new level.
    """


class ExtrapolationWarning(GB3Warning):
    """A row lies beyond a column's training range by more than half of that range.

    It is raised for a column that is in a curved term or a shape, also when an effect's step moves
    a row that far. A straight term raises it for a row, but not for a step, if the stretch beyond
    the range also moves a predictor by log(100), or is ten times that range. A negative value in a
    column that had none raises it if it moves a predictor by 0.25. The result there
    rests on the model's form, and not on data. For dates that are not the model's `time`, the limit
    is a tenth of the range.
    """


class SeparationWarning(GB3Warning):
    """Some rows are predicted with certainty to lie on a bound, or off it, or to have no events.

    Under ``method="ml"`` the coefficients responsible are infinite. Any other method keeps them
    finite by Firth's penalty, and does not warn.
    """


class UnseenBoundWarning(GB3Warning):
    """A scored y lies on a bound that never occurred at fit, so its score is minus infinity."""


class PiledResponseWarning(GB3Warning):
    """Many rows tie: on a few values of y, or at its least or greatest.

    That happens when y is rounded, scored in classes or censored, which `resolution` and
    `censoring` allow for, and when zeros and ones are clipped or squeezed.
    """


class OutlierWarning(GB3Warning):
    """A residual is far larger than chance could give, or a column has a stray value."""


class LeakageWarning(GB3Warning):
    """A used column is y itself, perhaps in other units."""


class RowOrderWarning(GB3Warning):
    """y, the weights or the clusters hold the row labels of X in another order."""


class ColumnLabelWarning(GB3Warning):
    """An integer that is taken as a position is also the label of another column."""


class WeightScaleWarning(GB3Warning):
    """The weights are taken as counts of rows, and their values suggest that they are not."""


class WeakSpreadWarning(GB3Warning):
    """The counts say little about the spread of the true rates, so only their centre is known."""


class InferenceWarning(GB3Warning):
    """A test or an interval is missing, or rests on an assumption that fails here."""


# While this holds a list, the package's warnings go into it. Unlike the warning filters, it is
# private to a thread, so parallel fits cannot lose or swap their warnings.
Caught = list[tuple[str, type[Warning], Any]]
collector: ContextVar[Caught | None] = ContextVar("collector", default=None)


def warn(message: str, category: type[Warning], note: Any = None) -> None:
    """Warn, and attribute the warning to the line that entered this package.

    Other code may lie between its frames, such as a cached property's or a Pipeline's.
    """
    if (collected := collector.get()) is not None:
        collected.append((message, category, note))
        return
    package = os.path.dirname(__file__) + os.sep
    frame, depth, level = inspect.currentframe(), 1, 1
    while frame is not None:
        level = depth + 1 if frame.f_code.co_filename.startswith(package) else level
        frame, depth = frame.f_back, depth + 1
    vars(warning := category(message))["note"] = note
    warnings.warn(warning, stacklevel=level)
