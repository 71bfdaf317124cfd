"""Save fitted estimators and their results, as the fixture of the current format."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import gb3quantile as gb3
from gb3quantile._model.saving import FORMAT_VERSION

FOLDER = Path(__file__).parent / "saved"


def results(model, X, y):
    """Return what a user could ask of a fitted model, as arrays."""
    found = {"predict": model.predict(X), "score": model.score(X, y)}
    found["summary"] = model.summary().to_frame().to_numpy()
    if hasattr(model, "effects"):
        found["effects"] = (
            model.effects(X, 1, sample_weight=1, random_effects="fitted").to_frame().to_numpy()
        )
        found["quantiles"] = model.predict_quantiles(X, [0.05, 0.6])
        found["averaged"] = model.predict_interval(X, uncertainty=True)
        found["interval"] = model.predict_confidence_interval(X)
        if "mu:a | site" in getattr(model, "group_sd_", ()):
            found["population"] = model.predict_confidence_interval(X, random_effects="average")
    return found


def training_rows():
    numbers, y = gb3.datasets.make_gb3_regression(400, random_state=0)
    X = pd.DataFrame(numbers, columns=["a", "b", "c"])
    return X.assign(g=["u", "v", "w", "u"] * 100, flag=X["c"] > 0.5, known=0.1 * X["b"] ** 2), y


def surfaces():
    """Return the cases for records that were added within format 8."""
    X, y = training_rows()
    X["date"] = (pd.Timestamp("2020-01-01") + pd.to_timedelta(300 * X["c"], "D")).astype(str)
    y = y ** np.exp(X["a"] * (X["g"] == "u") / 2 + np.sin(9 * X["c"]) / 4).to_numpy()
    formulas = ["s(a) + g + gp(a, b, g, k=12)", "s(a, b, k=12) + s(date, period=200) + s(c):a"]
    return X, {x: (gb3.GB3QuantileRegressor(mu_features=x), y) for x in formulas}


def whole_format():
    X, y = training_rows()
    bounded = np.where(np.arange(400) % 7 == 0, 0, np.where(np.arange(400) % 11 == 0, 1, y))
    odds = np.exp(X["a"].to_numpy()) * np.random.default_rng(0).weibull(3, 400)
    plain = gb3.GB3QuantileRegressor(
        0.25,
        link="probit",
        alpha_link="softplus",
        alpha_features=["b"],
        mu_offset="known",
        bounds=(0, 100),
    )
    small = gb3.GB3QuantileRegressor(mu_features=["a", "b", "g"], method="ml")
    X["site"] = np.arange(400) % 23
    X["taken"] = X["a"] * X["b"] > np.random.default_rng(1).logistic(size=400) / 3
    X["n"] = np.arange(400) % 37 + 5
    X["limit"] = np.where(np.arange(400) % 2, 0.05, 0.1)
    rate = np.random.default_rng(0).binomial(X["n"], y) / X["n"].to_numpy()
    additive = {
        "mu_features": "s(a, by=flag) + s(b) + (1 | g/site)",
        "precision_features": "b + c",
        "zero_features": "(1 | site)",
        "shape_penalty": "auto",
    }
    cases = {
        "plain": (plain, 100 * y),
        "limit": (gb3.GB3QuantileRegressor(method="ml", cov_type="robust"), odds / (1 + odds)),
        "inflated": (gb3.InflatedGB3QuantileRegressor(zero_features=["g"]), bounded),
        "average": (gb3.GB3QuantileRegressor(unseen_levels="average"), y),
        "formula": (gb3.GB3QuantileRegressor(mu_features="poly(a, 2) * C(g, ref='v') + exp(b)"), y),
        "additive": (gb3.InflatedGB3QuantileRegressor(**additive), bounded),
        "counts": (
            gb3.BinomialGB3QuantileRegressor(trials="n", mu_features="a + (1 | site)"),
            rate,
        ),
        "slopes": (
            gb3.GB3QuantileRegressor(mu_features="a + (a | site) + (0 + b | g)", method="ml"),
            y,
        ),
        "pinball": (gb3.GB3QuantileRegressor(0.9, mu_features="a + s(c) + g", method="pinball"), y),
        "noted": (
            gb3.InflatedGB3QuantileRegressor(mu_features="a + b", zero_features=None),
            y * (X["a"] < 0.7),
        ),
        "adapted": (
            gb3.GB3QuantileRegressor(mu_features="taken + s(exp(3 * a)) + gp(a, b, c, taken)"),
            y ** np.exp(X["a"] * X["b"] / 4).to_numpy(),
        ),
        "serial": (
            gb3.GB3QuantileRegressor(mu_features="a + g", time="c", missing="drop"),
            y ** np.exp(np.sin(30 * X["c"]) / 2).to_numpy(),
        ),
        "classes": (
            gb3.GB3QuantileRegressor(mu_features="a + b", resolution=[0.05, 0.25, 0.5, 0.75]),
            y,
        ),
        "censored": (
            gb3.InflatedGB3QuantileRegressor(
                mu_features="a + b", resolution=0.01, censoring=("limit", 0.9)
            ),
            bounded.round(2),
        ),
        "monotone": (
            gb3.InflatedGB3QuantileRegressor(mu_features="s(a) + b", monotonic_cst={"b": -1}),
            bounded,
        ),
        "multi": (gb3.MultiQuantileGB3Regressor(small, [0.8, 0.2]), y),
        "selector": (gb3.GB3CovariateSelector(small), y),
    }
    return X, cases


def save(name, X, cases):
    new = {name: column[:12].tolist() for name, column in X.items()}
    saved = {"X": new, "scorers": [gb3.pinball_scorer, gb3.d2_pinball_scorer], "cases": {}}
    for case, (model, response) in cases.items():
        expected = results(model.fit(X, response), pd.DataFrame(new), response[:12])
        saved["cases"][case] = model, response[:12], expected
    with open(FOLDER / f"format_{name}.pkl", "xb") as file:  # never overwrite a fixture
        pickle.dump(saved, file, protocol=4)


if __name__ == "__main__":
    if not np.__version__.startswith("1."):
        raise SystemExit("Install .ci/oldest.txt: NumPy 1.26.0 cannot read NumPy 2's pickles.")
    for name, make in {FORMAT_VERSION: whole_format, "8_surfaces": surfaces}.items():
        if not (FOLDER / f"format_{name}.pkl").exists():
            save(name, *make())
