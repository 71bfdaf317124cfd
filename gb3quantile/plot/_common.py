"""What the displays share: axes, colours, labels and legends."""

import re
import textwrap
from collections.abc import Sequence
from datetime import UTC
from math import ceil
from typing import Any, Self

import numpy as np

from .._math.skewness import is_very_skewed
from .._reports.layout import printable
from .._tables.rowset import RowSet, index_of
from .._tables.times import END_OF_DAYS, FIRST_DAY
from .._typing import Array

# From Okabe and Ito's palette, which stays distinct in grey and to colour-blind readers.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "0.45"
MOST_PANELS = 12  # for the levels of a column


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


def wrapped(text: str, width: int) -> str:
    """Return a `literal` label on as many lines as it needs. Names break after a _ or a colon."""
    lines = [""]
    for word in re.findall(rf"[^ _:]{{0,{width}}}[ _:]*", printable(text)):
        if lines[-1] and len(lines[-1] + word.rstrip()) > width:
            lines.append("")
        lines[-1] += word
    return "\n".join(literal(line.rstrip()) for line in lines)


def _fitting(text: str, length: float, ax: Any) -> str:
    return wrapped(text, max(int(11.5 * length / ax.figure.dpi), 12))


def name_axes(
    ax: Any, x: str | None = None, y: str | None = None, title: str | None = None
) -> None:
    """Write labels that fit the axes. That of an axis which is not linear names its scale."""
    scales = {"log": " (log scale)", "function": " (square-root scale)"}
    if x is not None:
        ax.set_xlabel(_fitting(x + scales.get(ax.get_xscale(), ""), 1.1 * ax.bbox.width, ax))
    if y is not None:
        ax.set_ylabel(_fitting(y + scales.get(ax.get_yscale(), ""), 1.1 * ax.bbox.height, ax))
    if title is not None:
        ax.set_title(_fitting(title, 1.1 * ax.bbox.width, ax), fontsize="medium")


def share_y(axes: Array) -> None:
    """Give some panels the same vertical range."""
    limits = np.array([panel.get_ylim() for panel in axes])
    for panel in axes:
        panel.set_ylim(limits.min(), limits.max())


def scatter(
    ax: Any, x: Array, y: Array, colour: str = BLUE, bold: Any = False, weights: Array | None = None
) -> Any:
    """Draw points, smaller and fainter as they get more crowded, unless they are `bold`.

    Their areas follow any `weights`, as far as they stay legible.
    """
    crowding = float(np.clip(np.sqrt(300 / len(x)), 0.25, 1.0))
    areas = 1.0 if weights is None else np.clip(weights / weights.mean(), 0.2, 10)
    style = {"s": areas * np.where(bold, 20, 16 * crowding), "rasterized": len(x) > 5000}
    style["alpha"] = np.full(len(x), np.where(bold, 1.0, 0.65 * np.sqrt(crowding)))
    return ax.scatter(x, y, color=colour, linewidths=0, zorder=2, **style)


def caption(host: Any, note: str, held: str = "") -> str:
    """Return at most two lines of small type, as wide as some axes or a figure.

    The held values get the room that the note leaves, and whatever is too long ends in dots.
    """
    width = int(14 * host.bbox.width / host.figure.dpi)
    held = textwrap.shorten(held, max(2 * width - len(note) - 12, width // 3, 9), placeholder=" …")
    return textwrap.fill(literal(f"{held} {note}".strip()), width, max_lines=2, placeholder=" …")


def residual_guides(ax: Any) -> None:
    """Draw lines at 0, and at the ends of the central 95% of the standard normal."""
    for height, dashes in ((-1.96, ":"), (0.0, "-"), (1.96, ":")):
        ax.axhline(height, color=GREY, lw=1, ls=dashes, zorder=1)


def evenly_spaced(n: int, most: int) -> Array:
    """Return at most `most` of the positions 0 to n - 1, evenly spaced from first to last."""
    return np.unique(np.linspace(0, n - 1, min(n, most)).astype(int))


def weighted_median(values: Array, weights: Array) -> float:
    """Return that of the values which are not NaN. Whole weights count as copies of their rows."""
    order = np.argsort(values)[: np.sum(~np.isnan(values))]
    if not order.size:
        return np.nan
    shares = np.cumsum(weights[order]) / weights[order].sum()
    return float(values[order[np.searchsorted(shares, [0.5 - 1e-12, 0.5 + 1e-12])]].mean())


def grid_along(x: Array, n_points: int) -> Array:
    """Return points from the least x to the greatest. If x is skewed, half are at its quantiles."""
    distinct = np.unique(x[~np.isnan(x)])
    n_inner = (n_points - 1) // 2 if is_very_skewed(distinct) else 0
    inner = np.quantile(distinct, np.linspace(0, 1, n_inner + 2)[1:-1])
    return np.sort(np.r_[np.linspace(distinct[0], distinct[-1], n_points - n_inner), inner])


def x_scale(x: Array) -> str:
    """Return "log" for positive values that would otherwise crowd against the left edge."""
    distinct = np.unique(x[~np.isnan(x)])
    crowds = is_very_skewed(distinct) and np.median(distinct) < distinct[-1] / 20
    return "log" if crowds and distinct[0] > 0 else "linear"


def panel_axes(ax: Any, n: int, size: tuple[float, float], across: int) -> Array:
    """Return n axes: the user's, or parts of their one, or a new figure's."""
    if ax is not None and np.size(ax) >= n:
        return np.ravel(ax)[:n]
    if np.size(ax) > 1:
        raise ValueError(f"ax has {np.size(ax)} axes, and there are {n} panels to draw.")
    n_rows = ceil(n / across)
    n_columns = ceil(n / n_rows)
    if ax is None:
        inches = (size[0] * n_columns + 0.8, size[1] * n_rows + 0.4)
        figure = pyplot().figure(figsize=inches, layout="constrained")
        grid = figure.add_gridspec(n_rows, n_columns)
    else:
        host = np.ravel(ax)[0]
        host.set_axis_off()
        figure, grid = host.figure, host.get_subplotspec().subgridspec(n_rows, n_columns)
    return np.array([figure.add_subplot(grid[k]) for k in range(n)])


def level_ticks(ax: Any, levels: Sequence[Any]) -> None:
    """Name the levels along the x axis; of very many, an even sample with the first and last."""
    inches = ax.bbox.width / ax.figure.dpi
    places = evenly_spaced(len(levels), max(int(16 * inches), 60))
    if len(places) < len(levels):
        places = places[evenly_spaced(len(places), int(7 * inches))]
    texts, room = [str(levels[k]) for k in places], int(10 * inches / len(places))
    words = (word for text in texts for word in re.split("[ _:]", text))
    upright = max(map(len, words)) > room or max(map(len, texts)) > 3 * room
    names = [
        wrapped(x, (24 if len(places) <= 4 * inches else 48) if upright else room) for x in texts
    ]
    height = 1 + max(name.count("\n") for name in names) if upright else 1
    fontsize = float(np.clip(75 * inches / len(names) / height, 4.5, 10))
    ax.set_xticks(places, names, rotation=90 if upright else 0, fontsize=fontsize)
    ax.set_xlim(-0.7, len(levels) - 0.3)


def date_ticks(axis: Any, period: float = 0.0) -> None:
    """Show days since 1970 along an axis as dates, or as the hours, days or months of a cycle."""
    from matplotlib import dates

    ends = axis.get_view_interval()
    if np.any((within := np.clip(ends, FIRST_DAY + 1, END_OF_DAYS - 1)) != ends):
        axis.axes.set(**{f"{axis.axis_name}lim": within})  # matplotlib has no other years
    locator: Any
    if period == 1:
        locator, pattern = dates.HourLocator(range(0, 24, 6), tz=UTC), "%H:%M"
    elif period == 7:
        locator, pattern = dates.DayLocator(tz=UTC), "%a"
    elif 364 < period < 367:
        locator, pattern = dates.MonthLocator(range(1, 13, 2), tz=UTC), "%b"
    else:
        locator, pattern = dates.AutoDateLocator(UTC, minticks=3, maxticks=8), ""
    axis.set_major_locator(locator)
    axis.set_major_formatter(
        dates.DateFormatter(pattern, UTC) if pattern else dates.ConciseDateFormatter(locator, UTC)
    )


def legend_below(ax: Any, columns: int, **options: Any) -> Any:
    """Put the legend under the axis label, where it covers no data."""
    from matplotlib.transforms import ScaledTranslation

    inches = 0.5 + 0.17 * ax.get_xlabel().count("\n")
    lowered = ax.transAxes + ScaledTranslation(0, -inches, ax.figure.dpi_scale_trans)
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": lowered}
    return ax.legend(ncols=columns, frameon=False, fontsize="small", **place, **options)


def legend_beside(ax: Any, **options: Any) -> None:
    """Put the legend to the right of the axes, with its last entry on top."""
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, reverse=True, **options)


def row_labels(X: Any, labels: Any, rows: RowSet) -> list[Any]:
    """Return the labels of some rows: those given, or X's index, or their positions."""
    labels = index_of(X) if labels is None else labels
    names = list(range(rows.total) if labels is None else labels)
    if isinstance(labels, str) or len(names) != rows.total:
        raise ValueError(f"labels must hold one name for each of the {rows.total:,} rows of X.")
    return rows.select(names)
