"""Quantile regression for rates and proportions, with the GB3 distribution."""

from . import datasets, plot
from ._distributions.libby_novick import gb3, gb3q
from ._estimators.binomial_regressor import BinomialGB3QuantileRegressor
from ._estimators.inflated_regressor import InflatedGB3QuantileRegressor
from ._estimators.regressor import GB3QuantileRegressor
from ._inference.bootstrap import bootstrap
from ._inference.compare_models import compare_models
from ._inference.equal_slopes import equal_slopes_test
from ._inference.group_effects import group_effects
from ._inference.influence import influence
from ._inference.likelihood_ratio import likelihood_ratio_test
from ._inference.marginal_effects import marginal_effects
from ._inference.marginal_predictions import marginal_predictions
from ._inference.outliers import outliers
from ._inference.pooling import pool
from ._inference.prediction import predict_distribution, predict_interval, predict_quantiles
from ._inference.wald_test import wald_test
from ._meta.grid import MultiQuantileGB3Regressor
from ._meta.scorers import crps_scorer, d2_pinball_scorer, pinball_scorer
from ._meta.selector import GB3CovariateSelector
from ._pickling import unpickle as unpickle  # saved estimators name it here
from ._reports.report import Report
from ._warnings import (
    AliasedColumnWarning,
    ColumnLabelWarning,
    ExtrapolationWarning,
    GB3Warning,
    InferenceWarning,
    LeakageWarning,
    OutlierWarning,
    OverfittedShapeWarning,
    PiledResponseWarning,
    RowOrderWarning,
    SeparationWarning,
    SimilarLevelsWarning,
    UnboundedShapeWarning,
    UnseenBoundWarning,
    UnseenLevelWarning,
    WeakSpreadWarning,
    WeightScaleWarning,
)

__version__ = "0.4.0.dev0"

__all__ = [
    "AliasedColumnWarning",
    "BinomialGB3QuantileRegressor",
    "ColumnLabelWarning",
    "ExtrapolationWarning",
    "GB3CovariateSelector",
    "GB3QuantileRegressor",
    "GB3Warning",
    "InferenceWarning",
    "InflatedGB3QuantileRegressor",
    "LeakageWarning",
    "MultiQuantileGB3Regressor",
    "OutlierWarning",
    "OverfittedShapeWarning",
    "PiledResponseWarning",
    "Report",
    "RowOrderWarning",
    "SeparationWarning",
    "SimilarLevelsWarning",
    "UnboundedShapeWarning",
    "UnseenBoundWarning",
    "UnseenLevelWarning",
    "WeakSpreadWarning",
    "WeightScaleWarning",
    "bootstrap",
    "compare_models",
    "crps_scorer",
    "d2_pinball_scorer",
    "datasets",
    "equal_slopes_test",
    "gb3",
    "gb3q",
    "group_effects",
    "influence",
    "likelihood_ratio_test",
    "marginal_effects",
    "marginal_predictions",
    "outliers",
    "pinball_scorer",
    "plot",
    "pool",
    "predict_distribution",
    "predict_interval",
    "predict_quantiles",
    "wald_test",
]
