"""GB3 quantile regression with point masses on the bounds."""

from typing import Any

import numpy as np

from .._arguments import as_generator
from .._math.mixture import InflatedDistribution
from .._typing import Array
from .base import BaseGB3Regressor
from .model import Model
from .saving import public
from .state import BOUNDARY_PARTS


@public
class InflatedGB3QuantileRegressor(BaseGB3Regressor):
    """Quantile regression for a response that can equal its bounds.

    A multinomial logit gives the probability of each bound, and between the bounds y is GB3.
    So mu is the tau-quantile of y *given that it lies between the bounds*. `predict` and the
    other quantile methods give quantiles of the whole mixture, which may equal a bound.

    A bound that never occurs in the training data gets probability 0 and no coefficients.

    Parameters
    ----------
    tau : float, default=0.5
        The quantile of the mixture that `predict` gives, and of the GB3 part that mu stands for.
    zero_features, one_features : column assignment, default=None
        The columns for the log-odds of the lower and the upper bound, against lying between them.
    boundary_penalty : float, default=0.0
        Ridge penalty on the standardised slopes of those two parts, on the scale of `l2_penalty`.
    link, alpha_link, beta_link, mu_features, alpha_features, beta_features, mu_offset
        As in `GB3QuantileRegressor`, for the GB3 part.
    bounds, l2_penalty, shape_penalty, cov_type, max_iter, tol, warm_start
        As in `GB3QuantileRegressor`. Here y may equal a bound.

    Attributes
    ----------
    zero_intercept_, one_intercept_ : float
        The intercepts of the bounds; minus infinity for one that never occurred.
    zero_coef_, one_coef_ : ndarray
        Their slopes; empty for a bound that never occurred.
    params_ : ndarray of shape (n_params,)
        All coefficients: mu, alpha, beta, zero, one. The other attributes of
        `GB3QuantileRegressor` are here too, and cover the whole mixture.

    Examples
    --------
    >>> from gb3quantile import InflatedGB3QuantileRegressor
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(400, random_state=0)
    >>> y[:100] = 0
    >>> model = InflatedGB3QuantileRegressor(tau=0.2).fit(X, y)
    >>> model.predict_boundary_proba(X[:1]).round(3).tolist(), model.predict(X[:1]).tolist()
    ([[0.25, 0.0]], [0.0])
    """

    _inflated = True

    def __init__(
        self,
        tau: float = 0.5,
        *,
        zero_features: Any = None,
        one_features: Any = None,
        boundary_penalty: float = 0.0,
        link: str = "logit",
        alpha_link: str = "log",
        beta_link: str = "log",
        mu_features: Any = "all",
        alpha_features: Any = None,
        beta_features: Any = None,
        mu_offset: str | int | None = None,
        bounds: tuple[float, float] = (0.0, 1.0),
        l2_penalty: float = 0.0,
        shape_penalty: float = 0.0,
        cov_type: str | None = "observed",
        max_iter: int = 500,
        tol: float = 1e-8,
        warm_start: bool = False,
    ) -> None:
        self.tau = tau
        self.zero_features = zero_features
        self.one_features = one_features
        self.boundary_penalty = boundary_penalty
        self.link = link
        self.alpha_link = alpha_link
        self.beta_link = beta_link
        self.mu_features = mu_features
        self.alpha_features = alpha_features
        self.beta_features = beta_features
        self.mu_offset = mu_offset
        self.bounds = bounds
        self.l2_penalty = l2_penalty
        self.shape_penalty = shape_penalty
        self.cov_type = cov_type
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start

    def _publish(self, model: Model) -> None:
        for name in BOUNDARY_PARTS:
            setattr(self, f"{name}_intercept_", -np.inf)
            setattr(self, f"{name}_coef_", np.empty(0))
        super()._publish(model)

    def predict_boundary_proba(self, X: Any) -> Array:
        """Predict the probability that y equals each bound.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The same columns as at fit.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            For the lower bound, and for the upper.
        """
        return self._rows(X).distribution.masses[1:].T

    def predict_distribution(self, X: Any) -> InflatedDistribution:
        """Return the fitted mixture of each row.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The same columns as at fit.

        Returns
        -------
        frozen distribution
            With SciPy's `pdf`, `logpdf`, `cdf`, `sf`, `ppf`, `isf`, `rvs`, `mean`, `var`, `std`,
            `median`, `interval` and `support`.
        """
        fitted = self._rows(X).distribution
        return InflatedDistribution(self._freeze(fitted), fitted.bounds, fitted.masses)

    def residuals(self, X: Any, y: Any, random_state: Any = None) -> Array:
        """Return randomised quantile residuals, which are standard normal if the model is right.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The same columns as at fit.
        y : array-like of shape (n_samples,)
            The response.
        random_state : int, RandomState, Generator or None, default=None
            Spreads the values on a bound over that bound's probability. Other rows are not random.

        Returns
        -------
        ndarray of shape (n_samples,)
            Infinite only on a bound that never occurred at fit.
        """
        fitted, y = self._observed(X, y)
        uniform = as_generator(random_state).uniform(np.finfo(float).tiny, 1.0, len(y))
        return fitted.residuals(y, uniform)
