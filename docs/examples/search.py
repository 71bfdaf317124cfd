"""Choose the link and tau by held-out log-likelihood, on data whose truth is known."""

import warnings

import pandas as pd
from sklearn.model_selection import GridSearchCV

from gb3quantile import GB3QuantileRegressor, OutlierWarning
from gb3quantile.datasets import make_gb3_regression

X, y = make_gb3_regression(2000, tau=0.25, link="cloglog", random_state=0)
model = GB3QuantileRegressor(mu_features=[0, 1], alpha_features=[0, 1], beta_features=[2])
grid = {"link": ["logit", "probit", "cloglog"], "tau": [0.25, 0.9]}
with warnings.catch_warnings(action="ignore", category=OutlierWarning):  # wrong links fit badly
    search = GridSearchCV(model, grid, cv=3).fit(X, y)

results = pd.DataFrame(search.cv_results_)
print(results.pivot(index="param_link", columns="param_tau", values="mean_test_score").round(3))
print("Chosen:", search.best_params_)
