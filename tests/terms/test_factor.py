import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logit

from gb3quantile import GB3QuantileRegressor, InflatedGB3QuantileRegressor, UnseenLevelWarning

from helpers import beta_frame, codes

X, Y = beta_frame()
X["g"] = list("abccd") * 60


@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize("how", ["weight 0", "on a bound"])
def test_a_level_that_a_part_has_not_seen_is_never_its_reference(how, level):
    seen = X["g"] != level
    with pytest.warns(UnseenLevelWarning, match=rf"'g': \['?{level}|'g': '{level}'.*{how}"):
        if how == "weight 0":
            model = GB3QuantileRegressor().fit(X, Y, seen)
        else:
            model = InflatedGB3QuantileRegressor().fit(X, Y.where(seen, 0))
    expected = GB3QuantileRegressor().fit(X[seen], Y[seen])
    assert model.param_names_[:11] == expected.param_names_
    assert_allclose(model.params_[:11], expected.params_)
    effects = model.effects(X[seen])
    assert_allclose(effects.to_frame(), expected.effects(X[seen]).to_frame())
    assert "unseen-level" in codes(effects)
    reference = X.assign(g=X["g"].where(seen, X["g"][seen].min()))
    assert_array_equal(model.predict(X), model.predict(reference))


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
