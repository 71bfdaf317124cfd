"""Fitted quantile curves over the data."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from .._arguments import count
from .._tables.table import Table
from .._tables.vectors import read_y
from .._terms.assignment import resolve_one
from .._typing import Array
from ._common import Display, get_axes, literal, predict_levels, pyplot, scatter


def _typical_row(table: Table, position: int) -> int:
    """Return a row that holds the column's median, or its commonest level."""
    try:
        column = table.column(position)
    except TypeError:  # the model cannot be using such a column, so any row will do
        return 0
    present = np.flatnonzero(~column.missing)
    if not present.size:
        return 0
    values = column.values[present]
    if column.is_coded:
        return int(present[np.argmax(values == np.bincount(values).argmax())])
    return int(present[np.argsort(values)[(len(values) - 1) // 2]])


@dataclass(eq=False, repr=False)
class QuantileCurveDisplay(Display):
    """Fitted quantiles along one column, with the others held at typical values.

    Create it with `from_estimator`.

    Parameters
    ----------
    grid : ndarray of shape (n_points,)
        Values of the column.
    quantiles : ndarray of shape (n_points, n_taus)
        The predictions along it.
    taus : ndarray of shape (n_taus,)
        Their increasing levels.
    x, y : ndarray of shape (n_samples,), default=None
        The data to draw underneath.
    x_label, y_label : str
        The names of the axes.

    Attributes
    ----------
    ax_ : matplotlib Axes
        The axes.
    figure_ : matplotlib Figure
        The figure.
    lines_ : list of matplotlib Artists
        One for each tau.
    """

    grid: Array
    quantiles: Array
    taus: Array
    _: KW_ONLY
    x: Array | None = None
    y: Array | None = None
    x_label: str = "x"
    y_label: str = "y"

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        feature: str | int = 0,
        *,
        taus: Any = None,
        n_points: int = 200,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted model's quantiles along one numeric column.

        Every other column is held at its median or commonest level. The points vary in those
        columns too, so with several columns they spread more widely than the curves.

        Parameters
        ----------
        estimator : fitted estimator
            A GB3 estimator or `MultiQuantileGB3Regressor`, or a Pipeline, search or selector.
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns, before any Pipeline.
        y : array-like of shape (n_samples,), default=None
            The response. None draws the curves alone.
        feature : str or int, default=0
            The column to vary.
        taus : array-like, default=None
            The levels. None means those of a multi-quantile model, or else 0.1, 0.25, 0.5, 0.75
            and 0.9.
        n_points : int, default=200
            The number of points on each curve.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        QuantileCurveDisplay
            The drawn display.
        """
        table = Table(X)
        position = resolve_one(feature, table, "feature")
        column = table.column(position)
        x = column.values
        if column.kind != "number" or not np.isfinite(x).any():
            raise ValueError(f"{column.label} is not numeric. Choose one with feature=.")
        finite = x[np.isfinite(x)]
        grid = np.linspace(finite.min(), finite.max(), count(n_points, "n_points", 2))
        typical = {j: _typical_row(table, j) for j in range(table.n_columns)}
        along = table.assemble(typical, position, grid)
        levels, quantiles = predict_levels(estimator, along, taus, (0.1, 0.25, 0.5, 0.75, 0.9))
        return cls(
            grid,
            quantiles,
            levels,
            x=x.copy(),
            y=None if y is None else read_y(y, table.rows).values.copy(),
            x_label=table.name(position),
            y_label=str(getattr(y, "name", None) or "y"),
        ).plot(ax=ax)

    def _draw(self, ax: Any) -> None:
        self.ax_ = ax = get_axes(ax, (6.0, 4.0))
        if self.x is not None and self.y is not None:
            scatter(ax, self.x, self.y, colour="0.55")
        colours = pyplot().get_cmap("viridis")(np.linspace(0.0, 0.85, len(self.taus)))
        self.lines_ = [
            ax.plot(
                self.grid, curve, color=colour, lw=2.4 if tau == 0.5 else 1.5, label=f"{tau:g}"
            )[0]
            for tau, curve, colour in zip(self.taus, self.quantiles.T, colours, strict=True)
        ]
        ax.legend(title="Quantile", framealpha=0.9, reverse=True, ncols=1 + len(self.taus) // 11)
        ax.set(xlabel=literal(self.x_label), ylabel=literal(self.y_label))
