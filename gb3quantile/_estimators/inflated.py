"""GB3 quantile regression with point masses on the bounds."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from .._likelihood.inflated import InflatedFamily
from .._typing import Array
from .base import BaseGB3Regressor


@dataclass(eq=False, repr=False)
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
    boundary_penalty : float or "auto", default=0.0
        Ridge penalty on the standardised slopes of those two parts, on the scale of `l2_penalty`.
    link, alpha_link, beta_link, mu_features, alpha_features, beta_features, precision_features
        As in `GB3QuantileRegressor`, for the GB3 part.
    mu_offset, l2_penalty, shape_penalty
        Likewise.
    bounds, method, cov_type, max_iter, tol, warm_start, unseen_levels
        As in `GB3QuantileRegressor`. Here y may equal a bound, or miss it by a few roundings.

    Attributes
    ----------
    zero_intercept_, one_intercept_ : float
        The intercepts of the bounds; minus infinity for one that never occurred.
    zero_coef_, one_coef_ : ndarray
        Their slopes; empty for a bound that never occurred.
    params_ : ndarray of shape (n_params,)
        All coefficients: mu, alpha, beta, precision, zero, one. The other attributes of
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

    _family = InflatedFamily

    _: KW_ONLY
    zero_features: Any = None
    one_features: Any = None
    boundary_penalty: float | str = 0.0

    def predict_boundary_proba(self, X: Any) -> Array:
        """Predict the probability that y equals each bound.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that the model uses. Named ones are found by name.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            For the lower bound, and for the upper.
        """
        return self._rows(X).distribution.masses[1:].T
