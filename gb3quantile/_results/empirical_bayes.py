"""What each row's own count says of its true rate, by empirical Bayes."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from .._distributions.averaged import triangular
from .._distributions.bounded import Bounded, from_log_odds
from .._model.predictive import predictive_roots
from .._model.rows import Rows
from .._spans import chunks
from .._typing import Array
from .._warnings import InferenceWarning, warn


def _posterior(levels: Array, rows: Rows, y: Array) -> Array:
    """Return the log-odds of the median and of other `levels`, then the exceedance, by row.

    A new group's effect is part of the prior. A fitted group's cannot be, since the row's own count
    may have gone into it. So the variance that the error of the predictor gives the posterior
    median is added to the posterior's own, as in Kass and Steffey (1989). That is right both for a
    training row and for a new one. Where the spread is uncertain, the prior is averaged over it.
    """
    family, is_averaged = rows.model.family, rows.model.regularised is not None
    threshold = family.link("mu").forward(rows.parameters.etas["mu"])[0]
    rows = rows.regularised
    parameters = rows.parameters

    def after(prior: Bounded, wanted: Array) -> Array:
        counts: Any = family.observed(prior, rows.conditions)
        return counts.posterior(y, wanted, threshold)

    if rows.model.root is None:
        return after(parameters.distribution, levels).T
    roots = predictive_roots(rows, "mu", *(family.shapes if is_averaged else ()))
    n_of_fit = roots.shape[1] - sum(len(group.factor) for _, group in rows.model.groups)
    of_new = np.square(roots[0, n_of_fit:]).sum(axis=0)
    parameters = parameters.moved({}, {"mu": of_new} if rows.integrates else {})
    cholesky = triangular(np.roll(roots[:, :n_of_fit], -1, axis=0))  # with mu last
    error, cholesky[-1, -1] = cholesky[-1, -1].copy(), np.sqrt(of_new)
    roots = np.roll(cholesky, 1, axis=0)  # mu keeps only the error that it shares with the shapes
    prior = parameters.distribution
    if is_averaged:
        prior = replace(prior, interior=family.mixture(parameters.etas, roots, False))
    median, *others, exceedance = after(prior, levels)
    moved = (parameters.moved({"mu": parameters.etas["mu"] + x}) for x in (-error, error))
    sd = np.ptp([after(x.distribution, levels[:1])[0] for x in moved], axis=0) / 2
    scores = ndtri(levels[1:, None])
    ends = median + np.sign(scores) * np.hypot(others - median, scores * sd)
    # The threshold's distance from the median, over the standard deviation that this implies.
    gap, score = median - threshold, ndtri(np.clip(exceedance, 1e-300, 1 - 1e-16))
    with np.errstate(divide="ignore", invalid="ignore"):
        widened = np.nan_to_num(ndtr(gap / np.hypot(gap / score, sd)), nan=0.5)
    return np.column_stack([median, *ends, widened])


def shrunken(rows: Rows, y: Array, level: float) -> Array:
    """Return the rate, the ends of its interval and the exceedance, as (4, row)."""
    if rows.model.root is None:
        warn(
            "The model was fitted with cov_type=None, so these intervals take the estimates "
            "as known, and are too narrow. Fit it again with cov_type='auto'.",
            InferenceWarning,
        )
    levels, results = np.array([0.5, (1 - level) / 2, (1 + level) / 2]), np.empty((4, len(y)))
    for is_new in (False, True):
        places = np.flatnonzero(rows.in_new_groups == is_new)
        for run in (places[x] for x in chunks(len(places), rows.integrating.rows_at_once)):
            results[:, run] = _posterior(levels, rows.take(run).integrating, y[run]).T
    results[:-1] = from_log_odds(results[:-1], rows.model.family.bounds)
    return results
