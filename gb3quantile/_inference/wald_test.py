"""Wald's test."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from .._checks.catalogue import repeat_warnings
from .._checks.sample_checks import warn_of_few_rows
from .._meta.nesting import fitted_model
from .._model.model import Model
from .._results.wald import (
    HypothesisTest,
    picks,
    term_contrasts,
    variance_test,
    wald_statistic,
)
from .._terms.assignment import unknown_name
from .._terms.term import Term
from .._typing import Array
from .equations import read_equation


def _named(model: Model, key: Any) -> int | list[tuple[Term, Array]]:
    """Return the place of the coefficient that a key names, or its terms with their places."""
    if isinstance(key, str) and ":" in key:
        key = key.split(":", 1)
    if not (isinstance(key, tuple | list) and len(key) == 2):
        raise ValueError(
            f"terms must be (part, term) pairs, such as ('mu', 'age') or 'mu:age'; got {key!r}."
        )
    part, term = key
    if part not in model.spans:
        raise ValueError(
            f"The model has no part {part!r}. Its parts are {list(model.spans)}. An interaction "
            "needs its part too, as in 'mu:a:b'."
        )
    if (part, term) in model.index:
        return model.index.index((part, term))

    def named(label: str) -> bool:
        return isinstance(term, str) and re.sub(r"[\s`]", "", term) == re.sub(r"[\s`]", "", label)

    blocks = model.places(part)
    matches = [b for b in blocks if named(b[0].label) or named(b[0].written_as)]
    matches = matches or [b for b in blocks if (term,) == b[0].sources]
    if matches:
        return matches
    random = (group.term for group in model.parts[part].groups)
    if any(named(label) for each in random for label in (each.label, each.name, *each.names)):
        raise ValueError(
            f"{term!r} is a random effect. Wald's test cannot test whether a standard deviation is "
            "0. Fit with and without it, both with method='ml', and use likelihood_ratio_test."
        )
    names = [*(b[0].written_as for b in blocks), *model.parts[part].names]
    raise unknown_name(str(term), names, f"terms, in the {part} part,")


def contrasts_of(model: Model, key: Any) -> Array:
    """Return the contrasts that test one coefficient, or a whole term."""
    if isinstance(named := _named(model, key), int):
        return picks(model, np.array([named]))
    return np.vstack([term_contrasts(model, *block) for block in named])


def _of_a_variance(model: Model, keys: list[Any]) -> HypothesisTest | None:
    """Return the summary's test, if the only key is a term that has no unpenalised column."""
    with suppress(ValueError):  # an equation
        if len(keys) == 1 and isinstance(named := _named(model, keys[0]), list):
            return variance_test(model, named)
    return None


def _hypothesis(model: Model, key: Any) -> Array:
    """Return contrasts, each followed by the value that it should have."""
    try:
        return np.pad(contrasts_of(model, key), ((0, 0), (0, 1)))
    except ValueError:
        if not (isinstance(key, str) and "=" in re.sub(r"\([^()]*\)|\[.*?\]", "", key)):
            raise
    return read_equation(model, key)


def wald_test(model: Any, terms: Iterable[Any]) -> HypothesisTest:
    """Test that some terms are all 0, or that some equations hold, with the model's covariance.

    Parameters
    ----------
    model : fitted estimator
        A GB3 estimator, or a Pipeline, search or selector that holds one.
    terms : list of (part, term) pairs or equations
        Such as ``[("mu", "age"), ("alpha", "age")]``. A factor, or any term of a formula, is
        tested whole; a smooth approximately. Entries of `param_names_` are accepted too. An
        equation joins those names and numbers, as in ``"mu:a = mu:b"`` or ``"mu:a = 1"``.

    Returns
    -------
    named tuple
        Wald's `statistic`, `df` and `pvalue`. Its attribute `distribution` names the reference.
        That is "F" under REML, or with groups, clusters or few rows: `pvalue` is then the tail of
        ``F(df, df_denominator)`` at `f_statistic`. Otherwise it is "chi-square". A single ``gp()``
        or cycle gets the summary's test of its variance, with a "chi-square mixture".

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, wald_test
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> model = GB3QuantileRegressor().fit(X, y)
    >>> wald_test(model, ["mu:x0 = mu:x1"]).pvalue < 0.001
    True
    """
    fitted = fitted_model(model)
    fitted.require_root()  # raises if the covariance was skipped
    keys = [terms] if isinstance(terms, str) else list(terms)
    if len(keys) == 2 and isinstance(keys[0], str) and keys[0] in fitted.spans:
        keys = [tuple(keys)]
    if not keys:
        raise ValueError("terms is empty. Give at least one (part, term) pair.")
    rows = np.unique(np.vstack([_hypothesis(fitted, key) for key in keys]), axis=0)[::-1]
    contrasts, values = rows[:, :-1], rows[:, -1]
    places = np.flatnonzero(contrasts.any(axis=0))
    if undefined := [fitted.index[k] for k in places if fitted.undefined[k]]:
        raise ValueError(
            f"These terms have no standard error, being aliased or unbounded, or dependent on a "
            f"single cluster: {undefined[:20]}. Leave them out or, without a sandwich, use "
            "likelihood_ratio_test."
        )
    result = _of_a_variance(fitted, keys) or wald_statistic(fitted, contrasts, values)
    if result is None:
        raise ValueError(
            "The covariance of these terms is singular, as happens with fewer clusters than "
            "terms, or with an equation that follows from the others. Test fewer terms at once."
        )
    if np.isnan(result.pvalue):
        raise ValueError(
            "This term nearly separates the rows, so its test fails. Compare the AIC of a fit "
            "without it."
        )
    repeat_warnings(fitted)
    if any(fitted.index[k][0] not in fitted.masses for k in places):
        warn_of_few_rows(fitted, result, is_wald=True)
    return result
