"""The probabilities of the interior and of each bound, from the log-odds of the bounds."""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_softmax

from .._math.quadrature import hermite
from .._typing import Array


def log_probabilities(etas: Sequence[Array], n_rows: int) -> Array:
    """Return log probabilities as (outcome, row): the interior, then one for each predictor."""
    return log_softmax(np.stack(np.broadcast_arrays(np.zeros(n_rows), *etas)), axis=0)


def wilson(margin: Array) -> Array:
    """Turn a margin of Wald's on a log-odds into Wilson's (1927), which holds under separation."""
    return 2 * np.arcsinh(margin / 2)


def log_mean_probabilities(
    etas: Array, cholesky: Array, n_nodes: Sequence[int], separated: Sequence[bool] = (False, False)
) -> Array:
    """Average them over normal errors in `etas`, which is (bound, row), by Gauss-Hermite rules.

    `cholesky` is (bound, dimension, row). The error of a `separated` bound is huge, and has a
    meaning only on Wilson's scale.
    """
    (nodes, weights), total = hermite(n_nodes[0]), np.zeros((3, etas.shape[1]))
    for node, weight in zip(*hermite(n_nodes[1]), strict=True):
        moves = nodes[:, None] * cholesky[:, None, 0] + node * cholesky[:, None, 1]
        moves[list(separated)] = wilson(moves[list(separated)])
        of_lower, of_upper = np.exp(np.minimum(etas[:, None] + moves, 300))
        inside = 1 / (1 + of_lower + of_upper)
        total += weight * (weights @ np.array([inside, inside * of_lower, inside * of_upper]))
    with np.errstate(divide="ignore"):
        return np.log(total)
