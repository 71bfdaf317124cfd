"""Where the rows lie in time: in independent series, each of which is a run of cells.

A *cell* holds the rows of one series at one time, or in a block of neighbouring times. Without a
time, each cluster is a series of one cell.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._typing import Array
from ..block import DesignColumns, totals


def _spacing(series: Array, times: Array) -> float:
    """Return the mean of the steps that are near their median, as all months are."""
    if not (steps := np.diff(times)[np.diff(series) == 0]).size:
        return 1.0
    return float(steps[np.abs(steps / np.quantile(steps, 0.5, method="lower") - 1) < 0.2].mean())


@dataclass(frozen=True)
class Cells:
    """They are in order: by series, and then by time."""

    codes: Array  # (row,): each row's cell
    series: Array  # (cell,): codes from 0
    times: Array  # (cell,)
    spacing: float  # the usual time from one to the next
    columns: tuple[int, ...] | None = ()  # of X, that name the series; None for the clusters
    are_groups: bool = False  # whether any groups or clusters lie within them, and are not series
    are_units: bool = False  # whether a sandwich adds up the scores of each

    @classmethod
    def of(cls, times: Array, series: Array | None = None) -> Self:
        """Take each row's time, and the code of its series."""
        distinct, codes = np.unique(times, return_inverse=True)
        if series is None:
            series = np.zeros(len(distinct), dtype=int)
        else:
            keys, codes = np.unique(series * len(distinct) + codes, return_inverse=True)
            series = np.unique(keys // len(distinct), return_inverse=True)[1]
            distinct = distinct[keys % len(distinct)]
        return cls(codes, series, distinct, _spacing(series, distinct))

    def __len__(self) -> int:
        return len(self.times)

    @property
    def n_series(self) -> int:
        """The number of series."""
        return len(self.starts)

    @cached_property
    def starts(self) -> Array:
        """The first cell of each series."""
        return np.flatnonzero(np.isinf(self.gaps))

    @cached_property
    def gaps(self) -> Array:
        """The time since each cell's last, in units of `spacing`; infinite for a series' first."""
        follows = np.diff(self.series, prepend=-1) == 0
        return np.where(follows, np.diff(self.times, prepend=0) / self.spacing, np.inf)

    def totals(self, columns: DesignColumns, by_row: Array, rows: Array) -> Array:
        """Add up some columns times `by_row`, on a mask of `rows`, as (column, cell)."""
        return totals(columns, by_row, self.codes[rows], len(self))

    def in_blocks(self, length: float) -> Self:
        """Return blocks of about so many neighbouring cells, which are even within a series."""
        sizes = np.bincount(self.series)
        counts = np.clip(np.round(sizes / length), 1, sizes).astype(int)
        ranks = np.arange(len(self)) - (np.cumsum(sizes) - sizes)[self.series]
        blocks = (np.cumsum(counts) - counts)[self.series]
        blocks += ranks * counts[self.series] // sizes[self.series]
        times = np.bincount(blocks, self.times) / np.bincount(blocks)
        series = np.repeat(np.arange(len(sizes)), counts)
        spacing = _spacing(series, times)
        return replace(self, codes=blocks[self.codes], series=series, times=times, spacing=spacing)

    def autocorrelations(self, values: Array, weights: Array, n_lags: int) -> tuple[Array, Array]:
        """Return the correlation of rows at each lag from 1, and the pairs of cells behind it.

        A lag is a distance in time, rounded to a multiple of the `spacing`. NaN is left out.
        """
        known = np.isfinite(values) & (weights > 0)
        weights, values = np.broadcast_to(weights, len(known))[known], values[known]
        values = values - np.average(values, weights=weights)
        kept, codes = np.unique(self.codes[known], return_inverse=True)
        sums, sizes = (np.bincount(codes, x) for x in (weights * values, weights))
        times, series = self.times[kept], self.series[kept]
        products, pairs, counts = found = np.zeros((3, n_lags + 2))
        for step in range(1, min(4 * n_lags, len(kept) - 1) + 1):
            lags = np.rint((times[step:] - times[:-step]) / self.spacing)
            is_near = (series[step:] == series[:-step]) & (lags <= n_lags)
            if not is_near.any():
                break
            lags, both = np.where(is_near, lags, 0).astype(int), sizes[step:] * sizes[:-step]
            each = sums[step:] * sums[:-step], both, both > 0
            found += [np.bincount(lags, x, n_lags + 2) for x in each]
        with np.errstate(invalid="ignore"):
            correlations = products / pairs / np.average(values**2, weights=weights)
        return correlations[1:-1].clip(-1, 1), counts[1:-1]
