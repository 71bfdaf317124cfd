"""Rows whose distributions are of several kinds, or too costly to evaluate all at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._spans import chunks
from .._typing import Array
from .protocol import Bounds, Distribution

ROWS_TO_MIX = 4096  # at once, since each row's mixture has up to some hundreds of components


def _by_piece(name: str) -> Any:
    """Return a method that asks each piece. Of its arguments, the arrays run over the rows."""

    def method(self: Any, *arguments: Any) -> Array:
        return self._each(
            lambda piece, rows: getattr(piece, name)(
                *(x[rows] if np.ndim(x) else x for x in arguments)
            )
        )

    return method


@dataclass(frozen=True)
class Piecewise(Distribution):
    """Row i has the distribution of row ``places[i]`` of ``pieces[kinds[i]]``."""

    bounds: Bounds
    pieces: Sequence[Distribution]
    kinds: Array
    places: Array

    @classmethod
    def of(cls, pieces: Sequence[Distribution], kinds: Array) -> Self:
        """Join pieces that each hold the rows of their kind, in order."""
        order, firsts = np.argsort(kinds, kind="stable"), np.bincount(kinds + 1).cumsum()
        return cls(pieces[0].bounds, pieces, kinds, np.argsort(order) - firsts[kinds])

    def _each(self, function: Callable[[Distribution, Array], Any]) -> Array:
        """Return ``function(piece, rows)`` on runs of rows, which are on its last axis."""
        of_kinds = (np.flatnonzero(self.kinds == k) for k in np.unique(self.kinds))
        runs = [rows[run] for rows in of_kinds for run in chunks(len(rows), ROWS_TO_MIX)]
        values = [function(self.pieces[self.kinds[x[0]]].take(self.places[x]), x) for x in runs]
        return np.hstack(values)[..., np.argsort(np.concatenate(runs))]

    def take(self, rows: Array) -> Self:
        return replace(self, kinds=self.kinds[rows], places=self.places[rows])

    def quantiles(self, levels: Array) -> Array:
        return self._each(lambda piece, _: piece.quantiles(levels).T).T

    quantile, floor, draw, crps = map(_by_piece, ("quantile", "floor", "draw", "crps"))
    log_likelihood, log_tails = map(_by_piece, ("log_likelihood", "log_tails"))
    mean, variance, residuals = map(_by_piece, ("mean", "variance", "residuals"))
