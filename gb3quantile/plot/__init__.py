"""Displays in scikit-learn's style. They need matplotlib, which the `plot` extra installs."""

from ._calibration import QuantileCalibrationDisplay
from ._coefficients import CoefficientPathDisplay
from ._curves import QuantileCurveDisplay
from ._funnel import FunnelDisplay
from ._residuals import QuantileResidualDisplay

__all__ = [
    "CoefficientPathDisplay",
    "FunnelDisplay",
    "QuantileCalibrationDisplay",
    "QuantileCurveDisplay",
    "QuantileResidualDisplay",
]
