"""How far each observed y lies from its distribution, by exact tail probabilities."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.stats import false_discovery_control

from .._math.tails import normal_score
from .._model.predictive import averaged
from .._model.rows import Rows
from .._typing import Array

DISCOVERY_RATE = 0.05  # at which reports and plots count a row as flagged


def _log_tails(observed: Any, y: Array) -> Array:
    """Return the log probabilities of at most y and of at least y, as (row, 2)."""
    less, same, more = observed.log_tails(y)
    return np.logaddexp(np.column_stack([less, more]), same[:, None])


def log_tails(rows: Rows, y: Array, uncertainty: bool) -> Array:
    """Return `_log_tails` over any new groups, and if asked over the estimates' uncertainty."""
    if not uncertainty:
        return rows.over_new_groups(lambda some, y: _log_tails(some.observed, y), y)
    runs = list[Array]()
    for some, each in averaged(rows):
        observed, first = rows.model.family.observed(each, some.trials), sum(map(len, runs))
        runs.append(_log_tails(observed, y[first : first + some.data.n_rows]))
    return np.vstack(runs)


class Unusualness(NamedTuple):
    """The numbers of `outliers`, for each row."""

    observed: Array
    expected: Array
    ratio: Array
    z: Array
    p_value: Array
    q_value: Array

    @classmethod
    def of(cls, rows: Rows, y: Array, uncertainty: bool = False) -> Self:
        """Judge each y. Its ratio to the mean is measured from the lower bound."""
        expected = rows.over_new_groups(lambda some: some.distribution.mean())
        lower = rows.model.family.bounds[0]
        with np.errstate(divide="ignore", invalid="ignore"):  # the mean can round to the bound
            ratios = (y - lower) / (expected - lower)
        return cls(y, expected, ratios, *scores(log_tails(rows, y, uncertainty)))


def scores(tails: Array) -> tuple[Array, Array, Array]:
    """Return z, the two-sided p-value, and its adjustment by Benjamini and Hochberg (1995).

    The p-value is twice the smaller tail, and at most 1. Both tails hold y's own probability, so
    for a count or a bound the test is exact and conservative. z is the normal score of that tail.
    """
    smaller = np.minimum(tails.min(axis=1), np.log(0.5))
    z = np.where(smaller < np.log(0.5), normal_score(*tails.T), 0.0)
    p_values = np.minimum(2 * np.exp(smaller), 1.0)
    return z, p_values, np.atleast_1d(false_discovery_control(p_values))
