"""What serial correlation adds to a sandwich: the covariances of different rows' scores.

A kernel estimate of those (Newey and West 1987) is noisy and too small in a short series. So they
get the shape of the fitted `Noise`, as after prewhitening (Andrews and Monahan 1992). Each part's
score is split into a multiple of the residual whose noise that is, and a rest. The first has the
noise's own covariance, which allows for the fitted degrees of freedom. The rest, such as a spread's
score or what the pinball loss adds, has its covariance estimated by moments.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._typing import Array
from ..block import Block, weighted_product
from .cells import Cells
from .noise import Noise


@dataclass(frozen=True, eq=False)
class Errors:
    """The standardised residuals of one predictor, on a mask of `rows`, and their noise."""

    cells: Cells
    rows: Array
    residuals: Array
    scales: Array  # the standard deviations of the scores
    noise: Noise
    n_cells: int  # that have rows
    design_effect: float  # as in `Noise`
    share_left: float  # of the noise's variance, in the residuals
    is_clear: bool  # whether the rows are dependent beyond doubt

    @property
    def is_dependent(self) -> bool:
        """Whether some rows are correlated that a sandwich would take as independent."""
        noise = self.noise
        return bool(noise.serial or (noise.row and noise.cell and not self.cells.are_units))

    def design_effects(
        self, columns: Array, weights: Array | float, copies: Array | float
    ) -> Array:
        """Return the variance of each column's total score, over that for independent rows."""
        loadings, noise = self.scales * weights, self.noise
        totals = self.cells.totals(columns, loadings, self.rows)
        shared = np.sum((noise.shared * totals + noise.lagged(self.cells, totals)) * totals, axis=1)
        return np.fmax(noise.row + shared / (columns**2 @ (loadings**2 / copies)), 1.0)


@dataclass(frozen=True, eq=False)
class PartScores:
    """The scores of one part's coefficients, which are a block's columns times `by_row`."""

    errors: Errors
    block: Block
    span: slice  # of those coefficients in theta
    by_row: Array
    loadings: Array  # in proportion to the standard deviation of `by_row`
    copies: Array | float
    is_centred: bool = False  # whether random effects hold the level of each series

    @cached_property
    def slope(self) -> float:
        """The multiple of the residual that each score holds, in units of its loading."""
        residuals = self.errors.residuals
        return float(self.by_row @ residuals / (self.loadings @ residuals**2))

    @cached_property
    def totals(self) -> Array:
        """Those of the columns times the loadings, as (coefficient, cell)."""
        cells = self.errors.cells
        totals = cells.totals(self.block.columns, self.loadings, self.errors.rows)
        if self.is_centred:
            starts, own = cells.starts, self.sums[0]
            levels = np.add.reduceat(totals, starts, 1) / np.add.reduceat(own, starts).clip(1e-300)
            totals -= levels[:, cells.series] * own
        return totals

    @property
    def numbers(self) -> Array:
        """Each row's loading, score and rest."""
        rest = self.by_row - self.slope * self.loadings * self.errors.residuals
        return np.array([self.loadings, self.by_row, rest])

    @cached_property
    def sums(self) -> Array:
        """Those in each cell."""
        return self.errors.cells.totals(self.numbers, np.ones(len(self.by_row)), self.errors.rows)


def _pairs(noise: Noise, cells: Cells, left: Array, right: Array, own: Array | None) -> Array:
    """Add up the products of pairs of rows times their covariance, given the cells' totals.

    `own` is that sum for each row with itself. None leaves out all the pairs within a cell.
    """
    total = noise.lagged(cells, left) @ right.T
    return total if own is None else total + noise.shared * (left @ right.T - own)


def between(a: PartScores, b: PartScores) -> Array:
    """Return the covariance of two parts' total scores, from the pairs that a sandwich omits."""
    cells, is_same = a.errors.cells, a.errors is b.errors
    noise = max(a.errors.noise, b.errors.noise, key=lambda x: (x.serial > 0, x.range))
    of_numbers = of_columns = None
    if not cells.are_units:
        ours, theirs = (np.flatnonzero(y.errors.rows[x.errors.rows]) for x, y in ((a, b), (b, a)))
        left, right = (a.numbers / a.copies)[:, ours], b.numbers[:, theirs]
        blocks = (a.block, b.block) if is_same else (a.block.take(ours), b.block.take(theirs))
        of_numbers = left @ right.T
        of_columns = weighted_product(blocks[0].columns, left[0] * right[0], blocks[1].columns)
    products, squares = (
        _pairs(x, cells, a.sums, b.sums, of_numbers) for x in (noise, noise.squared())
    )
    size = products[(2, 2) if is_same else (1, 1)] / squares[0, 0] if squares[0, 0] > 1e-9 else 0.0
    return (size + is_same * a.slope * b.slope) * _pairs(
        noise, cells, a.totals, b.totals, of_columns
    )
