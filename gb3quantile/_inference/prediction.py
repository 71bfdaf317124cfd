"""Distributions and quantiles from a Pipeline, search or stack, which forwards only `predict`."""

from typing import Any

from .._meta.nesting import unwrap
from .._typing import Array


def predict_distribution(
    estimator: Any,
    X: Any,
    *,
    uncertainty: bool = False,
    observed: bool = False,
    random_effects: str = "fitted",
) -> Any:
    """Return each row's distribution from the GB3 estimator inside another.

    Parameters
    ----------
    estimator : fitted estimator
        A GB3 estimator, or a Pipeline, search, selector or StackingRegressor that holds one.
    X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
        The columns, before any transformers.
    uncertainty, observed : bool, default=False
        As in `predict_quantiles`.
    random_effects : {"fitted", "zero", "average"}, default="fitted"
        For each row's own group, a typical group, or the mixture over all groups. A group that the
        fit did not see gets that mixture under "fitted" too.

    Returns
    -------
    frozen distribution
        As from `GB3QuantileRegressor.predict_distribution`.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from gb3quantile import GB3QuantileRegressor, predict_distribution
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> pipeline = make_pipeline(StandardScaler(), GB3QuantileRegressor()).fit(X, y)
    >>> predict_distribution(pipeline, X, uncertainty=True).sf(0.5).shape
    (305,)
    """
    model, seen = unwrap(estimator, X)
    return model.predict_distribution(
        seen, uncertainty=uncertainty, observed=observed, random_effects=random_effects
    )


def predict_quantiles(
    estimator: Any,
    X: Any,
    taus: Any,
    *,
    uncertainty: bool = False,
    observed: bool = False,
    random_effects: str = "fitted",
) -> Array:
    """Predict quantiles with the GB3 estimator inside another.

    Parameters
    ----------
    estimator : fitted estimator
        A GB3 estimator, or a Pipeline, search, selector or StackingRegressor that holds one.
    X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
        The columns, before any transformers.
    taus : array-like of shape (n_taus,)
        Levels in (0, 1), in any order.
    uncertainty : bool, default=False
        Average over the uncertainty of the estimates.
    observed : bool, default=False
        For the count model, describe the observed rate in place of the true one. X then needs the
        trials. With `resolution` or `censoring`, describe the value that is recorded.
    random_effects : {"fitted", "zero", "average"}, default="fitted"
        For each row's own group, a typical group, or the mixture over all groups. A group that the
        fit did not see gets that mixture under "fitted" too.

    Returns
    -------
    ndarray of shape (n_samples, n_taus)
        One column for each level.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from gb3quantile import GB3QuantileRegressor, predict_quantiles
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> pipeline = make_pipeline(StandardScaler(), GB3QuantileRegressor()).fit(X, y)
    >>> predict_quantiles(pipeline, X, [0.1, 0.5, 0.9]).shape
    (305, 3)
    """
    model, seen = unwrap(estimator, X)
    return model.predict_quantiles(
        seen, taus, uncertainty, observed=observed, random_effects=random_effects
    )


def predict_interval(
    estimator: Any,
    X: Any,
    coverage: float = 0.9,
    *,
    uncertainty: bool | None = None,
    observed: bool = False,
    random_effects: str = "fitted",
) -> Array:
    """Predict a central interval with the GB3 estimator inside another.

    It is for a new y or, in the count model without ``observed=True``, for a true rate.

    Parameters
    ----------
    estimator : fitted estimator
        A GB3 estimator, or a Pipeline, search, selector or StackingRegressor that holds one.
    X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
        The columns, before any transformers.
    coverage : float, default=0.9
        The probability that the interval contains that value.
    uncertainty : bool or None, default=None
        As in `predict_quantiles`. None is True whenever the fit has a covariance.
    observed : bool, default=False
        As in `predict_quantiles`.
    random_effects : {"fitted", "zero", "average"}, default="fitted"
        For each row's own group, a typical group, or the mixture over all groups. A group that the
        fit did not see gets that mixture under "fitted" too.

    Returns
    -------
    ndarray of shape (n_samples, 2)
        Lower and upper ends.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from gb3quantile import GB3QuantileRegressor, predict_interval
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> search = GridSearchCV(GB3QuantileRegressor(), {"link": ["logit", "probit"]}).fit(X, y)
    >>> predict_interval(search, X, 0.8).shape
    (305, 2)
    """
    model, seen = unwrap(estimator, X)
    return model.predict_interval(
        seen, coverage, uncertainty, observed=observed, random_effects=random_effects
    )
