"""Fit five quantiles in parallel, and lay their coefficients side by side."""

from statsmodels.datasets import star98

from gb3quantile import GB3QuantileRegressor, MultiQuantileGB3Regressor

districts = star98.load_pandas().data
share = districts["NABOVE"] / (districts["NABOVE"] + districts["NBELOW"])

model = GB3QuantileRegressor(mu_features=["LOWINC", "PTRATIO"])
grid = MultiQuantileGB3Regressor(model, n_jobs=2, verbose=1).fit(districts, share)
print(grid.summary())
print(grid.predict(districts[:3]).round(3))
print(f"Mean pinball loss: {-grid.score(districts, share):.4f}")
