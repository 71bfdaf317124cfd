"""What the displays share: axes, colours, labels, and quantiles from any kind of model."""

from typing import Any, Self

import numpy as np

from .._arguments import probabilities
from .._meta.nesting import is_grid, unwrap
from .._reports.report import printable
from .._typing import Array

# From Okabe and Ito's palette, which stays distinct in grey and to colour-blind readers.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "0.45"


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


def predict_levels(estimator: Any, X: Any, taus: Any, default: Any) -> tuple[Array, Array]:
    """Return increasing levels, and the quantiles at them as (row, level)."""
    model, X = unwrap(estimator, X, grids=True)
    if taus is None:
        taus = model.taus_ if is_grid(model) else default
    levels = np.unique(probabilities(taus, "taus"))
    if not is_grid(model):
        return levels, model.predict_quantiles(X, levels)
    matches = np.isclose(levels[:, None], model.taus_, rtol=0, atol=1e-12)
    if not matches.any(axis=1).all():
        raise ValueError(f"taus must be among those that were fitted: {model.taus_.tolist()}.")
    return levels, model.predict(X)[:, matches.argmax(axis=1)]
