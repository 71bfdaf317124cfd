"""The likelihood-ratio test, and its checks that two models are nested."""

from typing import Any

from .._meta.nesting import fitted_model
from .._model.fingerprints import in_span, same
from .._model.model import Model, Part
from .._model.notes import fit_notes, repeat_warnings
from .._model.wald import ChiSquareResult, chi_square
from .._typing import Array
from .._warnings import InferenceWarning, WeightScaleWarning, warn


def _require_comparable(restricted: Model, full: Model) -> None:
    for role, model in (("restricted", restricted), ("full", full)):
        if model.method == "reml":
            raise ValueError(
                f"The {role} model was fitted by REML, whose estimates do not maximise the "
                "likelihood, and whose own criterion is not comparable between models of mu. Use "
                "wald_test, or fit both with method='ml' and without smooths, groups or penalties."
            )
    if restricted.family.tau != full.family.tau:
        raise ValueError(
            f"The models differ in tau ({restricted.family.tau:g} and {full.family.tau:g}), so "
            "they are not nested. Compare them by AIC or held-out log-likelihood."
        )
    if restricted.family.has_trials != full.family.has_trials:
        raise ValueError(
            "One model is of counts and the other of rates, so their likelihoods are not "
            "comparable. Compare held-out pinball loss instead."
        )
    for name in ["y", "sample_weight"] + ["trials"] * full.family.has_trials:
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


def _draws(model: Model, name: str, sketch: Array) -> bool:
    """Tell whether a model can add a column to just the predictors that one part feeds."""
    if name in model.parts and _spans(model.parts[name], sketch):
        return True
    for shared, fed in model.family.shared.items():
        others = [key for key in (shared, *fed) if key != name]
        if name in (shared, *fed) and all(key in model.parts for key in others):
            return all(_spans(model.parts[key], sketch) for key in others)
    return False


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
        larger, first = full.parts.get(name), int(name not in full.family.shared)
        for k, term in enumerate(part.names):
            if part.aliased[k] or (larger and part.checksums[k] in larger.checksums):
                continue
            if part.sketches is not None and _draws(full, name, part.sketches[k - first]):
                continue
            if larger and term in larger.names:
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

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, likelihood_ratio_test
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> small = GB3QuantileRegressor(mu_features=[0]).fit(X, y)
    >>> likelihood_ratio_test(small, GB3QuantileRegressor().fit(X, y)).df
    2
    """
    small, large = fitted_model(restricted), fitted_model(full)
    _require_comparable(small, large)
    _require_nested(small, large)
    df = round(large.n_coefficients - small.n_coefficients)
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
