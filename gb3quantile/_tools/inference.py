"""Wald and likelihood-ratio tests."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import chi2

from .._estimators.model import Model
from .._estimators.state import State, is_penalised
from .._tables.assignment import unknown_name
from .._typing import Array
from .._warnings import warn
from .nesting import fitted_model


class ChiSquareResult(NamedTuple):
    """A test statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    pvalue: float


def chi_square(statistic: float, df: int) -> ChiSquareResult:
    """Refer a statistic to the chi-square distribution."""
    return ChiSquareResult(float(statistic), df, float(chi2.sf(statistic, df)))


def _places(model: Model, key: Any) -> list[int]:
    """Return the places in `params_` of one term, or of all the terms of a column."""
    if isinstance(key, str) and ":" in key:
        key = key.split(":", 1)
    if not (isinstance(key, tuple | list) and len(key) == 2):
        raise ValueError(f"terms must be (part, term) pairs, such as ('mu', 'age'); got {key!r}.")
    part, term = key
    if part not in model.spans:
        raise ValueError(f"The model has no part {part!r}. Its parts are {list(model.spans)}.")
    if (part, term) in model.index:
        return [model.index.index((part, term))]
    names = list(model.state["parts"][part]["terms"])
    for position, places in model.column_terms(part):
        names.append(model.state["codings"][position]["name"])
        if term in (position, names[-1]):
            return (places[~model.stacked("aliased")[places]].tolist()) or places.tolist()
    raise unknown_name(str(term), names, f"terms, in the {part} part,")


def wald_statistic(model: Model, places: Array) -> ChiSquareResult | None:
    """Test that some coefficients are all 0. Return None if their covariance is singular."""
    errors = model.std_errors[places]
    if not np.all(errors > 0):
        return None
    axes, sizes, _ = np.linalg.svd(model.root()[places] / errors[:, None], full_matrices=False)
    too_few_clusters = (model.state["n_clusters"] or np.inf) <= len(places)
    if too_few_clusters or len(sizes) < len(places) or sizes.min() < 1e-8:
        return None
    z = model.stacked("coef")[places] / errors
    return chi_square(np.sum((z @ axes / sizes) ** 2), len(places))


def wald_test(model: Any, terms: Iterable[Any]) -> ChiSquareResult:
    """Test that some coefficients are all 0, with the model's own covariance.

    Parameters
    ----------
    model : fitted estimator
        A GB3 estimator, or a Pipeline, search or selector that holds one.
    terms : list of (part, term) pairs
        Such as ``[("mu", "age"), ("alpha", "age")]``. The name of a factor stands for all of
        its levels. Entries of `param_names_` are accepted too.

    Returns
    -------
    named tuple
        `statistic`, `df` and `pvalue`.
    """
    fitted = fitted_model(model)
    fitted.root()  # raises if the covariance was skipped
    keys = [terms] if isinstance(terms, str) else list(terms)
    if len(keys) == 2 and isinstance(keys[0], str) and keys[0] in fitted.spans:
        keys = [tuple(keys)]
    if not keys:
        raise ValueError("terms is empty. Give at least one (part, term) pair.")
    places = np.unique([place for key in keys for place in _places(fitted, key)])
    if undefined := [fitted.index[k] for k in places if fitted.undefined[k]]:
        raise ValueError(
            f"These terms have no standard error, being aliased or unbounded: {undefined}. Leave "
            "them out, or use likelihood_ratio_test."
        )
    result = wald_statistic(fitted, places)
    if result is None:
        raise ValueError(
            "The covariance of these terms is singular, as happens with fewer clusters than "
            "terms. Test fewer terms at once."
        )
    if fitted.state["failure"] is not None:
        warn("The model did not converge, so this test is not to be relied on.")
    return result


def _require_comparable(restricted: State, full: State) -> None:
    if restricted["tau"] != full["tau"]:
        raise ValueError(
            f"The models differ in tau ({restricted['tau']:g} and {full['tau']:g}), so they are "
            "not nested. Compare them by AIC or held-out log-likelihood."
        )
    for name in ("y", "sample_weight"):
        if restricted["checksums"][name] != full["checksums"][name]:
            raise ValueError(
                f"The models were fitted to different data: {name} differs. Fit both to the same "
                "rows, in the same order."
            )
    if restricted["bounds"] != full["bounds"]:
        raise ValueError("The models differ in bounds, so they are not nested.")
    for name, part in restricted["parts"].items():
        link = full["parts"][name]["link"]
        if part["link"] != link and (name == "mu" or len(part["terms"]) > 1):
            raise ValueError(
                f"The models differ in the link of {name} ({part['link']} and {link}), so they "
                "are not nested. Compare them by AIC or held-out log-likelihood."
            )
    for role, state in (("restricted", restricted), ("full", full)):
        if is_penalised(state):
            raise ValueError(
                f"The {role} model has a penalty, so its likelihood is not a maximum. Refit it "
                "without one, or use wald_test."
            )
        if state["failure"] is not None:
            raise ValueError(f"The {role} model did not converge, so the test would be wrong.")


def _require_nested(restricted: State, full: State) -> None:
    """Match terms by their training values, since names and positions can differ or mislead."""
    for name, part in restricted["parts"].items():
        larger = full["parts"][name]
        for k, term in enumerate(part["terms"]):
            if part["aliased"][k] or part["checksums"][k] in larger["checksums"]:
                continue
            if term in larger["terms"]:
                raise ValueError(
                    f"The models were fitted to different data: the values of {term!r} differ, "
                    "so they are not nested."
                )
            raise ValueError(
                f"The models are not nested: the restricted one has {term!r} in {name}, and the "
                "full one does not. Pass the smaller model first, or compare them by AIC."
            )
    offset, other = (state["checksums"]["mu_offset"] for state in (restricted, full))
    estimated = full["parts"]["mu"]["checksums"]  # which holds 0, the checksum of no offset
    if offset != other and not (offset in estimated and other in estimated):
        raise ValueError("The models differ in mu_offset, so they are not nested.")


def likelihood_ratio_test(restricted: Any, full: Any) -> ChiSquareResult:
    """Test a model against a larger one that holds all of its terms.

    Parameters
    ----------
    restricted, full : fitted estimators
        Converged, unpenalised fits with the same tau, links, rows and weights.

    Returns
    -------
    named tuple
        `statistic`, `df` and `pvalue`.

    Raises
    ------
    ValueError
        If the models differ in tau, link or data, or are not nested.
    """
    small, large = fitted_model(restricted), fitted_model(full)
    _require_comparable(small.state, large.state)
    _require_nested(small.state, large.state)
    df = large.n_coefficients - small.n_coefficients
    if df < 1:
        raise ValueError("The models are not strictly nested: the full one adds no coefficient.")
    gain = large.state["log_likelihood"] - small.state["log_likelihood"]
    if gain < -1e-6 - 1e-9 * large.state["total_weight"]:
        raise ValueError(
            f"The full model's log-likelihood is {-gain:.3g} below the restricted one's, so it is "
            "at a lower local maximum. Give its shapes fewer columns."
        )
    if {small.state["cov_type"], large.state["cov_type"]} & {"robust", "cluster"}:
        warn(
            "The likelihood-ratio test takes the model as right and the rows as independent; it "
            "ignores cov_type. wald_test uses the robust or cluster covariance."
        )
    for name in large.state["unbounded"]:
        if len(large.state["parts"][name]["terms"]) > len(small.state["parts"][name]["terms"]):
            warn(f"The tested part {name} is unbounded, so the p-value is only a rough guide.")
    return chi_square(2 * max(gain, 0.0), df)
