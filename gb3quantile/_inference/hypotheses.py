"""Wald and likelihood-ratio tests."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._meta.nesting import fitted_model
from .._model.fingerprints import in_span, same
from .._model.model import Model, Part
from .._model.notes import fit_notes, repeat_warnings
from .._model.wald import ChiSquareResult, chi_square, wald_statistic
from .._terms.assignment import unknown_name
from .._typing import Array
from .._warnings import InferenceWarning, WeightScaleWarning, warn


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
    names = list(model.parts[part].names)
    for block, places in model.places(part):
        names.append(block.label)
        if term == block.label or (term,) == block.sources:
            return (places[~model.aliased[places]].tolist()) or places.tolist()
    raise unknown_name(str(term), names, f"terms, in the {part} part,")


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
        `statistic`, `df` and `pvalue`. With cluster covariance the statistic is referred to
        Hotelling's F distribution, and otherwise to the chi-square.
    """
    fitted = fitted_model(model)
    fitted.require_root()  # raises if the covariance was skipped
    keys = [terms] if isinstance(terms, str) else list(terms)
    if len(keys) == 2 and isinstance(keys[0], str) and keys[0] in fitted.spans:
        keys = [tuple(keys)]
    if not keys:
        raise ValueError("terms is empty. Give at least one (part, term) pair.")
    places = np.unique([place for key in keys for place in _places(fitted, key)])
    if undefined := [fitted.index[k] for k in places if fitted.undefined[k]]:
        raise ValueError(
            f"These terms have no standard error, being aliased or unbounded, or dependent on a "
            f"single cluster: {undefined[:20]}. Leave them out, or use likelihood_ratio_test."
        )
    result = wald_statistic(fitted, places)
    if result is None:
        raise ValueError(
            "The covariance of these terms is singular, as happens with fewer clusters than "
            "terms. Test fewer terms at once."
        )
    repeat_warnings(fitted)
    return result


def _require_comparable(restricted: Model, full: Model) -> None:
    if restricted.family.tau != full.family.tau:
        raise ValueError(
            f"The models differ in tau ({restricted.family.tau:g} and {full.family.tau:g}), so "
            "they are not nested. Compare them by AIC or held-out log-likelihood."
        )
    for name in ("y", "sample_weight"):
        first, second = restricted.sample, full.sample
        close = (
            first.sketches and second.sketches and same(first.sketches[name], second.sketches[name])
        )
        if first.checksums[name] != second.checksums[name] and not (
            close and first.n_rows == second.n_rows
        ):
            raise ValueError(
                f"The models were fitted to different data: {name} differs. Fit both to the same "
                "rows, in the same order."
            )
    if restricted.family.bounds != full.family.bounds:
        raise ValueError("The models differ in bounds, so they are not nested.")
    for name, part in restricted.parts.items():
        link, other = restricted.family.links.get(name), full.family.links.get(name)
        if link != other and (name == "mu" or len(part.names) > 1):
            raise ValueError(
                f"The models differ in the link of {name} ({link} and {other}), so they "
                "are not nested. Compare them by AIC or held-out log-likelihood."
            )
    for role, model in (("restricted", restricted), ("full", full)):
        if model.is_penalised:
            raise ValueError(
                f"The {role} model has a penalty, so its likelihood is not a maximum. Refit it "
                "without one, or use wald_test."
            )
        if model.outcome.failure is not None:
            raise ValueError(f"The {role} model did not converge, so the test would be wrong.")


def _spans(part: Part, sketch: Array) -> bool:
    return part.sketches is not None and in_span(sketch, part.sketches)


def _offsets_agree(restricted: Model, full: Model) -> bool:
    """Tell whether the full model's columns can make up the difference between the offsets."""
    small, large = restricted.parts["mu"], full.parts["mu"]
    offset, other = (model.sample.checksums["mu_offset"] for model in (restricted, full))
    if offset == other or {offset, other} <= set(large.checksums):  # 0 stands for no offset
        return True
    sketches = [p.offset_sketch for p in (small, large) if p.offset_sketch is not None]
    if len(sketches) < sum(part.offset is not None for part in (small, large)):
        return False  # a model of format 1 has only its checksums
    if len(sketches) == 2 and (same(*sketches) or _spans(large, sketches[0] - sketches[1])):
        return True
    return all(_spans(large, sketch) for sketch in sketches)


def _require_nested(restricted: Model, full: Model) -> None:
    """Match terms by their training values, since names and positions can differ or mislead."""
    for name, part in restricted.parts.items():
        larger = full.parts[name]
        for k, term in enumerate(part.names):
            if part.aliased[k] or part.checksums[k] in larger.checksums:
                continue
            if part.sketches is not None and _spans(larger, part.sketches[k - 1]):
                continue
            if term in larger.names:
                raise ValueError(
                    f"The models were fitted to different data: the values of {term!r} differ, "
                    "so they are not nested."
                )
            raise ValueError(
                f"The models are not nested: the restricted one has {term!r} in {name}, and the "
                "full one does not. Pass the smaller model first, or compare them by AIC."
            )
    if not _offsets_agree(restricted, full):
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
    _require_comparable(small, large)
    _require_nested(small, large)
    df = large.n_coefficients - small.n_coefficients
    if df < 1:
        raise ValueError("The models are not strictly nested: the full one adds no coefficient.")
    gain = large.outcome.log_likelihood - small.outcome.log_likelihood
    if gain < -1e-6 - 1e-9 * large.sample.total_weight:
        raise ValueError(
            f"The full model's log-likelihood is {-gain:.3g} below the restricted one's, so it is "
            "at a lower local maximum. Give its shapes fewer columns."
        )
    if small.has_sampling_weights or large.has_sampling_weights:
        gain /= large.sample.mean_weight
        warn(
            "The likelihood-ratio test takes the model as right and the rows as independent; it "
            "ignores cov_type. wald_test uses the robust or cluster covariance.",
            InferenceWarning,
        )
    for text, category in fit_notes(large):
        if category is WeightScaleWarning:
            warn(text, category)
    for model, role in ((small, "restricted"), (large, "full")):
        repeat_warnings(model, f" (in the {role} model)")
    for name in large.outcome.unbounded:
        if len(large.parts[name].names) > len(small.parts[name].names):
            warn(
                f"The tested part {name} is unbounded, so the p-value is only a rough guide. "
                "Compare held-out log-likelihoods instead.",
                InferenceWarning,
            )
    return chi_square(2 * max(gain, 0.0), df)
