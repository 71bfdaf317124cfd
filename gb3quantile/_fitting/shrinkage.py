"""How far mu moves from a precise estimate b0, which may be biased, towards a robust one b1.

With V0 and V1 their covariances::

    b = b0 + w d,    d = b1 - b0,    w = max(0, 1 - trace(inv(V1) (V1 - V0)) / (d' inv(V1) d))

This is the positive-part estimator of James and Stein (1961), in the form that Hansen (2016) gives
it for an efficient estimate beside a robust one. The trace is the mean of the denominator if b0 has
no bias (Hausman 1978). We raise it a little, which costs less where b0 is right.

One weight serves the coefficients well on average, and badly where one of many is biased (Efron and
Morris 1972). So the columns of X whose own part of d is far beyond chance get a second weight.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .matrix_roots import inverse_root

_LEAST_GAP = 0.1  # of V1; where V0 is no smaller, noise alone still does not give a weight of 1
# The standard deviations that are added to that mean, for all of d and for one column's part of it.
_MARGIN, _MARGIN_OF_ONE = 0.25, 2.0


class Shrinkage(NamedTuple):
    """The weight of b1, and the greater one that it has along some directions."""

    weight: float
    greater: float = 0.0
    projector: Array | None = None  # onto those directions

    def times(self, vectors: Array, of_weight: Callable[[float], float]) -> Array:
        """Multiply each direction of some vectors by a function of its weight."""
        result = of_weight(self.weight) * vectors
        if self.projector is None:
            return result
        further = of_weight(self.greater) - of_weight(self.weight)
        return result + further * self.projector @ vectors


def _weight(difference: Array, of_b0: Array, of_b1: Array, margin: float) -> float:
    whiten = inverse_root(of_b1)
    distance = np.sum(np.square(difference @ whiten))
    gaps = 1 - np.linalg.eigvalsh(whiten.T @ of_b0 @ whiten)
    # A direction that a penalty holds has no gap either way, and adds nothing to the floor.
    gaps = max(gaps, np.abs(gaps).clip(max=_LEAST_GAP), key=np.sum)
    expected = gaps.sum() + margin * np.sqrt(2 * gaps @ gaps)
    return float(1 - expected / distance) if distance > expected else 0.0


def shrinkage(
    difference: Array, of_b0: Array, of_b1: Array, to_raw: Array, by_column: Sequence[Array]
) -> Shrinkage:
    """Return the weights. `by_column` lists the raw coefficients that each column of X enters."""

    def own_weight(places: Array) -> float:
        rows = to_raw[places]
        variances = rows @ of_b0 @ rows.T, rows @ of_b1 @ rows.T
        return _weight(rows @ difference, *variances, _MARGIN_OF_ONE)

    weight = _weight(difference, of_b0, of_b1, _MARGIN)
    apart = [x for x in by_column if 2 * len(x) <= len(difference) and own_weight(x) > weight]
    if not apart or (greater := own_weight(places := np.unique(np.hstack(apart)))) <= weight:
        return Shrinkage(weight)
    rows = inverse_root(to_raw[places] @ of_b1 @ to_raw[places].T).T @ to_raw[places]
    return Shrinkage(weight, greater, of_b1 @ rows.T @ rows)
