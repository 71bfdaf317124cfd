"""Comparisons between estimates: across the fits of a grid, and as a family of tests."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from .._model.model import Model
from .._typing import Array
from .estimates import Estimate


def holm(p_values: Array, families: Sequence[Hashable]) -> Array:
    """Return p-values adjusted within each family, by Holm's (1979) step-down rule."""
    members, adjusted = dict[Hashable, list[int]](), np.array(p_values)
    for k in np.argsort(p_values)[: np.isfinite(p_values).sum()].tolist():
        members.setdefault(families[k], []).append(k)
    for places in members.values():
        adjusted[places] = np.maximum.accumulate(p_values[places] * np.arange(len(places), 0, -1))
    return np.minimum(adjusted, 1.0)


def across_fits(models: Sequence[Model], estimates: Sequence[Sequence[Estimate]]) -> Estimate:
    """Return the second fit's estimate at its own tau, less the first's at its own.

    `estimates` holds each fit's at both taus. Separate fits have no joint covariance, but it is
    known at two ends. As likelihood fits they are one distribution, and either gives the error. As
    quantile regressions their errors have the correlation of two sample quantiles (Koenker and
    Bassett 1978). The variance moves to the second end with the weight of the pinball step, or as
    the fits disagree with each other. That rule was set by simulation.
    """
    first, second = estimates[0][0].reported, estimates[1][1].reported
    within = [after.minus(before) for before, after in estimates]
    low, high = sorted(model.family.tau for model in models)
    correlation = np.sqrt(low * (1 - high) / (high * (1 - low)))
    a, b = first.error_of_fit, second.error_of_fit
    apart, together = (
        a**2 + b**2 - 2 * correlation * a * b,
        np.mean([x.error_of_fit**2 for x in within]),
    )
    value = second.value - first.value
    gap = value - np.mean([x.value for x in within])
    weights = [model.pinball_weight or 0.0 for model in models]
    share = min(max(*weights, gap**2 / max(apart, 1e-300)), 1.0)
    root = np.sqrt([(1 - share) * together + share * apart])
    difference = Estimate(value, root, min(first.df, second.df))
    return replace(difference, sampling=second.sampling - first.sampling)
