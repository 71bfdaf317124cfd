"""Draw the figures of the README and of plots.md. Pass a folder to write them elsewhere."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone
from statsmodels.datasets import star98

from gb3quantile import GB3QuantileRegressor, MultiQuantileGB3Regressor, plot

folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
X = star98.load_pandas().data
y = X["NABOVE"] / (X["NABOVE"] + X["NBELOW"])
shapes = {"alpha_features": ["LOWINC"], "beta_features": ["LOWINC"]}


def save(figure, name):
    figure.savefig(folder / f"{name}.png", dpi=110)


model = GB3QuantileRegressor(mu_features=["LOWINC"], **shapes).fit(X, y)
curves = plot.QuantileCurveDisplay.from_estimator(model, X, y, "LOWINC")
curves.ax_.set(xlabel="Low-income pupils (%)", ylabel="Share above the national median")
save(curves.figure_, "curves")

model = GB3QuantileRegressor(mu_features=["LOWINC", "PTRATIO"], **shapes).fit(X, y)
figure, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
panels = [{"kind": "qq"}, {"kind": "worm"}, {"kind": "fitted"}, {"feature": "PERASIAN"}]
for ax, options in zip(axes.flat, panels, strict=True):
    plot.QuantileResidualDisplay.from_estimator(model, X, y, ax=ax, random_state=0, **options)
save(figure, "residuals")

grid = MultiQuantileGB3Regressor(model, np.arange(1, 10) / 10).fit(X, y)
terms = [("mu", "intercept"), ("mu", "LOWINC"), ("mu", "PTRATIO")]
save(plot.CoefficientPathDisplay.from_estimator(grid, terms=terms).figure_, "coefficients")

half = clone(model).fit(X[::2], y[::2])
save(plot.QuantileCalibrationDisplay.from_estimator(half, X[1::2], y[1::2]).figure_, "calibration")
