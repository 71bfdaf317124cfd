import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, compare_models

from helpers import codes, note_of, symmetric, text_of

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.normal(size=200), "z": RNG.normal(size=200), "k": np.arange(200) % 8})
X["g"] = RNG.choice(["a b", "ab", "c"], 200).astype(object)
X["g"], Y = X["g"].astype("category"), symmetric(RNG, 0.4 * X["x"])


def fit(formula="x", weights=None, **params):
    return GB3QuantileRegressor(mu_features=formula, **params).fit(X, Y, weights)


def test_the_scale_of_survey_weights_changes_no_measure_of_fit():
    weights = RNG.uniform(1, 3, 200)
    models = {k: fit(weights=k * weights, cov_type="robust", method="ml") for k in (1, 1000)}
    report, scaled = compare_models(models), weights / weights.mean()
    total = scaled @ models[1].log_likelihood(X, Y)
    expected = [200, total, 8 - 2 * total, 4 * np.log(200) - 2 * total]
    for k, model in models.items():
        assert_allclose(report.to_frame().loc["fit", (k, "estimate")], expected)
        assert_allclose([model.aic_, model.bic_], expected[2:])
    assert "not-comparable" not in codes(report)
    counted = compare_models(
        {
            "survey": models[1],
            "frequency": fit(weights=weights, method="ml", weight_type="frequency"),
        }
    )
    assert "not-comparable" in codes(counted)


def test_a_mass_is_not_compared_with_a_density():
    y = np.r_[0, 0, Y[2:]]
    mass = gb3.InflatedGB3QuantileRegressor(mu_features="x").fit(X, y)
    density = GB3QuantileRegressor(mu_features="x", bounds=(-0.2, 1)).fit(X, y)
    assert "not-comparable" in codes(compare_models({"mass": mass, "density": density}))
    wider = compare_models({"usual": fit(), "wider": fit(bounds=(-0.2, 1))})
    assert "not-comparable" not in codes(wider)


def test_a_term_has_one_row_however_it_is_spelt():
    formulas = "x * g + I(z^2) + s(z, k=5) + (1 | k:g)", "g * x + I(z ** 2) + s(z,k = 5) + (1|g:k)"
    frame = compare_models({k: fit(f) for k, f in enumerate(formulas)}).to_frame().loc["mu"]
    assert frame.index.tolist() == fit(formulas[0]).summary().to_frame().loc["mu"].index.tolist()
    assert_allclose(frame[0], frame[1], atol=1e-4)


def test_tables_and_plots_across_taus_name_the_slopes_that_cannot_vary():
    model = GB3QuantileRegressor(mu_features="x + z", precision_features="x", method="ml")
    grid = gb3.MultiQuantileGB3Regressor(model, [0.1, 0.9]).fit(X, Y)
    for report in (
        grid.summary(),
        gb3.marginal_effects(grid, X),
        gb3.marginal_effects(grid.estimators_[0], X, taus=[0.1, 0.9]),
        compare_models(dict(enumerate(grid.estimators_))),
    ):
        assert note_of(report, "equal-slopes-forced").columns == ("z",)
    assert "equal-slopes-forced" not in codes(gb3.marginal_effects(grid, X, ["x"]))
    assert "equal-slopes-forced" not in codes(gb3.marginal_effects(grid, X, taus=[0.1]))
    display = gb3.plot.CoefficientPathDisplay.from_estimator(grid)
    assert note_of(display, "equal-slopes-forced").text in text_of(display.figure_.get_supxlabel())


def test_survey_weights_that_differ_by_more_than_their_scale_are_not_compared():
    weights = np.where(Y > 0.5, 1.0, 5.0)
    for other in (None, 6 - weights):
        models = {k: fit(weights=x, cov_type="robust") for k, x in enumerate([other, weights])}
        assert note_of(compare_models(models), "not-comparable").figures == {"rows": True}
