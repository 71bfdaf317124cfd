"""The likelihood-ratio test, and the tests that stand in where the ratio is not valid."""

from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import null_space

from .._checks.catalogue import repeat_warnings
from .._checks.sample_checks import warn_of_few_rows, weights
from .._meta.nesting import fitted_model
from .._model.model import Model
from .._notes import raised
from .._results.wald import (
    HypothesisTest,
    boundary_test,
    chi_square,
    f_test,
    picks,
    referred,
    term_contrasts,
    wald_statistic,
)
from .._typing import Array
from .._warnings import InferenceWarning, warn
from .nestedness import Nesting, check_nested, curves_of, different_data

_TIE = 0.5
_NOT_STRICT = "The models are not strictly nested: the full one adds no coefficient."


def _require_comparable(restricted: Model, full: Model) -> None:
    if restricted.family.tau != full.family.tau:
        raise ValueError(
            f"The models differ in tau ({restricted.family.tau:g} and {full.family.tau:g}), so "
            "they are not nested. Compare them by AIC or held-out log-likelihood."
        )
    if restricted.family.observation != full.family.observation:
        raise ValueError(
            f"One model is of {restricted.family.observation} and the other of "
            f"{full.family.observation}, so their likelihoods are not comparable. Compare held-out "
            "pinball loss instead."
        )
    if restricted.sample.n_rows != full.sample.n_rows:
        raise different_data("y")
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
        if any(group.sketches is None for _, group in model.named_groups):
            raise ValueError(
                f"The {role} model was saved without what a test of groups needs. Fit it again."
            )
        if model.outcome.failure is not None:
            raise ValueError(f"The {role} model did not converge, so the test would be wrong.")


def _contrasts(small: Model, large: Model, nesting: Nesting) -> Array:
    """Return contrasts of the full model's coefficients that the restricted one fixes."""
    used: Any = nesting.slopes.any(axis=0)
    held, curves = curves_of(small), curves_of(large)
    places = np.array([k for x in large.named_parts for _, at in large.places(x) for k in at], int)
    places = places[~large.aliased[places] & (used | ~large.in_curves)[places]]
    # Each coefficient is measured by its own error, so that no unit decides the rank.
    errors = np.nan_to_num(large.std_errors[places], nan=1.0)
    spanned = nesting.slopes[:, places] / errors
    spanned /= np.maximum(np.abs(spanned).max(axis=1, keepdims=True, initial=0.0), 1e-300)
    rest = null_space(spanned, rcond=1e-6).T if places.size else np.empty((0, 0))
    contrasts = [np.where(np.abs(rest) > 1e-9, rest, 0.0) / errors @ picks(large, places)]
    added = (curves[key] for key in curves if key not in held)
    contrasts += [term_contrasts(large, term, at, used[at]) for term, at in added]
    return np.vstack(contrasts)


def _n_straight(model: Model) -> int:
    """Count the coefficients that the user asked for, outside the curves."""
    named = np.concatenate([np.full(len(x.coef), not x.is_automatic) for x in model.parts.values()])
    return int(np.sum(named & ~model.aliased & ~model.in_curves))


def _by_wald(small: Model, large: Model, nesting: Nesting) -> HypothesisTest:
    if large.n_covariances > small.n_covariances:
        raise ValueError(
            "The full model adds a random effect, which only a ratio of likelihoods can test. That "
            "is not valid after REML, a penalty or a smooth. Fit both with method='ml', and "
            "without those."
        )
    large.require_root()  # raises if the covariance was skipped
    contrasts = _contrasts(small, large, nesting)
    if nesting.doubt:
        n_added = int(np.sum(~contrasts[:, large.in_curves].any(axis=1)))
        if _n_straight(large) - _n_straight(small) != n_added:
            raise ValueError(
                f"{nesting.doubt} These fits need Wald's test, which must know the coefficients "
                "that differ. Name them in wald_test, or fit both with method='ml' and no sandwich."
            )
        warn(nesting.doubt, InferenceWarning)
    if not len(contrasts):
        untested = (
            " An automatic precision is not tested, nor an automatic bound: name its columns."
        )
        raise ValueError(_NOT_STRICT + untested * (len(large.named_parts) < len(large.parts)))
    if (result := wald_statistic(large, contrasts, contrasts @ nesting.offset)) is None:
        raise ValueError(
            "The ratio of these likelihoods is not valid, and Wald's test fails because the added "
            "terms are unbounded, rest on a single cluster, or outnumber the clusters. Test fewer "
            "terms at once, or fit both with method='ml' and no sandwich."
        )
    terms = ((name, *each) for name in large.parts for each in large.places(name))
    tested = (f"{name}:{term.written_as}" for name, term, at in terms if contrasts[:, at].any())
    result.terms = list(dict.fromkeys(tested))
    return result


def _by_rao_scott(small: Model, large: Model, nesting: Nesting, ratio: float) -> HypothesisTest:
    """Divide the ratio by the mean design effect of the tested terms (Rao and Scott 1984).

    Unequal design effects give that a longer tail, as if it had fewer degrees of freedom. By their
    second-order correction, we return the chi-square on all q that has the same tail.
    """
    assert large.support is not None and large.support.model_root is not None
    contrasts, root = _contrasts(small, large, nesting), large.support.model_root
    whitened = np.linalg.pinv(contrasts @ root) @ (contrasts @ large.require_root())
    effects, q = np.linalg.svd(whitened, compute_uv=False) ** 2, len(contrasts)
    if (large.sample.n_clusters or np.inf) <= q:
        raise ValueError(
            f"There are too few clusters to test {q} coefficients. Test fewer at once."
        )
    statistic, fewer = ratio * q / effects.sum(), effects.sum() ** 2 / (effects @ effects)
    if (tail := special.chdtrc(fewer, statistic * fewer / q)) > 0:
        statistic = special.chdtri(q, tail)
    return referred(large, statistic, contrasts)


def _untested_bounds(*models: Model) -> list[str]:
    """Return the bounds' parts if all were left to us. Their likelihood is then left out."""
    are_left = all(model.parts[name].is_automatic for model in models for name in model.masses)
    return models[0].masses if are_left else []


def _ratio(small: Model, large: Model, doubt: str) -> float:
    """Return twice the gain in log-likelihood."""
    gain = large.outcome.maximum - small.outcome.maximum
    if _untested_bounds(small, large):
        gain -= large.outcome.of_bounds - small.outcome.of_bounds
    # The full model can set an added variance to 0, and its integral is approximate.
    tolerance = _TIE if large.groups else 1e-6
    if gain < -tolerance - 1e-9 * large.sample.total_weight:
        way_out = doubt or "Give it fewer columns in its shapes, or fewer random effects."
        raise ValueError(
            f"The full model's log-likelihood is {-gain:.3g} below the restricted one's, so if it "
            f"holds that model it is at a lower local maximum. {way_out}"
        )
    is_scaled = small.has_sampling_weights or large.has_sampling_weights
    return 2 * max(gain, 0.0) / (large.sample.mean_weight if is_scaled else 1.0)


def _by_ratio(small: Model, large: Model, nesting: Nesting) -> HypothesisTest:
    """Refer the ratio to its usual distribution, with warnings where that is rough."""
    if small.has_sandwich or large.has_sandwich:
        raise ValueError(
            "A ratio of likelihoods allows for a sandwich only if the full model has it, and adds "
            "no random effect. Give both fits the same cov_type; to test a variance, 'observed'."
        )
    counts = (model.outcome.n_parameters for model in (small, large))
    if untested := _untested_bounds(small, large):
        counts = (_n_straight(model) + model.n_covariances for model in (small, large))
    if (df := round(np.diff([*counts]).item())) < 1:
        raise ValueError(_NOT_STRICT)
    refer = boundary_test if large.n_effects > small.n_effects else chi_square
    result = refer(_ratio(small, large, nesting.doubt), df)
    added = [k for k, key in enumerate(large.index) if key not in small.index]
    added = [k for k in added if large.index[k][0] not in untested]
    in_interior = [k for k in added if large.index[k][0] not in large.masses]
    if large.understatement < 1 and in_interior:
        # In a normal linear model, Wald's statistic is this function of the ratio.
        n, statistic = large.n_interior, result.statistic
        same = referred(
            large, n * np.expm1(min(statistic / n, 100)), picks(large, np.full(df, in_interior[0]))
        )
        result = f_test(statistic, same.f_statistic, df, same.df_denominator)
    if nesting.doubt:
        warn(nesting.doubt, InferenceWarning)
    for name in large.outcome.unbounded:
        if len(large.parts[name].names) > len(small.parts[name].names):
            warn(
                f"The tested part {name} is unbounded, so the p-value is only a rough guide. "
                "Compare held-out log-likelihoods instead.",
                InferenceWarning,
            )
    between = large.dfs[added].min(initial=np.inf) if large.groups else np.inf
    if np.isfinite(between) or in_interior:
        warn_of_few_rows(large, result, False, between)
    return result


def _method(small: Model, large: Model, nesting: Nesting) -> str:
    untested = _untested_bounds(small, large)
    parts = (
        x for model in (small, large) for name, x in model.parts.items() if name not in untested
    )
    if "reml" in (small.method, large.method) or any(part.is_penalised for part in parts):
        return "Wald"
    if not large.has_sandwich or large.n_covariances > small.n_covariances:
        return "likelihood ratio"
    tested = _contrasts(small, large, nesting).any(axis=0)
    if nesting.doubt or not tested.any() or large.undefined[tested].any():
        return "Wald"  # which says why it cannot be made, if so
    return "Wald" if large.support is None or large.support.model_root is None else "Rao-Scott"


def likelihood_ratio_test(restricted: Any, full: Any) -> HypothesisTest:
    """Test a model against a larger one that holds all of its terms.

    The ratio of likelihoods is valid for unpenalised fits by maximum likelihood. If the full one
    has a sandwich covariance, the ratio gets the adjustment of Rao and Scott. Any other fits, such
    as the default ones, get Wald's test of what the full model adds. A part that is left at "auto"
    is not in the hypothesis.

    Parameters
    ----------
    restricted, full : fitted estimators
        Converged fits with the same tau, links, rows and weights. To test a random effect they
        need ``method="ml"``, and the marginal likelihoods are compared.

    Returns
    -------
    named tuple
        `statistic`, `df` and `pvalue`. Its attribute `method` is "likelihood ratio", "Rao-Scott" or
        "Wald", which lists its `terms`. `distribution` names the reference. If the full model adds
        a random effect, whose variance is then on its boundary, that is "chi-square mixture". It is
        exact in large samples for one added effect, and conservative for more.

    Raises
    ------
    ValueError
        If the models differ in tau, link or data, or are known not to be nested. If that cannot
        be decided, the test warns and goes ahead.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, likelihood_ratio_test
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> small = GB3QuantileRegressor(mu_features=[0]).fit(X, y)
    >>> test = likelihood_ratio_test(small, GB3QuantileRegressor().fit(X, y))
    >>> test.df, test.method
    (2, 'Wald')
    """
    small, large = fitted_model(restricted), fitted_model(full)
    _require_comparable(small, large)
    nesting = check_nested(small, large)
    if (method := _method(small, large, nesting)) == "Wald":
        result = _by_wald(small, large, nesting)
    elif method == "Rao-Scott":
        result = _by_rao_scott(small, large, nesting, _ratio(small, large, ""))
    else:
        result = _by_ratio(small, large, nesting)
    result.method = method
    for note in weights(large):
        raised(note)
    for model, role in ((small, "restricted"), (large, "full")):
        repeat_warnings(model, f"in the {role} model")
    return result
