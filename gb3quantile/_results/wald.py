"""Wald's statistic, and the distributions to which statistics are referred."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._arguments import probability
from .._model.model import Model
from .._terms.term import Term
from .._typing import Array

_ROUNDING = 1e-5
_HUGE = 3.0  # the standard deviation of a term, on the scale of its link


class _Triple(NamedTuple):
    statistic: float
    df: int
    pvalue: float


class HypothesisTest(_Triple):
    """A test's statistic, degrees of freedom and p-value. It unpacks as those three.

    Attributes
    ----------
    distribution : {"chi-square", "F", "chi-square mixture"}
        The reference distribution. The last is an even mixture of the chi-squares with `df` and
        ``df - 1`` degrees of freedom.
    df_denominator : float
        The second degrees of freedom of an F reference; infinity for the chi-square.
    f_statistic : float
        The statistic on the scale of F, so that `pvalue` is the upper tail of
        ``F(df, df_denominator)`` there. For the chi-square it is ``statistic / df``.
    method : {"likelihood ratio", "Rao-Scott", "Wald"} or None
        The test that `likelihood_ratio_test` made. None from the other functions.
    terms : list of str or None
        The terms that it tested, if that was by Wald's test.
    """

    distribution, df_denominator, f_statistic = "chi-square", np.inf, np.nan
    method: str | None = None
    terms: list[str] | None = None

    def __repr__(self) -> str:
        names = [*self._fields, "distribution"]
        names += ["f_statistic", "df_denominator"] if self.distribution == "F" else []
        names += [name for name in ("method", "terms") if getattr(self, name)]
        return f"HypothesisTest({', '.join(f'{x}={getattr(self, x)!r}' for x in names)})"


def critical_value(level: float, df: Any) -> Any:
    """Return the quantile of Student's t for a two-sided interval. Infinite `df` is the normal."""
    tail = (1 - probability(level, "level")) / 2
    t = special.stdtrit(capped := np.minimum(df, 1e9), tail)
    # SciPy 1.12 gives that to about 1e-9. A secant step makes every version give the same.
    here, beside = special.stdtr(capped, t), special.stdtr(capped, t - 1e-6 * (1 - t))
    t = t + 1e-6 * (1 - t) * (tail - here) / (here - beside)
    return -np.where(np.isinf(df), special.ndtri(tail), t)


def two_sided(t: Array, df: Array | float) -> Array:
    """Return the p-values of t statistics."""
    t = -np.abs(t)
    return 2 * np.where(np.isinf(df), special.ndtr(t), special.stdtr(np.minimum(df, 1e9), t))


def chi_square(statistic: float, df: Any) -> HypothesisTest:
    """Refer a statistic to the chi-square distribution."""
    test = HypothesisTest(float(statistic), df, float(special.chdtrc(df, statistic)))
    test.f_statistic = float(statistic / df)
    return test


def boundary_test(statistic: float, df: Any) -> HypothesisTest:
    """Refer a likelihood ratio to an even mixture of the chi-squares with `df` and ``df - 1``.

    That is its distribution when the null sets one variance to 0, which is on its boundary (Self
    and Liang 1987; Stram and Lee 1994). With more, it gives an upper bound on the p-value (Kodde
    and Palm 1986). A statistic within the fits' tolerance of 0 is 0.
    """
    statistic = float(statistic) if statistic > _ROUNDING else 0.0
    fewer = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0)
    test = HypothesisTest(statistic, df, float(special.chdtrc(df, statistic) + fewer) / 2)
    test.distribution, test.f_statistic = "chi-square mixture", statistic / df
    return test


def f_test(statistic: float, f: float, q: int, df: float) -> HypothesisTest:
    """Refer a statistic to F(q, df), on whose scale it is `f`."""
    test = HypothesisTest(float(statistic), q, float(special.fdtrc(q, df, f)))
    test.distribution, test.df_denominator, test.f_statistic = "F", float(df), float(f)
    return test


def picks(model: Model, places: Array) -> Array:
    """Return the contrasts that pick out some coefficients, as (contrast, coefficient)."""
    return 1.0 * (np.asarray(places)[:, None] == np.arange(len(model.coef)))


def term_contrasts(model: Model, term: Term, places: Array, free: Array | bool = False) -> Array:
    """Return the contrasts that are 0 if a term is, but for its aliased and `free` coefficients.

    They have shape (contrast, coefficient). A smooth's penalty leaves most of its directions at 0
    whatever the data say. So, as in Wood (2013), only the r leading principal components of the
    curve's covariance are tested. His r is ``trace(2 F - F F)``, with F the matrix whose diagonal
    is the edf. We take F as diagonal, and round ``r - 0.05`` up where he keeps the fraction.
    """
    kept = ~(model.aliased[places] | free)
    contrasts = picks(model, places[kept] if kept.any() else places)
    if (scales := term.curve_scales) is None:
        return contrasts
    if not (kept & (scales > 0)).any():  # a level whose rows share one value
        return contrasts[:0]
    contrasts *= scales[kept, None]
    edf = model.coef_edf[places[kept]]
    axes = np.linalg.svd(contrasts @ model.root_for_tests(True), full_matrices=False)[0]
    return axes[:, : max(int(np.ceil(np.sum(edf * (2 - edf)) - 0.05)), 1)].T @ contrasts


def hotelling(statistic: float, q: int, df: float) -> tuple[float, int, float]:
    """Return Hotelling's T squared as F and its two df, for a q x q covariance with these df."""
    left = df - q + 1
    return statistic * left / (df * q), q, left


def referred(model: Model, statistic: float, contrasts: Array) -> HypothesisTest:
    """Refer a statistic T on Wald's scale, for q contrasts, to the chi-square or to F.

    T / q is referred to F(q, df). With G clusters the whole matrix is uncertain, so that becomes
    ``T (G - q) / (q (G - 1))``, with at most G - q. After maximum likelihood on few rows it is
    multiplied by the `Model.understatement`, for which one contrast's df allow already.
    """
    q, df = len(contrasts), model.dfs[contrasts.any(axis=0)].min()
    if model.sandwich_df is not None:
        dfs = model.sandwich_df.of(model.require_root().T @ contrasts.T, model.df)
        most = df if model.groups and not model.sample.n_clusters else np.inf
        df = most if np.isinf(dfs).all() else min(1 / np.mean(1 / dfs), most)
    if np.isinf(df):
        return chi_square(statistic, q)
    if model.sample.n_clusters is not None:
        f, _, left = hotelling(statistic, q, model.df)
        return f_test(statistic, f, q, min(left, df))
    if q > 1 and model.understatement < 1:
        return f_test(statistic, statistic * model.understatement / q, q, model.residual_df)
    return f_test(statistic, statistic / q, q, df)


def wald_statistic(
    model: Model, contrasts: Array, values: Array | float = 0.0
) -> HypothesisTest | None:
    """Test that ``C b = v``, by ``T = (C b - v)' inv(C Cov C') (C b - v)``; None if singular.

    C has shape (q, n_coefficients).
    """
    tested, q = contrasts.any(axis=0), len(contrasts)
    if not q:
        return None
    root = contrasts[:, tested] @ model.root_for_tests(bool(model.in_curves[tested].any()))[tested]
    errors = np.hypot.reduce(root, axis=1, initial=0.0)
    few_clusters = (model.sample.n_clusters or np.inf) <= q
    if few_clusters or model.undefined[tested].any() or not np.all(errors > 0):
        return None
    axes, sizes, _ = np.linalg.svd(root / errors[:, None], full_matrices=False)
    if len(sizes) < q or sizes.min() < 1e-8:
        return None
    statistic = float(np.sum(((contrasts @ model.coef - values) / errors @ axes / sizes) ** 2))
    return referred(model, statistic, contrasts)


def _adjusted_ratio(coef: Array, variances: Array, edf: Array) -> float:
    """Return the ratio of `variance_test` for a default fit, in units of the prior.

    Its covariance is not the posterior's, which is taken as diagonal, with ``1 - edf`` on it. Of
    that, ``edf (1 - edf)`` is sampling error. The ratio is divided by the mean factor by which the
    fit's own sampling error is greater, as in the first-order correction of Rao and Scott (1984).
    """
    left = 1 - edf
    factor = np.maximum(variances - left**2, edf * left).sum() / (edf @ left)
    return float(np.sum(coef**2 / left + np.log(left)) / factor)


def variance_test(model: Model, terms: Sequence[tuple[Term, Array]]) -> HypothesisTest | None:
    """Test that the prior variance of some terms is 0, if they have no unpenalised column.

    Such a term is a random effect, and Wald's test has little power for it. With C the covariance
    of its coefficients b, twice the rise in the marginal likelihood from a variance of 0 is
    ``b' inv(C) b + log det(lambda C)``, if the other penalties are held. That is referred as in
    `boundary_test`. The result is None for any other terms, and for a model-based fit with a
    sandwich. So it is with clusters or sampling weights, whose noise lambda takes for signal,
    unless those clusters are groups that the model itself holds.

    That formula fails where a huge term nearly separates the rows, as Wald's test does (Hauck and
    Donner 1977). The result is then NaN.
    """
    has_clusters = model.sample.n_clusters is not None and not model.sample.clusters_are_groups
    is_survey = has_clusters or model.has_sampling_weights
    is_barred = is_survey or (model.has_sandwich and model.is_model_based)
    if is_barred or any(term.n_slopes for term, _ in terms):
        return None
    if not (terms := [x for x in terms if np.any(x[0].curve_scales)]):
        return None
    places = np.concatenate([at for _, at in terms])
    smoothing = [
        np.full(term.width, part.smoothing.get(k, np.nan) / part.design_effects.get(k, 1.0))
        for part in model.parts.values()
        for k, term in enumerate(part.terms)
    ]
    roots = np.sqrt(np.concatenate(smoothing)[places])
    coef, root = model.coef[places] * roots, model.root_for_tests(True)[places] * roots[:, None]
    axes, sizes, _ = np.linalg.svd(root, False)
    if model.undefined[places].any() or not sizes.min() > 0:
        return None
    if model.is_model_based:
        ratio = np.sum(np.square(coef @ axes / sizes) + 2 * np.log(np.minimum(sizes, 1)))
    else:
        edf = model.coef_edf[places]
        ratio = _adjusted_ratio(coef, np.sum(root**2, axis=1), edf.clip(1e-12, 1 - 1e-12))
    test = boundary_test(ratio, len(terms))
    size = np.linalg.norm(model.coef[places] * np.r_[tuple(x.curve_scales for x, _ in terms)])
    return HypothesisTest(np.nan, test.df, np.nan) if size > _HUGE and test.pvalue > 1e-3 else test


def term_test(model: Model, terms: Sequence[tuple[Term, Array]]) -> HypothesisTest | None:
    """Test that some terms, each with its places, have no effect; None if that is singular."""
    return variance_test(model, terms) or wald_statistic(
        model, np.vstack([term_contrasts(model, *term) for term in terms])
    )
