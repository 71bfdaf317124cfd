"""What a user is told about a fit that went wrong."""

import pytest
from scipy.optimize import minimize

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor

from helpers import (
    TRUTH,
    beta_frame,
    codes,
    note_of,
    paper_frame,
    paper_model,
    raised,
    real,
    textbook_rows,
    warnings_of,
)

X, Y = beta_frame()


def gasoline(**params):
    table = real("gasoline_yield").astype({"batch": "category"})
    return GB3QuantileRegressor(**params), table, table["yield"]


CAPPED = {"mu_features": ["batch", "temp"], "alpha_features": ["temp"], "beta_features": ["temp"]}
OVERFITTED = dict.fromkeys(CAPPED, ["gravity", "pressure", "temp10", "temp"])


def test_a_shape_at_its_cap_on_some_rows_is_unbounded():
    model, table, y = gasoline(**CAPPED)
    assert raised(model, table, y) == {gb3.UnboundedShapeWarning}
    assert model.unbounded_shapes_ == ("alpha",)
    assert model.predict_params(table).alpha.max() > 1e12


@pytest.mark.parametrize(
    ("params", "category"),
    [(CAPPED, gb3.UnboundedShapeWarning), (OVERFITTED, gb3.OverfittedShapeWarning)],
)
def test_tests_effects_and_intervals_repeat_the_warning(params, category):
    model, table, y = gasoline(**params)
    assert category in raised(model, table, y)
    small = GB3QuantileRegressor(mu_features=["temp"], method="ml").fit(table, y)
    for call in (
        model.conf_int,
        lambda: model.effects(table),
        lambda: model.predict_interval(table),
        lambda: model.predict_confidence_interval(table),
        lambda: gb3.wald_test(model, ["mu:temp"]),
        lambda: gb3.likelihood_ratio_test(small, model),
    ):
        assert category in {warning.category for warning in warnings_of(call)}


def test_advice_fits_the_settings():
    def advice(**params):
        return str(warnings_of(GB3QuantileRegressor(max_iter=1, **params).fit, X, Y)[0].message)

    assert "shape_penalty" not in advice()
    assert "move the shapes' columns to precision_features" in advice(beta_features="all")
    assert 'set shape_penalty="auto", or use fewer' in advice(precision_features="all")
    assert "shape_penalty" not in advice(precision_features="all", shape_penalty="auto")
    assert "raise shape_penalty above 1," in advice(beta_features="all", shape_penalty=1)


def test_a_finite_maximum_that_is_nearly_as_high_is_mentioned():
    def message(seed):
        (warning,) = warnings_of(paper_model().fit, *paper_frame(60, seed))
        assert warning.category is gb3.UnboundedShapeWarning
        return str(warning.message)

    table, y = paper_frame(60, 18)
    finite = minimize(lambda b: -textbook_rows(b, table, y).sum(), TRUTH)
    with pytest.warns(gb3.UnboundedShapeWarning):
        lead = paper_model().fit(table, y).log_likelihood_ + finite.fun
    assert f"finite shapes is only {lead:.2g} lower" in message(18)
    assert "finite shapes" not in message(29)  # where every start runs to infinity


def test_a_smooth_beside_its_own_line_says_what_it_tests():
    beside, alone = (GB3QuantileRegressor(mu_features=f).fit(X, Y) for f in ("a + s(a)", "s(a)"))
    assert gb3.wald_test(beside, ["mu:s(a)"]).pvalue > 0.05 > gb3.wald_test(alone, ["mu:s(a)"])[2]
    assert note_of(beside.summary(), "curve-without-line").figures == {"terms": ["s(a)"]}
    assert "curve-without-line" not in codes(alone.summary())


def test_effects_at_several_taus_give_a_note_once_whatever_its_figures():
    model = GB3QuantileRegressor(link="cauchit", precision_features="a")
    grid = gb3.MultiQuantileGB3Regressor(model, [0.1, 0.9])
    said = warnings_of(grid.fit, X, Y.mask(Y.index == 0, 1e-30))
    assert sum(x.category is gb3.OutlierWarning for x in said) == 2
    assert len({each._model.notes[0].text for each in grid.estimators_}) == 2
    assert note_of(gb3.marginal_effects(grid, X, step=0.1), "outliers").figures["others"] == 1


def test_the_lead_over_a_finite_maximum_ignores_the_scale_of_survey_weights():
    model, data = paper_model(cov_type="robust"), paper_frame(60, 18)
    messages = {str(warnings_of(model.fit, *data, [k] * 60)[0].message) for k in (0.01, 1, 1000)}
    assert len(messages) == 1 and "finite shapes" in messages.pop()
