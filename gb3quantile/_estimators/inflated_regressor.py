"""GB3 quantile regression with point masses on the bounds."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._likelihood.inflated import InflatedFamily
from .._typing import Array
from .regressor import BaseRateRegressor


@dataclass(eq=False, repr=False)
class InflatedGB3QuantileRegressor(BaseRateRegressor):
    """Quantile regression for a response that can equal its bounds.

    A multinomial logit gives the probability of each bound, and between the bounds y is GB3.
    So mu is the tau-quantile of y *given that it lies between the bounds*. `predict` and the
    other quantile methods give quantiles of the whole mixture, which may equal a bound.

    A bound that never occurs in the training data gets probability 0 and no coefficients.

    Parameters
    ----------
    tau : float, default=0.5
        The quantile of the mixture that `predict` gives, and of the GB3 part that mu stands for.
    zero_features, one_features : column assignment or "auto", default="auto"
        The columns for the log-odds of the lower and the upper bound, against lying between them.
        "auto" is mu's columns under an estimated ridge, with any of mu's curves that the bound
        clearly follows. None is a constant probability.
    boundary_penalty : float or "auto", default=0.0
        Ridge penalty on the standardised slopes of those two parts, on the scale of `l2_penalty`.
        For a part that is left at "auto", 0 means that it is estimated.
    bounds : (float, float), default=(0.0, 1.0)
        The least and the greatest y. A value that misses one by a few roundings is taken as on it.
    resolution : float, sequence of floats or None, default=None
        The step that y was rounded to, or the edges of its classes, as in `GB3QuantileRegressor`. A
        y on a bound still belongs to its mass, and the classes beside it reach to that bound.
    censoring : pair of floats, str or None, default=(None, None)
        The lower and upper limits of detection, as in `GB3QuantileRegressor`. A y on a bound is
        known to be there. One between a bound and its limit is censored.
    link : {"logit", "probit", "loglog", "cloglog", "cauchit"}, default="logit"
        The link of mu.
    alpha_link, beta_link : {"log", "softplus"}, default="log"
        The links of the shapes.
    mu_features : column assignment, default="all"
        The columns of mu, or a formula. `GB3QuantileRegressor` lists the forms.
    alpha_features, beta_features : column assignment, default=None
        The columns of the shapes, which set the spread and the skewness between the bounds.
    precision_features : column assignment or "auto", default="auto"
        Terms that add to both log shapes, so that more means less spread. "auto" is mu's columns
        under an estimated ridge, and None makes the fit model-based, as in `GB3QuantileRegressor`.
    mu_offset : str or int, default=None
        A column of X that is added to the predictor of mu.
    monotonic_cst : dict or array-like of shape (n_features,), default=None
        For each column, 1 if the quantiles must not fall as it rises, -1 if they must not rise, and
        0 if they are free, as in `GB3QuantileRegressor`. The odds of the bounds follow it too.
    l2_penalty, shape_penalty : float or "auto", default=0.0
        Ridge penalties on the standardised slopes of mu, and of the shapes and precision.
    method : {"auto", "ml", "reml", "pinball"}, default="auto"
        As in `GB3QuantileRegressor`. The pinball step uses the rows between the bounds.
    cov_type : {"auto", "observed", "expected", "robust", "cluster"} or None, default="auto"
        The covariance of the estimates. "auto" is a sandwich, unless the fit is model-based.
    weight_type : {"auto", "frequency", "sampling"}, default="auto"
        What `sample_weight` means. "auto" is "sampling" if some weight is not whole, or if
        `cov_type` is "robust" or "cluster".
    time : str, int or None, default="auto"
        The column of X that orders the rows in time, as in `GB3QuantileRegressor`.
    max_iter : int, default=500
        The most BFGS iterations from any one start.
    tol : float, default=1e-8
        The fit has converged when the log-likelihood can rise by no more than this.
    warm_start : bool, default=False
        Start a fit by maximum likelihood from the last one, if that had the same terms and links.
    unseen_levels : {"error", "average"}, default="error"
        Refuse a level of a factor that the fit did not see, or give it the factor's mean effect.
    missing : {"error", "drop"}, default="error"
        "drop" leaves out the rows that lack y or a used column, and predicts NaN for them.
    verbose : int, default=0
        If positive, print the stage, the round and the time as the work goes on.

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
    >>> model.predict_boundary_proba(X[:1]).round(2).tolist(), model.predict(X[:1]).tolist()
    ([[0.25, 0.0]], [0.0])
    """

    _family = InflatedFamily

    _: KW_ONLY
    zero_features: Any = "auto"
    one_features: Any = "auto"
    boundary_penalty: float | str = 0.0

    def predict_boundary_proba(self, X: Any, *, random_effects: str = "fitted") -> Array:
        """Predict the probability that y equals each bound.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that the model uses. Named ones are found by name.
        random_effects : {"fitted", "zero", "average"}, default="fitted"
            As in `predict_quantiles`.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            For the lower bound, and for the upper.
        """
        rows = self._rows(X, random_effects=random_effects)
        zeros = np.zeros((rows.data.n_rows, 1))
        return rows.each(lambda: rows.parameters.distribution.masses[1:].T + zeros, 2)
