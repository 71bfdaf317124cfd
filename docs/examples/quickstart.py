"""Model the share of pupils above the national median in 303 Californian school districts.

The data are from Jeff Gill's "Generalized Linear Models: A Unified Approach", as shipped with
statsmodels.
"""

import pandas as pd
from sklearn.model_selection import train_test_split
from statsmodels.datasets import star98

from gb3quantile import GB3QuantileRegressor

districts = star98.load_pandas().data
share = districts["NABOVE"] / (districts["NABOVE"] + districts["NBELOW"])
X_train, X_test, y_train, y_test = train_test_split(districts, share, test_size=0.3, random_state=0)

# Low-income pupils (%), pupils a teacher and teachers' years of service move the median.
model = GB3QuantileRegressor(mu_features=["LOWINC", "PTRATIO", "AVYRSEXP"])
model.fit(X_train, y_train)
print(model.summary())

taus = [0.1, 0.25, 0.5, 0.75, 0.9]
quantiles = pd.DataFrame(model.predict_quantiles(X_test, taus), X_test.index, taus)
print("\nPredicted quantiles for held-out districts")
print(quantiles.assign(observed=y_test).head().round(3))

print(f"\nCoverage: the share of {len(y_test)} held-out districts at or below each quantile")
for tau in taus:
    print(f"  tau = {tau:<4}  {(y_test <= quantiles[tau]).mean():.2f}")
