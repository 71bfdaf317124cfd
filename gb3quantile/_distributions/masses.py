"""The probabilities of the interior and of each bound, from the log-odds of the bounds."""

from collections.abc import Sequence

import numpy as np

from .._math.quadrature import hermite
from .._spans import chunks
from .._typing import Array

_CELLS = 2**13  # nodes times rows that are taken at once


def log_probabilities(etas: Sequence[Array], n_rows: int) -> Array:
    """Return log probabilities as (outcome, row): the interior, then one for each predictor."""
    logs = np.zeros((1 + len(etas), n_rows))
    for k, eta in enumerate(etas, start=1):
        logs[k] = eta
    logs -= logs.max(axis=0)
    return logs - np.log(np.exp(logs).sum(axis=0))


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
    (first, of_first), (second, of_second) = map(hermite, n_nodes)
    total, n_rows = np.zeros((3, etas.shape[1])), etas.shape[1]
    along_first = first[:, None] * cholesky[:, None, 0]
    for run in chunks(len(second), max(_CELLS // max(len(first) * n_rows, 1), 1)):
        moves = along_first[:, None] + second[run, None, None] * cholesky[:, None, None, 1]
        for k in np.flatnonzero(separated):
            moves[k] = wilson(moves[k])
        odds = np.exp(np.minimum(etas[:, None, None] + moves, 300)).reshape(2, -1, n_rows)
        inside, weights = 1 / (1 + odds[0] + odds[1]), np.outer(of_second[run], of_first).ravel()
        total += weights @ np.array([inside, inside * odds[0], inside * odds[1]])
    with np.errstate(divide="ignore"):
        return np.log(total)
