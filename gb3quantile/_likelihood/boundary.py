"""The multinomial logit for falling on a bound, against the reference of falling between them."""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_softmax

from .._typing import Array
from .objective import RowTerms


def log_probabilities(etas: Sequence[Array], n_rows: int) -> Array:
    """Return log probabilities as (outcome, row): the interior, then one for each predictor."""
    return log_softmax(np.stack(np.broadcast_arrays(np.zeros(n_rows), *etas)), axis=0)


class BoundaryFamily:
    """The response is 0 for the interior, and k for the outcome of the k-th predictor."""

    def terms(self, y: Array, etas: list[Array], order: int, expected: bool) -> RowTerms:
        """Return the log-likelihood and its derivatives. Observed equals expected information."""
        log_p = log_probabilities(etas, len(y))
        p, rest = np.exp(log_p[1:]), -np.expm1(log_p[1:])
        outcomes = range(len(etas))
        score = [np.where(y == k + 1, rest[k], -p[k]) for k in outcomes]
        information = {}
        if order == 2:
            pairs = ((i, j) for i in outcomes for j in outcomes if i <= j)
            information = {(i, j): p[i] * (rest[i] if i == j else -p[j]) for i, j in pairs}
        return RowTerms(log_p[y, np.arange(len(y))], score, information)
