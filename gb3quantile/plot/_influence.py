"""Residuals against leverage, with the rows that move the fit most."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from .._arguments import count
from .._inference.influence import measures
from .._tables.rowset import RowSet
from .._typing import Array
from ._common import (
    BLUE,
    GREY,
    VERMILION,
    Display,
    get_axes,
    legend_below,
    residual_guides,
    row_labels,
)
from ._labels import label_points


@dataclass(eq=False, repr=False)
class InfluenceDisplay(Display):
    """Each training row's residual against its leverage, with Cook's distance as its area.

    Create it with `from_estimator`.

    Parameters
    ----------
    residuals, leverages, cooks_distances : ndarray of shape (n_samples,)
        As `gb3quantile.influence` gives them.
    labels : sequence, default=None
        The rows' labels. None means their positions.
    n_labels : int, default=5
        How many of the most influential rows to label.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes.
    figure_ : matplotlib Figure
        The figure.
    scatter_ : matplotlib Artist
        The points.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, plot
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> display = plot.InfluenceDisplay.from_estimator(GB3QuantileRegressor().fit(X, y), X, y)
    """

    residuals: Array
    leverages: Array
    cooks_distances: Array
    _: KW_ONLY
    labels: Sequence[Any] | None = None
    n_labels: int = 5

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        sample_weight: Any = None,
        labels: Any = None,
        n_labels: int = 5,
        random_state: Any = 0,
        ax: Any = None,
    ) -> Self:
        """Plot the influence of the rows that a model was fitted to.

        Parameters
        ----------
        estimator : fitted estimator
            A GB3 estimator, or a Pipeline, search or selector that holds one.
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that it was fitted to.
        y : array-like of shape (n_samples,)
            The response that it was fitted to.
        sample_weight : array-like of shape (n_samples,), default=None
            The weights of the fit.
        labels : array-like of shape (n_samples,), default=None
            A name for each row. None means the index of X.
        n_labels : int, default=5
            How many of the most influential rows to label.
        random_state : int, RandomState, Generator or None, default=0
            For the residuals of counts, and of values on a bound.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        InfluenceDisplay
            The drawn display.
        """
        diagnostics = measures(estimator, X, y, sample_weight, random_state)
        residuals, leverages, distances = diagnostics.values()
        names, size = row_labels(X, labels, RowSet(len(residuals))), count(n_labels, "n_labels", 0)
        return cls(residuals, leverages, distances, labels=names, n_labels=size).plot(ax=ax)

    def _draw(self, ax: Any) -> None:
        self.ax_ = ax = get_axes(ax, (6.0, 4.6))
        x, y, distances = self.leverages, self.residuals, np.nan_to_num(self.cooks_distances)
        worst = np.argsort(-distances, kind="stable")[: self.n_labels]
        largest = max(distances.max(), 1e-300)
        residual_guides(ax)
        colours = np.where(np.isin(np.arange(len(x)), worst), VERMILION, BLUE)
        style = {"alpha": 0.55, "linewidths": 0, "rasterized": len(x) > 5000}
        self.scatter_ = ax.scatter(x, y, s=5 + 250 * distances / largest, c=colours, **style)
        handles, key = [], {"color": GREY, "alpha": 0.55, "mew": 0}
        for share in (0.1, 0.4, 1.0):
            size, label = np.sqrt(5 + 250 * share), f"{share * largest:.2g}"
            handles += ax.plot([], [], "o", ms=size, label=label, **key)
        legend_below(ax, 3, handles=handles, title="Cook's distance")
        ax.set(xlabel="Leverage on mu", ylabel="Quantile residual")
        labels = [k if self.labels is None else self.labels[k] for k in worst]
        label_points(ax, x[worst], y[worst], labels)
