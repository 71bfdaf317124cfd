"""GB3 quantile regression for events out of trials."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from .._arguments import probability
from .._checks.catalogue import repeat_warnings
from .._likelihood.binomial import BinomialFamily
from .._results.empirical_bayes import shrunken
from .._tables.rowset import count_rows
from .._typing import Array
from .._warnings import InferenceWarning, warn
from .regressor import BaseGB3Regressor


class ShrunkenRates(NamedTuple):
    """What each row's own count says of its true rate."""

    rate: Array
    lower: Array
    upper: Array
    exceedance: Array


@dataclass(eq=False, repr=False)
class BinomialGB3QuantileRegressor(BaseGB3Regressor):
    """Quantile regression for a true rate that is seen only as events out of trials.

    The events are binomial given a row's true rate, and that rate is GB3. So mu is a quantile of
    the true rate, free of the sampling noise that makes small units look extreme. y is the
    observed rate, events over trials, and may be 0 or 1. Rows with 0 trials are ignored.

    The `predict` methods, the coefficients and the effects describe the true rate, and need no
    trials. `log_likelihood`, `score`, `residuals` and the scorers describe the observed rate, and
    so do `predict_quantiles` and `predict_interval` with ``observed=True``.

    Parameters
    ----------
    tau : float, default=0.5
        The quantile of the true rate that mu stands for, in (0, 1).
    trials : str or int
        The column of X that holds each row's trials. "all" leaves it out of every part.
    bounds : (float, float), default=(0.0, 1.0)
        The values of y for no events and for all. (0, 100) takes percentages.
    link : {"logit", "probit", "loglog", "cloglog", "cauchit"}, default="logit"
        The link of mu.
    alpha_link, beta_link : {"log", "softplus"}, default="log"
        The links of the shapes.
    mu_features : column assignment, default="all"
        The columns of mu, or a formula. `GB3QuantileRegressor` lists the forms.
    alpha_features, beta_features : column assignment, default=None
        The columns of the shapes, which set the spread and the skewness of the true rate.
    precision_features : column assignment or "auto", default="auto"
        Terms that add to both log shapes, so that more means less spread. "auto" is mu's columns
        under an estimated ridge, and None makes the fit model-based, as in `GB3QuantileRegressor`.
    mu_offset : str or int, default=None
        A column of X that is added to the predictor of mu.
    monotonic_cst : dict or array-like of shape (n_features,), default=None
        For each column, 1 if the quantiles must not fall as it rises, -1 if they must not rise, and
        0 if they are free, as in `GB3QuantileRegressor`.
    l2_penalty, shape_penalty : float or "auto", default=0.0
        Ridge penalties on the standardised slopes of mu, and of the shapes and precision.
    method : {"auto", "ml", "reml"}, default="auto"
        As in `GB3QuantileRegressor`, but there is no pinball step, since the true rate is not seen.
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
    unbounded_shapes_ : tuple of str
        Both shapes are here if the counts vary no more than binomial ones. The model is then
        logistic regression. The other attributes of `GB3QuantileRegressor` are here too.

    Examples
    --------
    >>> import numpy as np
    >>> from gb3quantile import BinomialGB3QuantileRegressor
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, rate = make_gb3_regression(2000, alpha_coef=[2], beta_coef=[2], random_state=0)
    >>> trials = np.arange(2000) % 50 + 1
    >>> events = np.random.default_rng(0).binomial(trials, rate)
    >>> table = np.column_stack([X[:, :2], trials])
    >>> BinomialGB3QuantileRegressor(trials=2).fit(table, events / trials).mu_coef_.round(1)
    array([1.5, 0.3])
    """

    _: KW_ONLY
    trials: str | int

    _family = BinomialFamily

    def predict_observed_quantiles(
        self, X: Any, taus: Any, *, random_effects: str = "fitted"
    ) -> Array:
        """Predict quantiles of the observed rate, with the sampling noise of each row's trials.

        This is ``predict_quantiles(X, taus, observed=True)``.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that the model uses, and the trials.
        taus : array-like of shape (n_taus,)
            Levels in (0, 1), in any order.
        random_effects : {"fitted", "zero", "average"}, default="fitted"
            As in `predict_quantiles`, but "fitted" integrates over a new group's effects.

        Returns
        -------
        ndarray of shape (n_samples, n_taus)
            The least rate, of those that the trials can give, whose distribution function reaches
            each level. NaN for a row with no trials.
        """
        return self.predict_quantiles(X, taus, observed=True, random_effects=random_effects)

    def shrunken_rates(self, X: Any, y: Any, level: float = 0.95) -> ShrunkenRates:
        """Estimate each row's true rate from its own count and from the model.

        A row with few trials is drawn towards what the model predicts, and one with many keeps
        its observed rate. The intervals allow for the error of the estimates, that of the spread
        included, and for the unknown effects of a new group.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that the model uses, and the trials.
        y : array-like of shape (n_samples,)
            The observed rates.
        level : float, default=0.95
            The probability that each interval holds its true rate.

        Returns
        -------
        named tuple of ndarrays of shape (n_samples,)
            `rate` is the posterior median, and `lower` and `upper` are the ends of the central
            interval. `exceedance` is the probability that the true rate lies above the row's
            tau-quantile, which `predict` gives.
        """
        rows, level = self._rows(X, observed=True, y=y), probability(level, "level")
        repeat_warnings(rows.model)
        rates = ShrunkenRates(
            *rows.each(lambda: np.transpose(shrunken(rows, rows.response(y), level)), 4).T
        )
        collapsed = rows.data.rows.select(rates.lower == rates.upper)
        if collapsed.any() and not rows.model.has_no_spread:
            warn(
                f"The interval has no width in {count_rows(int(collapsed.sum()))}, whose predicted "
                f"rate is on a bound. {rows.data.rows.first(collapsed)} Check that X is in the "
                "units of the fit; the last step of a Pipeline needs pipeline[:-1].transform(X).",
                InferenceWarning,
            )
        return rates
