"""Displays in scikit-learn's style. They need matplotlib, which the `plot` extra installs."""

from ._calibration import QuantileCalibrationDisplay
from ._coefficients import CoefficientPathDisplay
from ._curves import QuantileCurveDisplay
from ._funnel import FunnelDisplay
from ._influence import InfluenceDisplay
from ._residuals import QuantileResidualDisplay
from ._terms import TermDisplay

__all__ = [
    "CoefficientPathDisplay",
    "FunnelDisplay",
    "InfluenceDisplay",
    "QuantileCalibrationDisplay",
    "QuantileCurveDisplay",
    "QuantileResidualDisplay",
    "TermDisplay",
]
