"""Which rows form a series, given the factors that a model knows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..._typing import Array
from .cells import Cells

Factors = Mapping[tuple[int, ...] | None, Array]  # codes, by their columns of X; None for clusters

FEWEST_UNITS = 30  # for a sandwich by group or by time; with fewer it is too noisy
_FEWEST_BLOCKS = 256  # into which a long series is cut, so that its slow noise is what is fitted
_BLOCKS_EACH, _CELLS_EACH = 20, 10  # for each coefficient, which keep a sandwich by time steady


def _stretches(times: Array, codes: Array) -> Array | None:
    """Return the middle of each row's group, if the groups are times and not series.

    They are if there are many that follow each other, as days do, or if each is one time.
    """
    first, last = np.full((2, codes.max() + 1), [[np.inf], [-np.inf]])
    np.minimum.at(first, codes, times)
    np.maximum.at(last, codes, times)
    starts, ends = np.unique(np.array([first, last])[:, first <= last], axis=1)
    are_many = len(starts) >= FEWEST_UNITS and np.all(ends[:-1] < starts[1:])
    is_each_a_time = np.array_equal(starts, ends) and len(starts) == len(first)
    return first[codes] / 2 + last[codes] / 2 if are_many or is_each_a_time else None


def layouts(times: Array, groups: Factors, fixed: Factors) -> list[Cells]:
    """Return the rows as several series if they can be, and then as one.

    The series are the smallest `groups`, or else the levels of a `fixed` factor. A factor that
    shares times between its levels, as states do, goes before one that does not, such as a month.
    """
    middles = {key: _stretches(times, codes) for key, codes in groups.items()}
    each = (replace(Cells.of(x), are_groups=True) for x in middles.values() if x is not None)
    by_time = Cells.of(times)
    whole, n_times = min(each, key=len, default=by_time), len(by_time)
    named = {key: codes for key, codes in groups.items() if middles[key] is None}
    options = [replace(Cells.of(times, x), columns=key) for key, x in (named or fixed).items()]
    options = [x for x in options if named or len(x) > max(1.5 * n_times, 2 * x.n_series)]
    best = max(options, key=lambda x: (len(x) > n_times, x.n_series), default=None)
    return [best, whole] if best else [whole]


def to_fit(cells: Cells, n_coefficients: int, n_observations: float) -> Cells:
    """Return the cells, or blocks of them if they are many, as the noise is fitted to them."""
    most = max(_FEWEST_BLOCKS, _BLOCKS_EACH * n_coefficients)
    blocks = cells.in_blocks(len(cells) / most) if len(cells) > 1.5 * most else cells
    are_many = len(cells) >= max(_CELLS_EACH * n_coefficients, FEWEST_UNITS)
    return replace(
        blocks, are_units=cells.are_groups or (are_many and len(blocks) < n_observations)
    )
