"""What the displays share: axes, colours, labels, and quantiles from any kind of model."""

from importlib import import_module
from typing import Any, Self

import numpy as np

from .._arguments import probabilities
from .._meta.nesting import is_grid, unwrap
from .._reports.report import printable
from .._tables.rowset import RowSet, index_of
from .._typing import Array

# From Okabe and Ito's palette, which stays distinct in grey and to colour-blind readers.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "0.45"
_HALO = {"color": "white", "alpha": 0.7, "pad": 0.5, "lw": 0}


class Display:
    """Results that can be drawn again, on any axes."""

    ax_: Any
    _draw: Any  # each display's own method, which sets ax_

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes or array of them, default=None
            Where to draw, as in `from_estimator`. None makes a new figure.

        Returns
        -------
        self
            The display.
        """
        self._draw(ax)
        self.figure_ = np.ravel(self.ax_)[0].figure
        return self


def pyplot() -> Any:
    """Import matplotlib, or say how to get it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("gb3quantile.plot needs matplotlib: pip install matplotlib") from error
    return plt


def get_axes(ax: Any, size: tuple[float, float] = (5.0, 4.0)) -> Any:
    """Return the user's axes, or new ones."""
    return pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's dollar signs as mathematics."""
    return printable(text).replace("$", r"\$")


def scatter(ax: Any, x: Array, y: Array, colour: str = BLUE) -> Any:
    """Draw points, smaller and fainter as they get more crowded."""
    crowding = float(np.clip(np.sqrt(300 / len(x)), 0.25, 1.0))
    style = {"s": 16 * crowding, "alpha": 0.65 * np.sqrt(crowding), "rasterized": len(x) > 5000}
    return ax.scatter(x, y, color=colour, linewidths=0, zorder=2, **style)


def grid_levels(fitted: Array, taus: Any) -> tuple[Array, Array]:
    """Return increasing levels, and their places among those that a grid has fitted."""
    levels = np.unique(probabilities(fitted if taus is None else taus, "taus"))
    matches = np.isclose(levels[:, None], fitted, rtol=0, atol=1e-12)
    if not matches.any(axis=1).all():
        raise ValueError(f"taus must be among those that were fitted: {fitted.tolist()}.")
    return levels, matches.argmax(axis=1)


def predict_levels(estimator: Any, X: Any, taus: Any, default: Any) -> tuple[Array, Array]:
    """Return increasing levels, and the quantiles at them as (row, level)."""
    model, X = unwrap(estimator, X, grids=True)
    if is_grid(model):
        levels, places = grid_levels(model.taus_, taus)
        return levels, model.predict(X)[:, places]
    levels = np.unique(probabilities(default if taus is None else taus, "taus"))
    return levels, model.predict_quantiles(X, levels)


def legend_below(ax: Any, columns: int, **options: Any) -> Any:
    """Put the legend under the axis label, where it covers no data."""
    drop = import_module("matplotlib.transforms").ScaledTranslation(
        0, -0.5, ax.figure.dpi_scale_trans
    )
    place = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": ax.transAxes + drop,
    }
    return ax.legend(ncols=columns, frameon=False, fontsize="small", **place, **options)


def row_labels(X: Any, labels: Any, rows: RowSet) -> list[Any]:
    """Return the labels of some rows: those given, or X's index, or their positions."""
    labels = index_of(X) if labels is None else labels
    found = list(range(rows.total) if labels is None else labels)
    if isinstance(labels, str) or len(found) != rows.total:
        raise ValueError(f"labels must hold one name for each of the {rows.total:,} rows of X.")
    return rows.select(found)


def label_points(ax: Any, x: Array, y: Array, labels: list[Any]) -> None:
    """Write a label beside each point, moved up or down until it is clear of the others."""
    ax.autoscale_view()
    scale, taken = 72 / ax.figure.dpi, list[tuple[float, float, float]]()
    middle, top = (ax.bbox.x0 + 0.7 * ax.bbox.width) * scale, ax.bbox.y1 * scale
    for point, label in zip(zip(x, y, strict=True), labels, strict=True):
        text, (across, up) = literal(str(label)[:40]), ax.transData.transform(point) * scale
        width, side = 4.6 * len(text), 1 if across < middle else -1
        left = across + 5 if side > 0 else across - 5 - width
        for shift in (0, 9, -9, 18, -18, 27, -27, 36, -36):
            crowded = (
                a < left + width and left < b and abs(up + shift - h) < 9 for a, b, h in taken
            )
            if not any(crowded) and up + shift < top - 3:
                break
        taken.append((left, left + width, up + shift))
        line = (
            {"arrowstyle": "-", "lw": 0.4, "color": GREY, "shrinkA": 0, "shrinkB": 2}
            if shift
            else None
        )
        style = {
            "ha": "left" if side > 0 else "right",
            "va": "center",
            "fontsize": 8,
            "bbox": _HALO,
        }
        ax.annotate(
            text, point, (5 * side, shift), textcoords="offset points", arrowprops=line, **style
        ).set_in_layout(False)
