"""Quantile regression for rates and proportions, with the GB3 distribution."""

from . import datasets
from ._estimators.inflated import InflatedGB3QuantileRegressor
from ._estimators.regressor import GB3QuantileRegressor
from ._math.distributions import gb3, gb3q
from ._warnings import AliasedColumnWarning, SeparationWarning, UnboundedShapeWarning

__version__ = "0.1.0"

__all__ = [
    "AliasedColumnWarning",
    "GB3QuantileRegressor",
    "InflatedGB3QuantileRegressor",
    "SeparationWarning",
    "UnboundedShapeWarning",
    "datasets",
    "gb3",
    "gb3q",
]
