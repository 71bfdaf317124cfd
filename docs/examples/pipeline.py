"""Impute, add a spline, and assign the resulting columns to mu and alpha by name."""

from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.impute import SimpleImputer
from sklearn.model_selection import KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer
from statsmodels.datasets import star98

from gb3quantile import GB3QuantileRegressor, pinball_scorer

districts = star98.load_pandas().data
share = districts["NABOVE"] / (districts["NABOVE"] + districts["NBELOW"])

columns = ColumnTransformer(
    [
        ("curve", SplineTransformer(n_knots=3, include_bias=False), ["LOWINC"]),
        ("fill", SimpleImputer(), ["LOWINC", "PTRATIO"]),
    ],
    verbose_feature_names_out=False,
)
model = GB3QuantileRegressor(
    mu_features=make_column_selector("LOWINC_sp|PTRATIO"), alpha_features=["LOWINC"]
)
pipeline = make_pipeline(columns, model).set_output(transform="pandas")

folds = KFold(5, shuffle=True, random_state=0)
scores = cross_validate(pipeline, districts, share, cv=folds, scoring=pinball_scorer)
print(f"Held-out pinball loss: {-scores['test_score'].mean():.4f}\n")
print(pipeline.fit(districts, share)[-1].summary())
