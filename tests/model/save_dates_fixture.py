"""Write saved/format_9_dates.pkl. Run it with release 0.3.0 and the oldest supported libraries."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from gb3quantile import GB3QuantileRegressor

FILE = Path(__file__).parent / "saved" / "format_9_dates.pkl"


def tables():
    t = pd.Series(pd.date_range("2021-01-01", periods=24, freq="367h").repeat(6))
    zoned = t.dt.tz_localize("America/New_York")
    columns = {"naive": t, "zoned": zoned, "text": zoned.astype(str), "dates": t.dt.date}
    columns |= {"quarters": t.dt.to_period("Q-MAR"), "months": t.dt.to_period("M")}
    columns |= {"category": zoned.astype("category"), "text of months": t.dt.strftime("%Y-%m")}
    return {name: pd.DataFrame({"t": column}) for name, column in columns.items()}


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    mu = rng.uniform(0.2, 0.8, 24).repeat(6) * np.linspace(0.5, 1, 144)
    y, cases = rng.beta(40 * mu, 40 * (1 - mu)), {}
    for k, (name, X) in enumerate(tables().items()):
        formulas = ["(1 | t)", "C(t)"] + ["s(t) + s(t, period=1)"] * (k < 3)
        for formula in formulas + ["t"] * (k > 5):
            model = GB3QuantileRegressor(mu_features=formula, cov_type=None).fit(X, y)
            cases[name, formula] = model, model.predict(X).tolist()
    FILE.write_bytes(pickle.dumps(cases, protocol=4))
