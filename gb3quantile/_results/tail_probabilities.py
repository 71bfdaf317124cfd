"""How far each observed y lies from its distribution, by exact tail probabilities."""

from typing import NamedTuple, Self

import numpy as np
from scipy.stats import false_discovery_control

from .._math.tails import normal_score
from .._model.predictive import predictive
from .._model.row_summary import is_training_table
from .._model.rows import Rows
from .._typing import Array
from .deletion_residuals import deleted_log_tails

DISCOVERY_RATE = 0.05  # at which reports and plots count a row as flagged


class Unusualness(NamedTuple):
    """The numbers of `outliers`, for each row."""

    observed: Array
    expected: Array
    ratio: Array
    z: Array
    p_value: Array
    q_value: Array

    @classmethod
    def of(cls, rows: Rows, y: Array, uncertainty: bool | None = None) -> Self:
        """Judge each y. Its ratio to the mean is measured from the lower bound.

        The p-value is twice the smaller tail, and at most 1. Both tails hold y's own probability,
        so for a count or a bound the test is exact and conservative. z is the normal score of that
        tail, and the q-value is the adjustment of Benjamini and Hochberg (1995).

        With `uncertainty` left at None, new rows allow for it, and training rows are deleted.
        """
        expected, lower = (
            predictive(rows.integrating, observed=True).mean(),
            rows.model.family.bounds[0],
        )
        with np.errstate(divide="ignore", invalid="ignore"):  # the mean can round to the bound
            ratios = (y - lower) / (expected - lower)
        is_left = uncertainty is None and rows.model.root is not None
        if is_left and is_training_table(rows, y):
            less, same, more = deleted_log_tails(rows, y)
        else:
            fitted = predictive(rows.integrating, uncertainty=uncertainty or is_left, observed=True)
            less, same, more = fitted.log_tails(y)
        tails = np.logaddexp([less, more], same)
        smaller = np.minimum(tails.min(axis=0), np.log(0.5))
        z = np.where(smaller < np.log(0.5), normal_score(*tails), 0.0)
        p_values = np.minimum(2 * np.exp(smaller), 1.0)
        return cls(
            y, expected, ratios, z, p_values, np.atleast_1d(false_discovery_control(p_values))
        )
