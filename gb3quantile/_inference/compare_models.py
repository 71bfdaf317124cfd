"""Several fitted models in one table."""

from collections.abc import Mapping
from typing import Any

from .._arguments import flag
from .._meta.nesting import fitted_model
from .._reports.report import Report
from .._results.side_by_side import compared


def compare_models(models: Mapping[str, Any], *, exponentiate: bool = False) -> Report:
    """Return the coefficients of several models side by side, with their measures of fit.

    Parameters
    ----------
    models : dict
        From a name to a fitted GB3 estimator, or a Pipeline, search or selector that holds one.
    exponentiate : bool, default=False
        Give odds ratios, as in `GB3QuantileRegressor.summary`.

    Returns
    -------
    Report
        Its frame has the columns (name, "estimate"), (name, "std_error") and (name, "p_value").
        It is indexed by (`part`, `term`), and ends with the part "fit": `rows`, `log-likelihood`,
        `AIC` and `BIC`. A note says when the models' likelihoods cannot be compared.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, compare_models
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> models = {f: GB3QuantileRegressor(mu_features=f).fit(X, y) for f in ("x0", "x0 + x1")}
    >>> compare_models(models).to_frame().loc["fit"].index.tolist()
    ['rows', 'log-likelihood', 'AIC', 'BIC']
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError('compare_models takes a dict of fitted models, as in {"linear": model}.')
    named = {name: fitted_model(estimator) for name, estimator in models.items()}
    return compared(named, flag(exponentiate, "exponentiate"))
