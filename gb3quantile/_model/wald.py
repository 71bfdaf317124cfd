"""Wald's statistic, and the distributions to which statistics are referred."""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._arguments import probability
from .._typing import Array
from .model import Model


class ChiSquareResult(NamedTuple):
    """A test statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    pvalue: float


def critical_value(level: float, df: float) -> float:
    """Return the quantile of Student's t for a two-sided interval. Infinite `df` is the normal."""
    tail = (1 - probability(level, "level")) / 2
    return float(-special.ndtri(tail) if np.isinf(df) else -special.stdtrit(df, tail))


def two_sided(t: Array, df: float) -> Array:
    """Return the p-values of t statistics."""
    return 2 * (special.ndtr(-np.abs(t)) if np.isinf(df) else special.stdtr(df, -np.abs(t)))


def chi_square(statistic: float, df: int) -> ChiSquareResult:
    """Refer a statistic to the chi-square distribution."""
    return ChiSquareResult(float(statistic), df, float(special.chdtrc(df, statistic)))


def wald_statistic(model: Model, places: Array) -> ChiSquareResult | None:
    """Test that some coefficients are all 0. Return None if their covariance is singular."""
    errors = model.std_errors[places]
    if not np.all(errors > 0):
        return None
    root = model.require_root()[places] / errors[:, None]
    axes, sizes, _ = np.linalg.svd(root, full_matrices=False)
    too_few_clusters = (model.sample.n_clusters or np.inf) <= len(places)
    if too_few_clusters or len(sizes) < len(places) or sizes.min() < 1e-8:
        return None
    statistic, q = float(np.sum((model.coef[places] / errors @ axes / sizes) ** 2)), len(places)
    if np.isinf(model.df):
        return chi_square(statistic, q)
    # Hotelling's reference, since the whole matrix, and not one scale, comes from few clusters.
    left = model.df - q + 1
    return ChiSquareResult(
        statistic, q, float(special.fdtrc(q, left, statistic * left / (model.df * q)))
    )
