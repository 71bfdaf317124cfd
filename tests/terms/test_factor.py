import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

from gb3quantile import (
    AliasedColumnWarning,
    GB3QuantileRegressor,
    InflatedGB3QuantileRegressor,
    UnseenLevelWarning,
)

from helpers import beta_frame, codes, note_of

X, Y = beta_frame()
X["g"] = list("abccd") * 60


@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize("how", ["weight 0", "on a bound"])
def test_a_level_that_a_part_has_not_seen_gets_the_average_level(how, level):
    seen = X["g"] != level
    with pytest.warns(UnseenLevelWarning, match=rf"'g': \['?{level}|'g': '{level}'.*{how}"):
        if how == "weight 0":
            model = GB3QuantileRegressor().fit(X, Y, seen)
        else:
            model = InflatedGB3QuantileRegressor(zero_features=None).fit(X, Y.where(seen, 0))
    expected = GB3QuantileRegressor().fit(X[seen], Y[seen])
    assert model.param_names_[:11] == expected.param_names_
    assert_allclose(model.params_[:11], expected.params_)
    effects = model.effects(X[seen])
    assert_allclose(effects.to_frame(), expected.effects(X[seen]).to_frame())
    assert "unseen-level" in codes(effects)
    each = [logit(model.predict_params(X[~seen].assign(g=g)).mu) for g in sorted({*X["g"][seen]})]
    average = np.average(each, axis=0, weights=X["g"][seen].value_counts().sort_index())
    assert_allclose(logit(model.predict_params(X[~seen]).mu), average)
    with pytest.raises(ValueError, match="unseen at fit"):
        model.predict(X.assign(g="new"))


def panel():
    rng, unit = np.random.default_rng(0), np.arange(20).repeat(12)
    X = pd.DataFrame({"unit": unit.astype(str), "year": np.resize(np.arange(2000, 2006), 240)})
    X = X.assign(ever=1 * (unit < 10), arm=np.where(unit < 10, "b", "a"))
    return X, expit(0.5 * X["ever"] * (X["year"] > 2002) + rng.normal(0, 0.2, 240))


@pytest.mark.parametrize("z", ["ever", "arm"])
def test_an_event_study_is_measured_from_the_stated_reference(z):
    X, y = panel()
    formula = f"C(unit) + C(year) + {z}:C(year, ref=2002)"
    summary = GB3QuantileRegressor(mu_features=formula, method="ml").fit(X, y).summary()
    dummies = " + ".join(f"I(ever * (year == {x}))" for x in (2000, 2001, 2003, 2004, 2005))
    by_hand = GB3QuantileRegressor(mu_features=f"C(unit) + C(year) + {dummies}", method="ml")
    table = summary.to_frame().loc["mu"].filter(like=":", axis=0).dropna(subset="std_error")
    assert_allclose(table["estimate"], by_hand.fit(X, y).mu_coef_[-5:], atol=1e-5)
    assert "aliased" not in codes(summary)
    references = note_of(summary, "reference-levels").figures["references"]
    assert [x["level"] for x in references if x["column"] == "year"] == ["2000", "2002"]


def test_an_empty_cell_of_the_reference_level_is_still_reported():
    X, y = panel()
    kept = (X["arm"] == "b") | (X["year"] != 2003)
    with pytest.warns(AliasedColumnWarning, match="empty cell"):
        GB3QuantileRegressor(mu_features="arm + arm:C(year)").fit(X[kept], y[kept])


def test_an_unseen_level_can_get_the_average_effect():
    weights = np.arange(300) % 4 + 1
    model = GB3QuantileRegressor(alpha_features=["g"], shape_penalty=1, unseen_levels="average")
    model.fit(X, Y, weights)
    row = X.iloc[[0] * 300].reset_index(drop=True)
    known, new = model.predict_params(row.assign(g=X["g"])), row[:1].assign(g="new")
    assert_allclose(logit(model.predict(new)), np.average(logit(known.mu), weights=weights))
    log_alpha = np.log(model.predict_params(new).alpha)
    assert_allclose(log_alpha, np.average(np.log(known.alpha), weights=weights))
    design = np.r_[1, new.iloc[0, :2], [np.average(X["g"] == k, weights=weights) for k in "bcd"]]
    error = np.sqrt(design @ model.covariance_[:6, :6] @ design)
    assert_allclose(np.diff(logit(model.predict_confidence_interval(new))), 3.92 * error, 1e-4)
    with pytest.raises(ValueError, match="unseen_levels='average'"):
        model.set_params(unseen_levels="error").fit(X, Y).predict(new)
