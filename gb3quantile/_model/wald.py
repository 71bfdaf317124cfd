"""Wald's statistic, and the distributions to which statistics are referred."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._arguments import probability
from .._terms.term import Term
from .._typing import Array
from .model import Model


class ChiSquareResult(NamedTuple):
    """A test statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    pvalue: float


def critical_value(level: float, df: Any) -> Any:
    """Return the quantile of Student's t for a two-sided interval. Infinite `df` is the normal."""
    tail = (1 - probability(level, "level")) / 2
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(np.minimum(df, 1e9), tail))


def two_sided(t: Array, df: Array) -> Array:
    """Return the p-values of t statistics."""
    below = -np.abs(t)
    return 2 * np.where(
        np.isinf(df), special.ndtr(below), special.stdtr(np.minimum(df, 1e9), below)
    )


def chi_square(statistic: float, df: Any) -> ChiSquareResult:
    """Refer a statistic to the chi-square distribution."""
    return ChiSquareResult(float(statistic), df, float(special.chdtrc(df, statistic)))


def picks(model: Model, places: Array) -> Array:
    """Return the contrasts that pick out some coefficients, as (contrast, coefficient)."""
    return 1.0 * (np.asarray(places)[:, None] == np.arange(len(model.coef)))


def term_contrasts(model: Model, term: Term, places: Array) -> Array:
    """Return the contrasts that are 0 if a term is, leaving out its aliased coefficients.

    A smooth's penalty leaves most of its directions at 0 whatever the data say. So only its
    freest are tested, as many as its degrees of freedom (after Wood 2013, Biometrika 100).
    """
    kept = ~model.aliased[places]
    contrasts = picks(model, places[kept] if kept.any() else places)
    if (sizes := term.curve_sizes) is None:
        return contrasts
    contrasts *= sizes[kept, None]
    edf = np.concatenate([part.freedom for part in model.parts.values()])[places]
    axes = np.linalg.svd(contrasts @ model.root_for_tests(True), full_matrices=False)[0]
    return axes[:, : max(int(np.ceil(np.sum(edf * (2 - edf)) - 0.05)), 1)].T @ contrasts


def wald_statistic(
    model: Model, contrasts: Array, values: Array | float = 0.0
) -> ChiSquareResult | None:
    """Test that contrasts equal some values. Return None if their covariance is singular."""
    met, q = contrasts.any(axis=0), len(contrasts)
    root = contrasts[:, met] @ model.root_for_tests(bool(model.in_curves[met].any()))[met]
    errors = np.hypot.reduce(root, axis=1, initial=0.0)
    if (
        model.undefined[met].any()
        or not np.all(errors > 0)
        or (model.sample.n_clusters or np.inf) <= q
    ):
        return None
    axes, sizes, _ = np.linalg.svd(root / errors[:, None], full_matrices=False)
    if len(sizes) < q or sizes.min() < 1e-8:
        return None
    statistic = float(np.sum(((contrasts @ model.coef - values) / errors @ axes / sizes) ** 2))
    if np.isinf(df := model.dfs[met].min()):
        return chi_square(statistic, q)
    # With clusters the whole matrix, and not one scale, is uncertain: Hotelling's reference.
    left = df if model.sample.n_clusters is None else df - q + 1
    return ChiSquareResult(statistic, q, float(special.fdtrc(q, left, statistic * left / (df * q))))
