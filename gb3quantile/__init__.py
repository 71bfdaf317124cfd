"""Quantile regression for rates and proportions, with the GB3 distribution."""

from . import datasets, plot
from ._estimators.inflated import InflatedGB3QuantileRegressor
from ._estimators.regressor import GB3QuantileRegressor
from ._math.distributions import gb3, gb3q
from ._tools.inference import likelihood_ratio_test, wald_test
from ._tools.multi import MultiQuantileGB3Regressor
from ._tools.resampling import bootstrap
from ._tools.scorers import d2_pinball_scorer, pinball_scorer
from ._tools.selection import GB3CovariateSelector
from ._warnings import AliasedColumnWarning, SeparationWarning, UnboundedShapeWarning

__version__ = "0.1.0"

__all__ = [
    "AliasedColumnWarning",
    "GB3CovariateSelector",
    "GB3QuantileRegressor",
    "InflatedGB3QuantileRegressor",
    "MultiQuantileGB3Regressor",
    "SeparationWarning",
    "UnboundedShapeWarning",
    "bootstrap",
    "d2_pinball_scorer",
    "datasets",
    "gb3",
    "gb3q",
    "likelihood_ratio_test",
    "pinball_scorer",
    "plot",
    "wald_test",
]
