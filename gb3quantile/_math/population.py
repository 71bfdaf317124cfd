"""The distribution of y over a population of groups, whose effects on the predictors are normal.

It is the mixture of `averaged`, with two differences. The shapes' own predictors are normal here,
which is exact. And the rules are finer, since a group's effect is often larger than the scatter of
y about it. They keep a probability within about 1e-5.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._typing import Array
from . import moments
from .averaged import Averaged, triangular
from .links import Link, log_shape

# As in `averaged`. A standard deviation of 0 needs one node.
_LOCATION = np.array([0.0, 0.3, 1.0]), (1, 9, 21, 0)
_SHAPE = np.array([1e-7, 0.1, 0.6]), (1, 3, 7, 13)
_FOR_A_MEAN = np.array([0.0, 0.7, 1.5]), (1, 9, 19, 61)  # by the sd of the log-odds themselves


@dataclass(frozen=True, kw_only=True)
class Population(Averaged):
    """Its `roots` are those of the predictors of mu, alpha and beta."""

    shape_links: tuple[Link, Link]
    shape_etas: Array  # (2, row)

    @cached_property
    def _cholesky(self) -> Array:
        """L for the predictors of alpha, beta and mu, as (3, 3, row)."""
        return triangular(self.roots[[1, 2, 0]])

    def _log_shapes(self, rows: Array, shifts: Array) -> Array:
        moved = self.shape_etas[:, None, rows] + shifts
        return np.array([log_shape(*pair)[0] for pair in zip(self.shape_links, moved, strict=True)])

    def _counts(self) -> Array:
        rules = (self.scales[1], _LOCATION), *((self._cholesky[k, k], _SHAPE) for k in (0, 1))
        return np.array([np.take(n, np.searchsorted(edges, sd)) for sd, (edges, n) in rules])

    def take(self, rows: Array) -> Self:
        some = vars(super().take(rows))
        roots, shape_etas = self.roots[:, :, rows], self.shape_etas[:, rows]
        return replace(self, **some, eta=self.eta[rows], roots=roots, shape_etas=shape_etas)

    def mean(self) -> Array:
        """Return the mean of each row."""
        (edges, sizes), counts, rate = _FOR_A_MEAN, self._counts(), np.empty(len(self.eta))
        counts[0] = np.take(sizes, np.searchsorted(edges, np.multiply(*self.scales)))
        for rows, mixture in self._by_rule(counts):
            assert mixture.shapes is not None
            means = moments.mean(mixture.centre.ravel(), *mixture.shapes[:2].reshape(2, -1))
            rate[rows] = mixture.weights @ means.reshape(mixture.centre.shape)
        (lower, upper), (inside, _, high) = self.bounds, self.masses
        return lower + (upper - lower) * (inside * rate + high)
