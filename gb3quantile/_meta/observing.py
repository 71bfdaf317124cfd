"""A fitted estimator's distributions of the observed y, whatever it is wrapped in."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._model.observations import trials_of
from .._model.rows import Rows
from .._tables.response import snap
from .._tables.rowset import RowSet, index_of
from .._tables.table import take_rows
from .._tables.vectors import read_weights, read_y
from .._typing import Array
from .nesting import is_grid, unwrap


class Observed(NamedTuple):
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

    def quantiles(self) -> Array:
        """Return each fit's quantile of the observed y at its own level, as (row, fit)."""
        found = np.hstack([r.observed.quantiles(np.array([r.model.family.tau])) for r in self.fits])
        if self.rearrange:
            found[:, np.argsort(self.taus)] = np.sort(found, axis=1)
        return found


def observe(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> Observed:
    """Apply an estimator to X as the user has it. Rows of weight 0 never reach its transformers."""
    inner = unwrap(estimator, grids=True)[0]
    rows, weights = read_weights(sample_weight, RowSet(len(y), index_of(X)))
    seen = unwrap(estimator, take_rows(X, rows), grids=True)[1]
    members = inner.estimators_ if is_grid(inner) else [inner]
    fits = [model._weighted_rows(own, None)[0] for model, own in (unwrap(m, seen) for m in members)]
    first, kept = fits[0], fits[0].data.rows
    if kept.total != len(rows):
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {kept.total:,} and y has {len(y):,}."
        )
    rows = rows if kept.positions is None else rows.take(kept.positions)
    weights, family = None if weights is None else kept.select(weights), first.model.family
    if trials_of(first.model.schema, first.data) is not None:
        values = replace(first, data=replace(first.data, rows=rows)).response(y)
    else:  # a loss is defined for any y, so a plain model may be scored on a bound
        given = read_y(y, rows)
        values = snap(given, family.bounds) if family.takes_bounds else given.values
    return Observed(fits, rows, values, weights, is_grid(inner) and inner.rearrange)
