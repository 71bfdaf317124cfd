"""The GB3 quantile regression estimator."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._distributions.bounded import from_log_odds
from .._likelihood.coarsened import coarsened
from .._likelihood.family import Family
from .._likelihood.gb3 import GB3Family
from .._tables.coarse_input import LIMITS, read_coarsening
from .._tables.table import Table
from .._terms.assignment import resolve_one
from .._typing import Array
from .base import BaseRegressor


class GB3Params(NamedTuple):
    """The parameters of each row's GB3 distribution, with `mu` on the scale of the bounds."""

    mu: Array
    alpha: Array
    beta: Array


@dataclass(eq=False, repr=False)
class BaseGB3Regressor(BaseRegressor):
    """What the families whose interior is GB3 share."""

    _: KW_ONLY
    alpha_link: str = "log"
    beta_link: str = "log"
    alpha_features: Any = None
    beta_features: Any = None
    precision_features: Any = "auto"

    def predict_params(self, X: Any) -> GB3Params:
        """Predict the parameters of each row's GB3 distribution.

        A mixture over groups is not GB3, so a group that the fit did not see gets a typical one's.

        Parameters
        ----------
        X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
            The columns that the model uses. Named ones are found by name.

        Returns
        -------
        named tuple of ndarrays of shape (n_samples,)
            `mu` on the scale of `bounds`, `alpha` and `beta`. A shape at infinity is about 1.4e12.
        """
        rows = replace(self._rows(X), integrates=False)

        def by_row() -> Array:
            interior: Any = rows.parameters.distribution.interior
            mu = from_log_odds(interior.m, rows.model.family.bounds)
            return np.transpose(np.broadcast_arrays(mu, *interior.shapes))

        return GB3Params(*rows.each(by_row, 3).T)


@dataclass(eq=False, repr=False)
class BaseRateRegressor(BaseGB3Regressor):
    """What the families whose y is the rate itself share: that it may be recorded coarsely."""

    _: KW_ONLY
    resolution: Any = None
    censoring: Any = (None, None)

    def _as_observed(self, family: Any, table: Table) -> tuple[Family, dict[str, int]]:
        given = self.resolution, self.censoring, family.bounds, bool(family.masses)
        if (coarsening := read_coarsening(*given)) is None:
            return family, {}
        named = (x for x in zip(LIMITS, coarsening.censoring, strict=True) if isinstance(x[1], str))
        return coarsened(family, coarsening), {k: resolve_one(x, table, k) for k, x in named}


class GB3QuantileRegressor(BaseRateRegressor):
    """Quantile regression for a response that lies strictly between two bounds.

    The response follows a GB3 distribution. Its tau-quantile mu and its shapes alpha and beta
    each have a link, an intercept and their own columns.

    The default fit does not take GB3 as exactly right. It lets the spread follow mu's columns, and
    then takes the *pinball step*, which moves mu towards a quantile regression as far as the data
    demand. A fit is instead *model-based*, and takes GB3 as right, if `method` is "ml" or "reml",
    if alpha or beta has columns, or if `precision_features` is None.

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
        boolean mask, a slice, or a callable such as ``make_column_selector(...)``. Any other
        string is a column's name or a formula, such as ``"s(age) + log(size) * urban + (1 | g)"``.
    alpha_features, beta_features : column assignment, default=None
        The columns of the shapes, which set the spread and the skewness.
    precision_features : column assignment or "auto", default="auto"
        Terms that add to both log alpha and log beta, so that more means less spread. They need the
        log links. "auto" is mu's columns under an estimated ridge, and no columns in a model-based
        fit. None makes the fit model-based.
    mu_offset : str or int, default=None
        A column of X that is added to the predictor of mu. "all" leaves it out.
    bounds : (float, float), default=(0.0, 1.0)
        The open interval of the response, such as (0, 100) for percentages.
    resolution : float, sequence of floats or None, default=None
        How coarsely y is recorded. A number says that it was rounded to its multiples. A sequence
        gives the edges of classes, each of which holds its upper edge, and y is any value in its
        class. A y on a bound then belongs to the end class.
    censoring : pair of floats, str or None, default=(None, None)
        The lower and upper limits of detection, each a number or the name of a column of X. A y at
        or beyond a limit is known only to lie beyond it. With this or `resolution`, predictions
        describe the underlying rate, and there is no pinball step.
    monotonic_cst : dict or array-like of shape (n_features,), default=None
        For each column, 1 if the quantiles must not fall as it rises, -1 if they must not rise, and
        0 if they are free. A dict has names or positions, and may leave columns out. A constrained
        column may enter as it stands, through a monotone function, or as a smooth. It stays out of
        ``gp(all)``, and out of a shape that is "auto" or "all". If you name it in a shape, only mu
        is constrained.
    l2_penalty, shape_penalty : float or "auto", default=0.0
        Ridge penalties on the slopes of mu, and of the shapes and precision. Half the penalty times
        the sum of squared standardised slopes is taken from the total log-likelihood, so 1 acts as
        a standard normal prior. "auto" estimates the penalty from the data.
    method : {"auto", "ml", "reml", "pinball"}, default="auto"
        "ml" is maximum likelihood, and "reml" corrects the spread for what mu has fitted. Both are
        model-based. "pinball" makes mu a smoothed quantile regression, with no shrinkage. "auto" is
        REML and then the pinball step, if y is exact and mu has no random effects. In a model-based
        fit it is REML if there is a smooth, a group or an "auto" penalty, and otherwise "ml".
    cov_type : {"auto", "observed", "expected", "robust", "cluster"} or None, default="auto"
        The covariance of the estimates. None skips it. "auto" is a sandwich: by cluster if `fit`
        gets `clusters`, or if the outermost grouping factor has at least 30 levels. In a
        model-based fit without clusters, a time or sampling weights it is "observed".
    weight_type : {"auto", "frequency", "sampling"}, default="auto"
        Whether a weight counts copies of its row, or tells its importance, so that the weights'
        scale means nothing. "auto" is "sampling" if some weight is not whole, or if `cov_type` is
        "robust" or "cluster".
    time : str, int or None, default="auto"
        The column of X that orders the rows in time, as dates or numbers. The errors and the
        smooths then allow for serial correlation, within each series of a panel. "auto" is the
        model's one column of dates, unless the fit is model-based or `cov_type` is "observed" or
        "expected". None takes the rows as independent.
    max_iter : int, default=500
        The most BFGS iterations from any one start.
    tol : float, default=1e-8
        The fit has converged when the log-likelihood can rise by no more than this.
    warm_start : bool, default=False
        Start from the last fit, if it had the same terms and links. Only maximum likelihood
        without estimated penalties uses it.
    unseen_levels : {"error", "average"}, default="error"
        What prediction does with a level of a factor that the fit did not see: refuse it, or give
        it the factor's mean effect over the training rows.
    missing : {"error", "drop"}, default="error"
        "drop" leaves out the rows that lack y or a used column, and predicts NaN for them.
    verbose : int, default=0
        If positive, print the stage, the round and the time as the work goes on.

    Attributes
    ----------
    intercept_, alpha_intercept_, beta_intercept_ : float
        The intercepts of mu and the shapes.
    mu_coef_, alpha_coef_, beta_coef_, precision_coef_ : ndarray
        Their other coefficients, in the order of their terms and in the units of X.
    coef_ : ndarray of shape (n_features,)
        The slope of mu's predictor in each column of X, as shap and scikit-learn read it. It exists
        only if mu has no groups, and its terms are the first columns of X, in order and as they
        stand. It is then `mu_coef_`, followed by 1 for an offset and 0 for any other column.
    params_ : ndarray of shape (n_params,)
        All coefficients: mu, alpha and beta, each with its intercept first, then precision. A
        smooth's basis coefficients are among them, and group effects are not.
    param_names_ : list of str
        Their names, as "part:term".
    covariance_, std_errors_ : ndarray or None
        NaN for a coefficient that is aliased, belongs to a shape at infinity, or depends on a
        single cluster. None if `cov_type` is None.
    log_likelihood_ : float
        Without the penalties, and given the estimated effects of any groups.
    marginal_log_likelihood_ : float
        The same with the random effects integrated out.
    aic_, bic_ : float
        From the marginal log-likelihood. They count the coefficients, or their `edf_` under an
        estimated penalty, and the variances and correlations of the random effects. They are
        from before any pinball step.
    method_ : {"ml", "reml", "pinball"}
        The method that was used. The default fit's is "reml".
    pinball_weight_ : float
        How far mu moved from the likelihood's estimate, at 0, to a quantile regression, at 1.
    autocorrelation_ : float
        The correlation of the quantile residuals at neighbouring times; 0 without a `time`.
    penalties_, edf_ : dict
        By "part:term": the penalty on each term that has one, and the effective degrees of freedom
        of every term.
    group_sd_, group_effects_ : dict
        By "part:g" for a random intercept, and by "part:x | g" for a slope: its standard
        deviation, and a dict from each level to (effect, standard error).
    group_corr_ : dict
        By "part:g": the correlation matrix of a group's effects, with the intercept first.
    converged_ : bool
        True at a verified maximum, or at the limit of a shape that runs to infinity, with any
        smoothing parameters settled.
    n_iter_ : int
        Iterations of the likelihood's search, from the start that gave the result.
    unbounded_shapes_ : tuple of str
        The shapes that ran to infinity. Empty at a finite maximum.
    feature_importances_ : ndarray of shape (n_features,)
        The standard deviation that each column of X gives mu's predictor; 0 if it is unused. Of
        a surface or a ``gp()``, it gets what changes when it is held at a typical value. RFE and
        SelectFromModel use it where there is no `coef_`.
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
    >>> model.mu_coef_.round(1)
    array([1.5, 0.3])
    """

    _family = GB3Family
