"""Rubin's (1987) rules. The first axis of each array runs over the imputations."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from .._distributions.bounded import from_log_odds, to_log_odds
from .._typing import Array
from .summary import Line
from .wald import critical_value, two_sided


def rubin(values: Array, errors: Array, dfs: Array) -> tuple[float, float, float, float]:
    """Return the mean, its error, its degrees of freedom and the fraction of missing information.

    The variance is ``U + (1 + 1 / m) B``, for the mean U of the m variances and the variance B of
    the values. The degrees of freedom are Barnard and Rubin's (1999), and the complete-data ones
    are the harmonic mean of `dfs`.
    """
    m, within = len(values), np.mean(errors**2)
    between = (1 + 1 / m) * np.var(values - values[0], ddof=1)
    with np.errstate(all="ignore"):
        share = between / (within + between) if between else within * 0.0
        complete = np.mean(1 / dfs)  # this and the next are reciprocals, which may be 0
        observed = complete * (1 + 3 * complete) / (1 + complete) / (1 - share) if share < 1 else 0
        df = 1 / (share**2 / (m - 1) + observed)
    return values.mean(), np.sqrt(within + between), df, share + (1 - share) * 2 / (df + 3)


def pooled_p_value(p_values: Array, k: float) -> float:
    """Combine tests by the D2 of Li et al. (1991), as chi-squares with k degrees of freedom."""
    m, statistics = len(p_values), special.chdtri(k, np.maximum(p_values, 1e-300))
    increase = (1 + 1 / m) * np.var(np.sqrt(statistics), ddof=1)
    d2 = (statistics.mean() / k - (m + 1) / (m - 1) * increase) / (1 + increase)
    df = k ** (-3 / m) * (m - 1) * (1 + 1 / np.maximum(increase, 1e-4)) ** 2
    return float(special.fdtrc(k, df, np.maximum(d2, 0)))


def pooled_line(lines: Sequence[Line]) -> Line:
    """Pool a row of a summary. One whose estimate is a stand-in in only some tables has none."""
    first, (values, errors, dfs, edfs, p_values) = lines[0], np.array([x[1:6] for x in lines]).T
    if first.is_correlation or not np.isnan(edf := edfs.mean()):
        known = values[~np.isnan(values)]  # a correlation has no value beside a variance of 0
        return first._replace(
            estimate=known.mean() if known.size else np.nan,
            edf=edfs.mean(),
            p_value=pooled_p_value(p_values, np.maximum(edfs.mean(), 1)),
            null=all(x.null for x in lines),
        )
    if any(x.blank or x.infinite for x in lines):
        is_alike = len({(x.blank, x.infinite, np.sign(x.estimate)) for x in lines}) == 1
        return first._replace(estimate=values.mean(), error=np.nan) if is_alike else Line(first.key)
    value, error, df, missing = rubin(values, errors, dfs)
    return Line(first.key, value, error, df, edf, missing_information=missing)


def pooled_result(results: Array, level: float) -> tuple[float, ...]:
    """Pool a `Result`, followed by its df and its limits. The missing information comes last.

    It is pooled on its log-odds between two limits, or on the log of its distance from one, unless
    an interval reaches them. An interval that is not Wald's there keeps its skewness: the distance
    to each end gives the error on that side, as in Zou and Donner (2008).
    """
    points, errors, dfs = results[:, [0, 3, 4]].T, results[:, 1], results[:, 5]
    low, high = results[:, 6].max(), results[:, 7].min()
    is_inside = np.isfinite(low) and np.all((low < points) & (points < high))

    def forward(x: Array) -> tuple[Array, Array]:
        """Return values on the scale of the pooling, and the log of its slope."""
        if not is_inside:
            return x, np.zeros_like(x)
        return to_log_odds(x, (low, high)) if high < np.inf else (np.log(x - low), -np.log(x - low))

    def back(x: Array) -> Array:
        if not is_inside:
            return np.clip(x, low, high)
        return from_log_odds(x, (low, high)) if high < np.inf else low + np.exp(x)

    with np.errstate(all="ignore"):
        (values, *ends), log_slopes = forward(points)
        value, error, df, missing = rubin(values, errors * np.exp(log_slopes[0]), dfs)
        below, above = (
            rubin(values, (x - values) / critical_value(level, dfs), dfs)[1] for x in ends
        )
        interval = back(value + critical_value(level, df) * np.array([-below, above]))
        estimate = back(np.array(value))
        distance = value - forward(np.array(0.0))[0]
        p_value = two_sided(distance / (below if distance > 0 else above), df)
        error = float(error / np.exp(forward(estimate)[1]))
    is_tested = not np.isnan(results[:, 2]).all() and error > 0
    return float(estimate), error, float(p_value) if is_tested else np.nan, *interval, missing
