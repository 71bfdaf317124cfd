"""The panels for a term of several columns: a map, or the pairs that interact most."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from .._tables.dates import as_datetimes, holding, numbers_or_days
from .._tables.schema import Data
from .._terms.term import Term
from .._typing import Array
from ._common import (
    BLUE,
    date_ticks,
    evenly_spaced,
    grid_along,
    legend_below,
    literal,
    name_axes,
    wrapped,
    x_scale,
)

_FEW_VALUES = 4  # a number with no more than these is drawn as a factor is
_NEAR, _FAR = 0.04, 0.1  # distances from the data, in a unit square, between which a map fades
_NO_DATA = np.array([0.85, 0.85, 0.85, 1.0])  # grey, since white is an effect of 0
_MOST_DOTS, _MOST_PAIRS = 3000, 10


class Axis(NamedTuple):
    """The points at which one column is drawn."""

    position: int
    label: str
    grid: Array  # numbers, days, or the places of the levels
    rows: Array  # each row's own value, in the same way
    levels: list[Any] | None
    is_date: bool

    @classmethod
    def of(cls, term: Term, data: Data, position: int, label: str, n_points: int) -> Self:
        """Lay a grid over the rows' values."""
        column = data.columns[position]
        if not any(position in factor.sources for factor in term.factors()):
            x = numbers_or_days(column)
            if column.times or len(np.unique(x)) > _FEW_VALUES:
                return cls(position, label, grid_along(x, n_points), x, None, bool(column.times))
        levels, codes = column.distinct
        levels = [bool(x) for x in levels] if column.kind == "boolean" else levels
        return cls(position, label, np.arange(len(levels)), codes, levels, False)

    def shown(self, values: Array) -> Array:
        """Return values of the grid or the rows as the user knows them."""
        if self.levels is not None:
            return np.array(self.levels, dtype=object)[values]
        return as_datetimes(values) if self.is_date else values

    @property
    def scale(self) -> str:
        """Whether it is linear or logarithmic."""
        return "linear" if self.levels or self.is_date else x_scale(self.rows)

    def in_unit(self, values: Array) -> Array:
        """Return how far along it some values are drawn. Two levels are far apart."""
        low, high, x = (
            np.log(x) if self.scale == "log" else x for x in (self.grid[0], self.grid[-1], values)
        )
        return x if self.levels else (x - low) / ((high - low) or 1.0)


def crossed(data: Data, axes: Sequence[Axis]) -> Data:
    """Return a row for each combination of the axes' points. The last axis varies fastest."""
    meshes = [mesh.ravel() for mesh in np.meshgrid(*(axis.grid for axis in axes), indexing="ij")]
    grid = data.take(np.zeros(len(meshes[0]), dtype=int))
    for axis, mesh in zip(axes, meshes, strict=True):
        if axis.levels is None:
            column = holding(grid.columns[axis.position], mesh)
        else:
            firsts = np.unique(axis.rows, return_index=True)[1]
            column = data.columns[axis.position].take(firsts[mesh], grid.rows)
        grid = grid.with_column(axis.position, column)
    return grid


class MapPanel(NamedTuple):
    """A term of two columns. Its arrays have a row for each y and a column for each x."""

    part: str
    term: str
    x: Axis
    y: Axis
    estimates: Array
    std_errors: Array
    height: str
    is_isotropic: bool

    @property
    def aspect(self) -> float | None:
        """Its width over its height, if it is drawn to one scale."""
        ratio = float(np.ptp(self.x.grid) / (np.ptp(self.y.grid) or 1.0))
        is_linear = all(axis.scale == "linear" and not axis.levels for axis in (self.x, self.y))
        return ratio if self.is_isotropic and is_linear and 0.2 < ratio < 5 else None

    @property
    def fading(self) -> Array:
        """For each point, 0 if it is near some row and 1 if it is far from all."""
        rows = np.unique(np.c_[self.x.in_unit(self.x.rows), self.y.in_unit(self.y.rows)], axis=0)
        mesh = np.meshgrid(self.x.in_unit(self.x.grid), self.y.in_unit(self.y.grid))
        distances = KDTree(rows).query(np.stack(mesh, axis=-1))[0]
        return np.clip((distances - _NEAR) / (_FAR - _NEAR), 0.0, 1.0)

    def draw(self, ax: Any, critical: float, scale: str = "") -> None:
        """Draw it. The colours span at least a typical interval, so that noise stays pale."""
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize
        from matplotlib.ticker import MaxNLocator

        x, y, fading = self.x, self.y, self.fading
        near = fading <= max(fading.min(), 0.5)
        margin = np.nan_to_num(critical * np.median(self.std_errors[near]))
        most = max(np.abs(self.estimates[near]).max(), margin, 1e-6)
        steps = MaxNLocator(12, symmetric=True).tick_values(-most, most)
        colours = ScalarMappable(Normalize(steps[0], steps[-1]), "RdBu_r")
        faded = colours.to_rgba(self.estimates)
        faded += 0.85 * fading[..., None] * (_NO_DATA - faded)
        shading = "nearest" if x.levels or y.levels else "gouraud"
        ax.pcolormesh(x.grid, y.grid, faded, shading=shading, rasterized=True)
        if shading == "gouraud" and np.ptp(self.estimates[near]) > steps[1] - steps[0]:
            heights = np.ma.masked_where(~near, self.estimates)
            lines = ax.contour(x.grid, y.grid, heights, steps, colors="0.2", linewidths=0.5)
            ax.clabel(lines, fontsize=6, fmt="%g")
        dots = np.unique(np.c_[x.rows, y.rows], axis=0)
        dots = dots[evenly_spaced(len(dots), _MOST_DOTS)]
        size = float(np.clip(600 / len(dots), 0.5, 4))
        ax.scatter(*dots.T, s=size, color="black", alpha=0.4, linewidths=0)
        ax.set(xscale=x.scale, yscale=y.scale)
        name_axes(ax, x.label, y.label)
        for axis, ticks in ((x, ax.xaxis), (y, ax.yaxis)):
            if axis.levels:
                places = evenly_spaced(len(axis.levels), 20)
                ticks.set_ticks(places, [wrapped(str(axis.levels[k]), 24) for k in places])
            elif axis.is_date:
                date_ticks(ticks)
        ax.tick_params("x", labelrotation=90 if x.levels and len(x.levels) > 4 else 0)
        ax.set_aspect("equal" if self.aspect else "auto")
        bar = ax.inset_axes([1.03, 0, 0.04, 1])
        ax.figure.colorbar(colours, cax=bar, label=literal(self.height + scale))


class PairsPanel(NamedTuple):
    """A term of many columns, with its pairs of columns from the strongest interaction down."""

    part: str
    term: str
    pairs: list[tuple[str, str]]
    strengths: Array  # standard deviations, on the scale of the linear predictor
    errors: Array  # those of the error in each estimated interaction; 0 with no covariance

    def draw(self, ax: Any, critical: float, scale: str = "") -> None:
        """Draw the strongest as bars, and mark their errors."""
        strengths, pairs = self.strengths[:_MOST_PAIRS], self.pairs[:_MOST_PAIRS]
        names = [wrapped(f"{a} : {b}", 28) for a, b in pairs]
        ax.barh(np.arange(len(names)), strengths, color=BLUE, alpha=0.75)
        ax.set_yticks(np.arange(len(names)), names, fontsize="small")
        ax.invert_yaxis()
        name_axes(ax, x=f"Standard deviation of the interaction{scale}")
        if (errors := self.errors[:_MOST_PAIRS]).any():
            ax.plot(errors, np.arange(len(names)), "k|", ms=9, mew=1.5, label="Size of its error")
            legend_below(ax, 1)
