"""The GB3 quantile regression estimator."""

from typing import Any

from .._typing import Array
from .base import BaseGB3Regressor
from .saving import public


@public
class GB3QuantileRegressor(BaseGB3Regressor):
    """Quantile regression for a response that lies strictly between two bounds.

    The response follows a GB3 distribution. Its tau-quantile mu and its shapes alpha and beta
    each have a link, an intercept and their own columns.

    Parameters
    ----------
    tau : float, default=0.5
        The quantile that mu stands for, in (0, 1).
    link : {"logit", "probit", "loglog", "cloglog", "cauchit"}, default="logit"
        The link of mu.
    alpha_link, beta_link : {"log", "softplus"}, default="log"
        The links of the shapes.
    mu_features : column assignment, default="all"
        "all", None or an empty list for the intercept alone, a list of names or positions, a
        boolean mask, a slice, or a callable such as ``make_column_selector(...)``.
    alpha_features, beta_features : column assignment, default=None
        The columns of the shapes, which set the spread and the skewness.
    mu_offset : str or int, default=None
        A column of X that is added to the predictor of mu. "all" leaves it out.
    bounds : (float, float), default=(0.0, 1.0)
        The open interval of the response, such as (0, 100) for percentages.
    l2_penalty, shape_penalty : float, default=0.0
        Ridge penalties on the slopes of mu, and of the two shapes. Half the penalty times the
        sum of squared standardised slopes is taken from the total log-likelihood, so 1 acts as
        a standard normal prior.
    cov_type : {"observed", "expected", "robust", "cluster"} or None, default="observed"
        The covariance of the estimates. None skips it.
    max_iter : int, default=500
        The most BFGS iterations from any one start.
    tol : float, default=1e-8
        The fit has converged when the log-likelihood can rise by no more than this.
    warm_start : bool, default=False
        Start from the last fit, if it had the same terms and links.

    Attributes
    ----------
    intercept_, alpha_intercept_, beta_intercept_ : float
        The intercepts of mu and the shapes.
    coef_, alpha_coef_, beta_coef_ : ndarray
        Their slopes, one for each term, in the units of X.
    params_ : ndarray of shape (n_params,)
        All coefficients: mu, alpha, beta, each with its intercept first.
    param_names_ : list of str
        Their names, as "part:term".
    covariance_, std_errors_ : ndarray or None
        NaN for a coefficient that is aliased or belongs to a shape at infinity. None if
        `cov_type` is None.
    log_likelihood_, aic_, bic_ : float
        Without the penalties.
    converged_ : bool
        True at a verified maximum, or at the limit of a shape that runs to infinity.
    n_iter_ : int
        BFGS iterations from the start that gave the result.
    unbounded_shapes_ : tuple of str
        The shapes that ran to infinity. Empty at a finite maximum.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X had names.

    See Also
    --------
    InflatedGB3QuantileRegressor : For a response that can equal a bound.
    MultiQuantileGB3Regressor : One fit for each of several taus.

    References
    ----------
    Bourguignon, Gallardo and Saulo, "A parametric quantile beta regression for modeling case
    fatality rates of COVID-19", arXiv:2110.04428.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(5000, tau=0.25, random_state=0)
    >>> model = GB3QuantileRegressor(
    ...     0.25, mu_features=[0, 1], alpha_features=[0, 1], beta_features=[2]
    ... ).fit(X, y)
    >>> model.coef_.round(1)
    array([1.5, 0.3])
    """

    def __init__(
        self,
        tau: float = 0.5,
        *,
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

    def predict_distribution(self, X: Any) -> Any:
        """Return the fitted distribution of each row.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The same columns as at fit.

        Returns
        -------
        frozen SciPy distribution
            `gb3q` with one set of parameters a row, on the scale of `bounds`.
        """
        return self._freeze(self._rows(X).distribution)

    def residuals(self, X: Any, y: Any) -> Array:
        """Return quantile residuals, which are standard normal if the model is right.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The same columns as at fit.
        y : array-like of shape (n_samples,)
            The response.

        Returns
        -------
        ndarray of shape (n_samples,)
            Finite even for a far outlier.
        """
        fitted, y = self._observed(X, y)
        return fitted.residuals(y)
