import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor

from helpers import symmetric, warns_of

LEVELS = list("abcde")


def table(n=400):
    rng = np.random.default_rng(0)
    g, h = rng.choice(5, n, p=[0.4, 0.3, 0.2, 0.09, 0.01]), rng.integers(3, size=n)
    X = pd.DataFrame({"g": np.array(LEVELS)[g], "h": np.array(LEVELS)[h]})
    X["x"] = 5 + rng.normal(size=n)
    y = symmetric(rng, 0.2 * g - 0.1 * h + 0.1 * (g - 1) * (X["x"].to_numpy() - 5), 4 + 3 * g)
    return X, y


def in_order(X, order):
    levels = {name: [x for x in order if x in set(X[name])] for name in "gh"}
    return X.assign(**{name: pd.Categorical(X[name], levels[name]) for name in "gh"})


@pytest.mark.parametrize(
    "arguments",
    [
        {"mu_features": "g + x", "l2_penalty": 50.0},
        {"mu_features": "g + x", "l2_penalty": "auto"},
        {"mu_features": "g * x + h", "l2_penalty": 50.0},
        {"mu_features": "h * I(x > 5) * x", "l2_penalty": "auto"},
        {"mu_features": "x + s(x, by=h)", "l2_penalty": 50.0},
        {"mu_features": "x", "precision_features": "g + h", "shape_penalty": 20.0},
        {"mu_features": "x", "alpha_features": "g * x", "shape_penalty": 20.0},
        {"mu_features": "h * x"},  # whose automatic precision has the interaction
    ],
    ids=str,
)
def test_predictions_do_not_depend_on_the_order_of_levels(arguments):
    X, y = table()
    first, second = (
        GB3QuantileRegressor(**arguments).fit(in_order(X, order), y) for order in ("abcde", "ecbda")
    )
    assert_allclose(*(x.predict_quantiles(X, [0.1, 0.5]) for x in (first, second)), atol=1e-4)
    assert first.aic_ == pytest.approx(second.aic_, abs=0.01)


def test_nor_do_those_of_a_bound():
    X, y = table()
    y = y * (np.random.default_rng(1).uniform(size=len(y)) > np.where(X["g"] == "b", 0.4, 0.1))
    model = gb3.InflatedGB3QuantileRegressor(zero_features="g", boundary_penalty=10.0)
    each = [model.fit(in_order(X, x), y).predict_boundary_proba(X) for x in ("abcde", "ecbda")]
    assert_allclose(*each, atol=1e-6)


def test_a_factor_pays_for_the_variance_of_its_effects():
    X, y = table()
    model = GB3QuantileRegressor(mu_features="g", l2_penalty=300.0, method="ml").fit(X, y)
    fitted, step = logit(model.predict(X)), 1e-5
    _, alpha, beta = (x[0] for x in model.predict_params(X))

    def penalised(eta):
        lam = np.exp(-eta) / (1 / gb3.gb3(alpha, beta, 1).median() - 1)
        return gb3.gb3(alpha, beta, lam).logpdf(y).sum() - 300 * eta.var() / 2

    for level in LEVELS:
        move = step * (X["g"] == level).to_numpy()
        assert abs(penalised(fitted + move) - penalised(fitted - move)) / step < 0.01


@pytest.mark.parametrize("penalty", [5.0, "auto"])
def test_every_dummy_of_a_one_hot_encoder_is_kept(penalty):
    (X, y), found = table(), []
    new = pd.DataFrame({"g": [*LEVELS, "new"], "h": "a", "x": 5.0})
    for order in ("abcde", "ecbda"):
        encoder = OneHotEncoder(categories=[list(order)], handle_unknown="ignore")
        columns = make_column_transformer((encoder, ["g"]), ("passthrough", ["x"]))
        pipeline = make_pipeline(columns, GB3QuantileRegressor(l2_penalty=penalty)).fit(X, y)
        found.append(logit(pipeline.predict(new)))
        assert 3 < sum(v for k, v in pipeline[-1].edf_.items() if k.startswith("mu")) < 6
    assert_allclose(*found, atol=1e-4)
    shares = X["g"].value_counts(normalize=True)[LEVELS]
    assert found[0][-1] == pytest.approx(np.average(found[0][:-1], weights=shares * (1 - shares)))


def test_without_a_ridge_a_row_with_no_dummy_gets_the_mean_level_and_a_warning():
    X, y = table()
    for order in ("abcde", "ecbda"):
        encoder = OneHotEncoder(categories=[list(order)], handle_unknown="ignore")
        with pytest.warns(gb3.AliasedColumnWarning):
            pipeline = make_pipeline(encoder, GB3QuantileRegressor()).fit(X[["g"]], y)
        seen = logit(pipeline.predict(pd.DataFrame({"g": LEVELS})))
        with warns_of("row-not-estimable"):
            assert logit(pipeline.predict(pd.DataFrame({"g": ["new"]}))) == pytest.approx(
                seen.mean()
            )


def test_a_small_cell_keeps_an_interaction_out_of_the_precision_under_any_reference():
    X, y = table()
    kept = ~((X["g"] == "a") & (X["h"] == "a")) & (X["g"] < "d") | (X.index < 20) & (X["g"] < "d")
    each = [
        GB3QuantileRegressor(mu_features="g * h").fit(in_order(X[kept], order), y[kept])
        for order in ("abc", "cba")
    ]
    assert_allclose(*(x.predict_quantiles(X[kept], [0.1, 0.5]) for x in each), atol=1e-4)
