"""What each row's own count says of its true rate, by empirical Bayes."""

from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from .._distributions.bounded import from_log_odds
from .._distributions.counts import Counts
from .._model.errors import PredictorErrors
from .._model.predictive import predictive_root
from .._model.rows import Rows
from .._typing import Array
from .._warnings import InferenceWarning, warn


def _posterior(levels: Array, rows: Rows, y: Array) -> Array:
    """Return the log-odds of the median and of other `levels`, then the exceedance, by row.

    A new group's effect is part of the prior. A fitted group's cannot be, since the row's own count
    may have gone into it. So the variance that the error of the predictor gives the posterior
    median is added to the posterior's own, as in Kass and Steffey (1989). That is right both for a
    training row and for a new one.
    """
    model, trials = rows.model, rows.trials
    assert trials is not None
    threshold = model.family.distribution(rows.predictors, len(y)).m
    if not model.groups or model.root is None:
        return rows.observed.posterior(y, levels, threshold).T
    errors = PredictorErrors(rows)
    squares = np.square(predictive_root(errors, "mu"))
    variances = {"mu": squares[errors.of_new_groups].sum(axis=0)}
    error = np.sqrt(squares[: errors.of_new_groups.start].sum(axis=0))

    def after(shift: Array | float, wanted: Array) -> Array:
        prior = rows.distribution_at({"mu": rows.predictors["mu"] + shift}, variances)
        return Counts(prior, trials).posterior(y, wanted, threshold)

    median, *others, exceedance = after(0.0, levels)
    sd = np.abs(after(error, levels[:1])[0] - after(-error, levels[:1])[0]) / 2
    scores = ndtri(levels[1:, None])
    ends = median + np.sign(scores) * np.hypot(others - median, scores * sd)
    # The threshold's distance from the median, over the standard deviation that this implies.
    gap, score = median - threshold, ndtri(np.clip(exceedance, 1e-300, 1 - 1e-16))
    with np.errstate(divide="ignore", invalid="ignore"):
        widened = np.nan_to_num(ndtr(gap / np.hypot(gap / score, sd)), nan=0.5)
    return np.column_stack([median, *ends, widened])


def shrunken(rows: Rows, y: Array, level: float) -> Array:
    """Return the rate, the ends of its interval and the exceedance, as (4, row)."""
    if rows.model.groups and rows.model.root is None:
        warn(
            "The model was fitted with cov_type=None, so these intervals take the groups' effects "
            "as known, and are too narrow. Fit it again with cov_type='auto'.",
            InferenceWarning,
        )
    levels, runs = np.array([0.5, (1 - level) / 2, (1 + level) / 2]), list[Array]()
    for some in rows.chunks():
        first = sum(map(len, runs))
        runs.append(
            some.over_new_groups(partial(_posterior, levels), y[first:][: some.data.n_rows])
        )
    results = np.vstack(runs).T.copy()
    results[:-1] = from_log_odds(results[:-1], rows.model.family.bounds)
    return results
