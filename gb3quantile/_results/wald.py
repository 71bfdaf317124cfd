"""Wald's statistic, and the distributions to which statistics are referred."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._arguments import probability
from .._model.model import Model
from .._terms.term import Term
from .._typing import Array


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
    t = -np.abs(t)
    return 2 * np.where(np.isinf(df), special.ndtr(t), special.stdtr(np.minimum(df, 1e9), t))


def chi_square(statistic: float, df: Any) -> ChiSquareResult:
    """Refer a statistic to the chi-square distribution."""
    return ChiSquareResult(float(statistic), df, float(special.chdtrc(df, statistic)))


def picks(model: Model, places: Array) -> Array:
    """Return the contrasts that pick out some coefficients, as (contrast, coefficient)."""
    return 1.0 * (np.asarray(places)[:, None] == np.arange(len(model.coef)))


def term_contrasts(model: Model, term: Term, places: Array) -> Array:
    """Return the contrasts that are 0 if a term is, leaving out its aliased coefficients.

    They have shape (contrast, coefficient). A smooth's penalty leaves most of its directions at 0
    whatever the data say. So, as in Wood (2013), only the r leading principal components of the
    curve's covariance are tested. His r is ``trace(2 F - F F)``, with F the matrix whose diagonal
    is the edf. We take F as diagonal, and round ``r - 0.05`` up where he keeps the fraction.
    """
    kept = ~model.aliased[places]
    contrasts = picks(model, places[kept] if kept.any() else places)
    if (scales := term.curve_scales) is None:
        return contrasts
    contrasts *= scales[kept, None]
    edf = np.concatenate([part.edf for part in model.parts.values()])[places]
    axes = np.linalg.svd(contrasts @ model.root_for_tests(True), full_matrices=False)[0]
    return axes[:, : max(int(np.ceil(np.sum(edf * (2 - edf)) - 0.05)), 1)].T @ contrasts


def hotelling(statistic: float, q: int, df: float) -> ChiSquareResult:
    """Refer a statistic to Hotelling's T squared, for a q x q covariance with these df."""
    left = df - q + 1
    return ChiSquareResult(statistic, q, float(special.fdtrc(q, left, statistic * left / (df * q))))


def wald_statistic(
    model: Model, contrasts: Array, values: Array | float = 0.0
) -> ChiSquareResult | None:
    """Test that ``C b = v``, by ``T = (C b - v)' inv(C Cov C') (C b - v)``; None if singular.

    C has shape (q, n_coefficients). T is referred to the chi-square, or under REML T / q to
    F(q, df). With G clusters, ``T (G - q) / (q (G - 1))`` is referred to F(q, G - q).
    """
    tested, q = contrasts.any(axis=0), len(contrasts)
    root = contrasts[:, tested] @ model.root_for_tests(bool(model.in_curves[tested].any()))[tested]
    errors = np.hypot.reduce(root, axis=1, initial=0.0)
    few_clusters = (model.sample.n_clusters or np.inf) <= q
    if few_clusters or model.undefined[tested].any() or not np.all(errors > 0):
        return None
    axes, sizes, _ = np.linalg.svd(root / errors[:, None], full_matrices=False)
    if len(sizes) < q or sizes.min() < 1e-8:
        return None
    statistic = float(np.sum(((contrasts @ model.coef - values) / errors @ axes / sizes) ** 2))
    if np.isinf(df := model.dfs[tested].min()):
        return chi_square(statistic, q)
    if model.sample.n_clusters is not None:  # the whole matrix, and not one scale, is uncertain
        return hotelling(statistic, q, df)
    return ChiSquareResult(statistic, q, float(special.fdtrc(q, df, statistic / q)))
