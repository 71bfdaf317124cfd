"""What the size, the weights and the clusters of the sample do to a fit's errors."""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np
from scipy import special

from .._fitting.degrees_of_freedom import is_few_for_ml
from .._model.model import Model
from .._notes import Note, kind, raised
from .._warnings import InferenceWarning, WeightScaleWarning

_USUAL_WEIGHTS = 20.0  # counts of identical rows seldom average more, and populations always do
_GROUPS_FOR_ML = 20  # with fewer, their variances are a twentieth too small or more
_LARGEST_SIZE = 0.09  # of a 5% test, before it is called misleading

_LARGE_WEIGHTS = kind(
    "large-weights",
    "The weights average {mean:.3g}, and are taken as frequency weights of {total:,.10g} rows, "
    "which sets the errors and any shrinkage. For survey weights or populations, set "
    "weight_type='sampling'; if they do count rows, 'frequency'.",
    WeightScaleWarning,
    "errors",
)
_UNMEASURED = kind(
    "single-cluster",
    "No standard error for {names!r}: each depends on a single {clusters:?cluster}{clusters:~row}. "
    "Merge rare levels, or {clusters:?give the clusters a random intercept in place of clusters=}"
    "{clusters:~use cov_type='observed' for them}.",
    about="coefficients",
)
_FEW_ROWS = kind(
    "few-rows",
    "With {rows_each:.1f} rows for each coefficient, maximum likelihood understates the spread. "
    'method="reml" corrects that.',
)
_FEW_GROUPS = kind(
    "few-groups",
    'With {n_groups} groups, maximum likelihood understates their spread. method="reml" corrects '
    "that.",
    about="errors",
)
_LIBERAL = kind(
    "liberal-test",
    "With so few {groups:?groups}{groups:~rows} for mu's coefficients, a 5% test after maximum "
    "likelihood rejects about {size:.0%} of true nulls, and this p-value would be about "
    '{p_value:.2f}. Fit with method="reml", and use wald_test.',
    InferenceWarning,
)
_PENALISED = kind(
    "fixed-penalty",
    "The penalty shrinks the slopes of {parts}, so their p-values and intervals are approximate.",
    about="errors",
)
_SNAPPED = kind(
    "snapped-to-bound",
    "In {n_rows:rows}, y missed a bound only by rounding and was taken as on it.",
    about="coefficients",
)


def weights(model: Model) -> Iterator[Note]:
    """Look for weights that are taken as counts of rows, and are too large for that."""
    if model.sample.weight_type == "auto" and model.sample.mean_weight > _USUAL_WEIGHTS:
        yield _LARGE_WEIGHTS(mean=model.sample.mean_weight, total=model.sample.total_weight)


def sandwich(model: Model) -> Iterator[Note]:
    """Look for the coefficients that rest on a single cluster or row."""
    if model.support is None:  # there is no sandwich, or the model's variance is a floor under it
        return
    if keys := list(compress(model.index, model.uninformed)):
        parts, names = dict.fromkeys(part for part, _ in keys), list(map(":".join, keys))
        yield _UNMEASURED(*parts, names=names, clusters=bool(model.sample.n_clusters))


def small_sample(model: Model) -> Iterator[Note]:
    """Look for too few rows or groups for a maximum likelihood that the user asked for."""
    if model.method != "ml" or np.isfinite(model.residual_df):
        return
    fewest = min((group.term.n_levels for _, group in model.groups), default=np.inf)
    if fewest < _GROUPS_FOR_ML:
        yield _FEW_GROUPS(n_groups=fewest)
    if is_few_for_ml(n := model.n_interior, model.interior_edf) and not model.has_no_spread:
        yield _FEW_ROWS(rows_each=n / model.interior_edf)


def fixed_penalty(model: Model) -> Iterator[Note]:
    """Look for a ridge that the user gave, for whose bias the intervals do not allow."""
    given = (x for x in model.named_parts.items() if x[1].sources and not x[1].ridge_is_estimated)
    if parts := [name for name, part in given if part.ridge]:
        yield _PENALISED(*parts)


def snapped(model: Model) -> Iterator[Note]:
    """Count the values of y that were moved onto a bound."""
    if model.sample.n_snapped:
        yield _SNAPPED(n_rows=model.sample.n_snapped)


def warn_of_few_rows(model: Model, test: Any, is_wald: bool, between: float = np.inf) -> None:
    """Warn if a chi-square test rejects only because maximum likelihood understates the spread.

    In a normal linear model with n rows and p coefficients, Wald's statistic is
    ``n q F / (n - p)``, and the likelihood ratio's is ``n log(1 + q F / (n - p))``. That gives
    both the true size of a 5% test, and a p-value that allows for it. A column that varies
    `between` groups has only those degrees of freedom in place of ``n - p``.
    """
    n = model.n_interior
    left, q = max(n - model.parts["mu"].edf.sum(), 1.0), test.df
    n, left = (between + q + 1, between) if (groups := between < left / 2) else (n, left)
    if test.distribution != "chi-square" or model.has_no_spread or not test.pvalue < 0.05:
        return
    ratios = np.array([special.chdtri(q, 0.05), test.statistic]) / n
    ratios = ratios if is_wald else np.expm1(np.minimum(ratios, 100))
    size, p_value = special.fdtrc(q, left, ratios * left / q)
    if size > _LARGEST_SIZE and p_value > 0.05:
        raised(_LIBERAL(groups=groups, size=size, p_value=p_value))
