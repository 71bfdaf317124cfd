"""A fitted estimator's distributions of the observed y, whatever it is wrapped in."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._distributions.protocol import Distribution
from .._model.predictive import predictive
from .._model.rows import Rows
from .._tables.missing import with_y
from .._tables.rowset import RowSet, index_of
from .._tables.table import take_rows
from .._typing import Array
from .nesting import is_grid, members, unwrap
from .usable_rows import usable_rows


class ScoredRows(NamedTuple):
    """One fit, or each of a grid's, at the rows whose y carries information."""

    fits: list[Rows]
    rows: RowSet
    y: Array
    weights: Array | None
    rearrange: bool

    @property
    def taus(self) -> Array:
        """The level of each fit."""
        return np.array([rows.model.family.tau for rows in self.fits])

    def observed(self, fit: int = 0) -> Distribution:
        """Return the distribution by which one fit judges y."""
        return predictive(self.fits[fit].integrating, observed=True)

    def quantiles(self) -> Array:
        """Return each fit's quantile of the observed y at its own level, as (row, fit)."""
        by_fit = np.transpose(
            [self.observed(k).quantile(x) for k, x in enumerate(self.taus.tolist())]
        )
        if self.rearrange:
            by_fit[:, np.argsort(self.taus)] = np.sort(by_fit, axis=1)
        return by_fit


def scored_rows(
    estimator: Any, X: Any, y: Any, sample_weight: Any = None, timed: bool = False
) -> ScoredRows:
    """Apply an estimator to X as the user has it. Rows of weight 0 never reach its transformers.

    `timed` drops the rows that the fit dropped for a missing time.
    """
    inner = unwrap(estimator, grids=True)[0]
    rows = RowSet(len(y), index_of(X))
    further = partial(with_y, [], y, rows)
    rows, weights, _ = usable_rows(
        estimator, X, rows, sample_weight, further, observed=True, timed=timed
    )
    fits = [model._weighted_rows(x, None)[0] for model, x in members(estimator, take_rows(X, rows))]
    first, kept = fits[0], fits[0].data.rows
    if kept.total != len(rows):
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {kept.total:,} and y has {len(y):,}."
        )
    rows = rows if kept.positions is None else rows.take(kept.positions)
    weights = None if weights is None else kept.select(weights)
    values = first.model.family.read_scored(y, rows, first.conditions)
    return ScoredRows(fits, rows, values, weights, is_grid(inner) and inner.rearrange)
