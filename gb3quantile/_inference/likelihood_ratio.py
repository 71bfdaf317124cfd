"""The likelihood-ratio test."""

from typing import Any

import numpy as np

from .._likelihood.inflated import BOUNDARY_PARTS
from .._meta.nesting import fitted_model
from .._model.model import Model
from .._results.groups import poor_approximations
from .._results.notes import fit_notes, repeat_warnings
from .._results.wald import HypothesisTest, boundary_test, chi_square, warn_of_few_rows
from .._warnings import InferenceWarning, WeightScaleWarning, warn
from .nestedness import check_nested, different_data

_TIE = 0.5


def _require_comparable(restricted: Model, full: Model) -> None:
    for role, model in (("restricted", restricted), ("full", full)):
        if model.method == "reml":
            raise ValueError(
                f"The {role} model was fitted by REML, whose estimates do not maximise the "
                "likelihood, and whose own criterion is not comparable between models of mu. Use "
                "wald_test, or fit both with method='ml' and without smooths or penalties."
            )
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
        if model.is_penalised:
            raise ValueError(
                f"The {role} model has a penalty or a smooth, so its likelihood is not a maximum. "
                "Use wald_test for a term, or compare AIC."
            )
        if not model.is_marginal:
            raise ValueError(
                f"The {role} model has groups, and was saved by a release that did not integrate "
                "them out. Fit it again."
            )
        if model.outcome.failure is not None:
            raise ValueError(f"The {role} model did not converge, so the test would be wrong.")


def likelihood_ratio_test(restricted: Any, full: Any) -> HypothesisTest:
    """Test a model against a larger one that holds all of its terms.

    Parameters
    ----------
    restricted, full : fitted estimators
        Converged, unpenalised fits by maximum likelihood, with the same tau, links, rows and
        weights. With groups they need ``method="ml"``, and the marginal likelihoods are compared.

    Returns
    -------
    named tuple
        `statistic`, `df` and `pvalue`. Its attribute `distribution` is "chi-square". If the full
        model adds a random effect, whose variance is then on its boundary, it is "chi-square
        mixture". That is exact in large samples for one added effect, and conservative for more.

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
    >>> likelihood_ratio_test(small, GB3QuantileRegressor().fit(X, y)).df
    2
    """
    small, large = fitted_model(restricted), fitted_model(full)
    _require_comparable(small, large)
    unchecked = check_nested(small, large)
    df = round(large.n_parameters - small.n_parameters)
    if df < 1:
        raise ValueError("The models are not strictly nested: the full one adds no coefficient.")
    gain = large.log_likelihood - small.log_likelihood
    # The full model can set an added variance to 0, so a maximum just below that is a tie.
    tolerance = _TIE if large.n_effects > small.n_effects else 1e-4 if large.groups else 1e-6
    if gain < -tolerance - 1e-9 * large.sample.total_weight:
        way_out = unchecked or "Give it fewer columns in its shapes, or fewer random effects."
        raise ValueError(
            f"The full model's log-likelihood is {-gain:.3g} below the restricted one's, so if it "
            f"holds that model it is at a lower local maximum. {way_out}"
        )
    if unchecked:
        warn(unchecked, InferenceWarning)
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
    result = (boundary_test if large.n_effects > small.n_effects else chi_square)(
        2 * max(gain, 0.0), df
    )
    added = [k for k, key in enumerate(large.index) if key not in small.index]
    between = large.dfs[added].min(initial=np.inf) if large.groups else np.inf
    if np.isfinite(between) or any(large.index[k][0] not in BOUNDARY_PARTS for k in added):
        warn_of_few_rows(large, result, False, between)
    kinds = [{group.approximation for _, group in model.groups} for model in (small, large)]
    if {*kinds[0], *kinds[1]} != {"quadrature"}:
        for note in dict.fromkeys([*poor_approximations(small), *poor_approximations(large)]):
            warn(f"{note} The p-value is only a rough guide.", InferenceWarning)
    return result
