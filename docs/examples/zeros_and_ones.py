"""Model a simulated loss given default, where many loans lose nothing or everything."""

import numpy as np
import pandas as pd
from scipy.special import expit

from gb3quantile import InflatedGB3QuantileRegressor, gb3q

rng = np.random.default_rng(0)
loans = pd.DataFrame(
    {"loan_to_value": rng.uniform(0.3, 1.3, 2000), "rank": rng.choice(["junior", "senior"], 2000)}
)
ltv, senior = loans["loan_to_value"], loans["rank"] == "senior"
odds = np.exp([1.5 - 3 * ltv, -1.5 - senior])  # of no loss and of total loss, against a partial one
none, total = odds / (1 + odds.sum(axis=0))
partial = gb3q.rvs(expit(-2 + 2 * ltv - 0.5 * senior), 2, 3, 0.5, random_state=rng)
u = rng.uniform(size=2000)
loss = np.where(u < none, 0, np.where(u > 1 - total, 1, partial))

model = InflatedGB3QuantileRegressor()
print(model.fit(loans, loss).summary())

new = pd.DataFrame({"loan_to_value": [0.35, 0.8, 1.2], "rank": ["senior", "senior", "junior"]})
report = new.copy()
report[["P(0)", "P(1)"]] = model.predict_boundary_proba(new)
report[["10%", "median", "90%"]] = model.predict_quantiles(new, [0.1, 0.5, 0.9])
print(report.round(3))
