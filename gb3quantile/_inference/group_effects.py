"""The effects of the groups, as a report."""

from typing import Any

from .._arguments import probability
from .._checks.catalogue import repeat_warnings
from .._meta.nesting import fitted_model
from .._reports.report import Report
from .._results.random_effects import effects_report


def group_effects(estimator: Any, level: float = 0.95) -> Report:
    """Return each group's random intercept and slopes, with their intervals.

    They are the conditional modes, which lme4 calls `ranef`. Their standard errors allow for the
    errors of the coefficients.

    Parameters
    ----------
    estimator : fitted estimator
        A GB3 estimator with random effects, or a Pipeline, search or selector that holds one.
    level : float, default=0.95
        The level of the intervals.

    Returns
    -------
    Report
        It prints at most 20 levels of each term, in order of their effect. Its frame has them all,
        with the columns `part`, `term`, `level`, `estimate`, `std_error`, `lower` and `upper`.

    Examples
    --------
    >>> import numpy as np
    >>> from gb3quantile import GB3QuantileRegressor, group_effects
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> X[:, 2] = np.arange(305) % 10
    >>> model = GB3QuantileRegressor(mu_features="x0 + (x0 | x2)").fit(X, y)
    >>> group_effects(model).to_frame()["term"].value_counts().to_dict()
    {'(1 | x2)': 10, '(x0 | x2)': 10}
    """
    model, level = fitted_model(estimator), probability(level, "level")
    if not model.groups:
        raise ValueError("The model has no random effects. Add a term such as (1 | g).")
    repeat_warnings(model)
    return effects_report(model, level)
