"""The working covariance of dependent rows.

A row's standardised error is a sum of independent parts: its own, its cell's, an autoregression
over the cells, and its series'. The autoregression is that of Ornstein and Uhlenbeck, so two cells
that are t apart have the correlation ``exp(-t / range)``, however the times are spaced. Its
quasi-differences are independent, which makes all of the work here linear in the number of cells.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dpbtrf, dtbtrs

from ..._typing import Array
from .cells import Cells


def _filtered(rho: Array, columns: Array, trans: str = "N") -> Array:
    """Return ``x[t] + rho[t] * result[t - 1]`` along each column, or the same backwards for "T"."""
    band = np.array([np.ones(len(rho)), np.r_[-rho[1:], 0.0]])
    return dtbtrs(band, columns.T, "L", trans)[0].T


def whitened(columns: Array, own: Array, serial: float, rho: Array) -> tuple[Array, float]:
    """Return columns with independent errors of variance 1, and the covariance's log determinant.

    The errors hold an autoregression with the variance `serial`, in which each point has the
    correlation `rho` with the last. They also hold independent noise with the variances `own`.
    """
    diagonal = own + serial * (1 - rho**2) + rho**2 * np.roll(own, 1)
    root = dpbtrf([diagonal, -np.roll(rho, -1) * own], lower=1)[0]
    differences = columns - rho * np.roll(columns, 1, axis=1)
    return dtbtrs(root, differences.T, "L")[0].T, 2 * float(np.log(root[0]).sum())


class Noise(NamedTuple):
    """The variance of each part of the error, and the range of the autoregression."""

    row: float = 0.0  # 0 if no cell has several rows, so that it is part of `cell`
    cell: float = 0.0
    serial: float = 0.0
    range: float = 1.0  # in units of `Cells.spacing`
    series: float = 0.0

    @property
    def shared(self) -> float:
        """The covariance of two rows in one cell, about their series' level."""
        return self.cell + self.serial

    def rho(self, cells: Cells) -> Array:
        """Return the autoregression's correlation of each cell with the one before."""
        return np.exp(-cells.gaps / self.range)

    def squared(self) -> "Noise":
        """Return the noise whose covariances between rows are the squares of these."""
        return Noise(0.0, self.shared**2 - self.serial**2, self.serial**2, self.range / 2)

    def lagged(self, cells: Cells, columns: Array) -> Array:
        """Multiply columns, as (column, cell), by the covariances between different cells."""
        rho = self.rho(cells)
        return self.serial * (_filtered(rho, columns) + _filtered(rho, columns, "T") - 2 * columns)

    def design_effect(self, cells: Cells, sizes: Array) -> float:
        """Return the number of neighbouring cells that are worth one independent cell."""
        between = self.lagged(cells, sizes[None])[0] @ sizes
        return float(1 + between / (self.row * sizes.sum() + self.shared * sizes @ sizes))

    def gram(self, cells: Cells, means: Array, sizes: Array) -> tuple[Array, float]:
        """Return ``C inv(V) C'`` and ``log det(V)``, for the means C of cells with so many rows."""
        columns = np.vstack([np.ones(len(cells)), means])
        own = self.cell + self.row / sizes
        columns, log_determinant = whitened(columns, own, self.serial, self.rho(cells))
        ones, columns = columns[0], columns[1:]
        gram = columns @ columns.T
        if self.series:  # by Woodbury's identity, for each series
            totals = np.add.reduceat(columns * ones, cells.starts, axis=1)
            factors = 1 + self.series * np.add.reduceat(ones**2, cells.starts)
            gram -= totals * (self.series / factors) @ totals.T
            log_determinant += np.log(factors).sum()
        return gram, log_determinant

    def draw(self, cells: Cells, rng: Any) -> Array:
        """Draw a standard normal score for each row, about its series' level."""
        rho, (own, shocks) = self.rho(cells), rng.standard_normal((2, len(cells)))
        serial = _filtered(rho, shocks[None] * np.sqrt(self.serial * (1 - rho**2)))[0]
        by_row = np.sqrt(self.row) * rng.standard_normal(len(cells.codes))
        total = (np.sqrt(self.cell) * own + serial)[cells.codes] + by_row
        return total / np.sqrt(self.row + self.shared)
