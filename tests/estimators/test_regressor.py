import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, logit
from sklearn.exceptions import NotFittedError

from gb3quantile import AliasedColumnWarning, GB3QuantileRegressor

from helpers import jacobian, mild, paper_model, textbook_rows


def test_attributes_describe_the_fit(frame):
    X, y = frame
    model = paper_model(mu_features=["t2", "t1"]).fit(X, y)
    assert model.param_names_[:5] == [
        "mu:intercept",
        "mu:t2",
        "mu:t1",
        "alpha:intercept",
        "alpha:t1",
    ]
    parts = [model.intercept_, model.mu_coef_, model.alpha_intercept_, model.alpha_coef_]
    assert_array_equal(model.params_, np.hstack([*parts, model.beta_intercept_, model.beta_coef_]))
    assert_allclose(model.predict(X), expit(model.intercept_ + X[["t2", "t1"]] @ model.mu_coef_))
    assert_allclose(model.aic_, 16 - 2 * model.log_likelihood_)
    assert_allclose(model.bic_, 8 * np.log(600) - 2 * model.log_likelihood_)
    assert_allclose(model.score(X, y) * 600, model.log_likelihood_)
    assert list(model.feature_names_in_) == ["t1", "t2", "t3"]


def test_prediction_methods_describe_one_distribution(frame):
    X, y = frame
    model = paper_model(0.25).fit(X, y)
    mu, a, b = model.predict_params(X)
    shift = logit(mu) - logit(stats.beta.ppf(0.25, a, b))
    taus = np.array([0.9, 0.25, 0.1])
    expected = expit(shift + logit(stats.beta.ppf(taus[:, None], a, b))).T
    assert_allclose(model.predict_quantiles(X, taus), expected, rtol=1e-9)
    assert_allclose(model.predict_interval(X, 0.8, False), expected[:, [2, 0]], rtol=1e-9)
    assert_allclose(model.predict_distribution(X).ppf(0.9), expected[:, 0], rtol=1e-9)
    assert_allclose(model.log_likelihood(X, y), textbook_rows(model.params_, X, y, 0.25), atol=1e-8)
    levels = stats.beta.cdf(expit(logit(y) - shift), a, b)
    assert_allclose(model.residuals(X, y), stats.norm.ppf(levels), atol=1e-8)


@pytest.mark.parametrize("shift", [0, 1e6])
def test_confidence_interval_is_walds_on_the_link_scale(frame, shift):
    X, y = frame
    model, design = paper_model().fit(X, y), np.column_stack([np.ones(600), X[["t1", "t2"]]])
    error = np.sqrt(np.einsum("ij,jk,ik->i", design, model.covariance_[:3, :3], design))
    expected = expit(logit(model.predict(X))[:, None] + np.outer(error, stats.norm.interval(0.9)))
    ours = paper_model().fit(X + shift, y).predict_confidence_interval(X + shift, 0.9)
    assert_allclose(ours, expected, rtol=1e-6)


@pytest.mark.parametrize("shape_link", ["log", "softplus"])
@pytest.mark.parametrize("link", ["logit", "probit", "loglog", "cloglog", "cauchit"])
@pytest.mark.filterwarnings("ignore::gb3quantile.ExtrapolationWarning")
def test_predictions_far_from_the_data_stay_inside_the_bounds(link, shape_link):
    X, y = mild(300, link=link)
    links = {"link": link, "alpha_link": shape_link, "beta_link": shape_link}
    model = paper_model(bounds=(-5, 20), **links).fit(X, 25 * y - 5)
    corners = np.array(np.meshgrid(*[[-1, 0, 1]] * 3)).reshape(3, -1).T
    far = np.vstack([100 * corners, 1e8 * corners])
    quantiles = model.predict_quantiles(far, [1e-6, 0.1, 0.5, 0.5 + 1e-15, 0.999])
    for values in (model.predict(far), quantiles, model.predict_confidence_interval(far)):
        assert np.all((values > -5) & (values < 20))
    assert (np.diff(quantiles, axis=1) >= 0).all()
    assert np.isfinite(model.predict_params(far)).all()
    assert np.isfinite(model.predict_distribution(far).ppf(0.3)).all()
    assert np.isfinite(model.log_likelihood(far, np.ones(54))).all()
    assert np.isfinite(model.residuals(far, np.ones(54))).all()


def test_residuals_of_far_outliers_are_finite_and_ordered(frame):
    X, y = frame
    outliers = [1e-300, 1e-100, 1e-20, 1 - 1e-9, 1 - 1e-15]
    residuals = paper_model().fit(X, y).residuals(X.iloc[[0] * 5], outliers)
    assert np.isfinite(residuals).all()
    assert (np.diff(residuals) > 0).all()


def test_bounds_rescale_predictions_and_densities(frame):
    X, y = frame
    unit, wide = paper_model().fit(X, y), paper_model(bounds=(10, 110)).fit(X, 10 + 100 * y)
    assert_allclose(wide.params_, unit.params_, atol=1e-6)
    assert_allclose(wide.predict(X), 10 + 100 * unit.predict(X), rtol=1e-7)
    assert_allclose(wide.predict_params(X).mu, wide.predict(X))
    assert_allclose(wide.log_likelihood_, unit.log_likelihood_ - 600 * np.log(100), atol=1e-5)
    assert_allclose(wide.predict_distribution(X).logpdf(30), wide.log_likelihood(X, [30] * 600))


@pytest.mark.parametrize("cov_type", ["observed", "expected"])
@pytest.mark.parametrize("penalty", [0.0, 5.0])
def test_weights_count_rows(penalty, cov_type):
    X, y = mild(200)
    weights = np.random.default_rng(0).integers(0, 4, 200)
    params = {"l2_penalty": penalty, "shape_penalty": penalty, "cov_type": cov_type}
    weighted = paper_model(**params).fit(X, y, sample_weight=weights)
    copies = X.repeat(weights, axis=0), y.repeat(weights)
    repeated = paper_model(**params).fit(*copies)
    for name in ("params_", "covariance_", "log_likelihood_", "aic_", "bic_"):
        assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-6, atol=1e-9)
    assert_allclose(weighted.score(X, y, weights), repeated.score(*copies))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_the_weights_moves_only_the_errors(frame, scale):
    plain = paper_model().fit(*frame)
    scaled = paper_model(weight_type="frequency").fit(*frame, np.full(600, scale))
    assert_allclose(scaled.params_, plain.params_, rtol=1e-8)
    assert_allclose(scaled.std_errors_ * np.sqrt(scale), plain.std_errors_, rtol=1e-7)


def test_penalties_act_on_standardised_slopes():
    X, y = mild(300)
    X = X * [10, 0.1, 3]
    model = paper_model(l2_penalty=20, shape_penalty=7).fit(X, y)
    variance = X.var(axis=0)
    ridge = np.r_[0, 20 * variance[:2], 0, 7 * variance[:2], 0, 7 * variance[2]]
    score = jacobian(lambda params: textbook_rows(params, X, y).sum(), model.params_, 1e-6)
    assert_allclose(score, ridge * model.params_, atol=1e-4)
    assert_allclose(model.log_likelihood_, textbook_rows(model.params_, X, y).sum())


def test_warm_start_saves_iterations_and_survives_changes(frame):
    X, y = frame
    model = paper_model(warm_start=True).fit(X, y)
    cold = model.n_iter_
    assert model.fit(X, y).n_iter_ < cold / 2
    for params, table in (
        ({"tau": 0.9}, X * 1e6),
        ({"mu_features": [0]}, X),
        ({"link": "probit"}, X),
    ):
        warm = model.set_params(**params).fit(table, y).log_likelihood_
        fresh = GB3QuantileRegressor(**model.get_params()).fit(table, y)
        assert_allclose(warm, fresh.log_likelihood_, atol=1e-6)


@pytest.mark.parametrize(
    "extra",
    [
        lambda X: X["t1"],
        lambda X: 0.1 + 0 * X["t1"],
        lambda X: 0 * X["t1"],
        lambda X: 1e6 + 2 * X["t1"] - X["t2"],
        lambda X: (X["t1"] + X["t2"]).astype("float32"),
    ],
)
def test_the_later_of_collinear_columns_is_aliased(frame, extra):
    X, y = frame
    plain, wider = GB3QuantileRegressor(method="ml").fit(X, y), X.assign(extra=extra(X))
    with pytest.warns(AliasedColumnWarning, match="'extra'"):
        model = GB3QuantileRegressor(mu_features=["t1", "t2", "extra", "t3"], method="ml").fit(
            wider, y
        )
    assert model.params_[3] == 0
    assert np.isnan(model.covariance_[3]).all()
    assert_allclose(np.delete(model.params_, 3), plain.params_, rtol=1e-7)
    assert_allclose(np.delete(model.std_errors_, 3), plain.std_errors_, rtol=1e-6)
    assert_allclose(model.aic_, plain.aic_)
    assert_allclose(model.predict_confidence_interval(wider), plain.predict_confidence_interval(X))


def test_a_raw_cubic_in_calendar_years_is_not_aliased(frame):
    X, y = frame
    year = np.rint(2000 + 8 * X["t1"].to_numpy())[:, None]
    raw, centred = (
        GB3QuantileRegressor(method="ml").fit(x ** [1, 2, 3], y) for x in (year, year - 2000)
    )
    assert_allclose(raw.log_likelihood_, centred.log_likelihood_, atol=1e-6)


def test_an_offset_is_a_column_with_its_coefficient_fixed(frame):
    X, y = frame
    plain = GB3QuantileRegressor().fit(X, y)
    table = X.assign(known=0.5 * X["t1"] + 2)
    model = GB3QuantileRegressor(mu_offset="known").fit(table, y)
    assert_allclose(model.params_, plain.params_ - np.pad([2, 0.5], (0, 7)), atol=1e-7)
    assert_allclose(model.predict(table), plain.predict(X), rtol=1e-7)
    moved = model.predict(table.assign(known=table["known"] + 1))
    assert_allclose(logit(moved), logit(plain.predict(X)) + 1, atol=1e-7)
    alone = GB3QuantileRegressor(mu_features=None, mu_offset=-1).fit(table, y)
    assert_allclose(logit(alone.predict(table)), alone.intercept_ + table["known"])


def test_set_params_after_fit_does_not_change_predictions(frame):
    X, y = frame
    model = paper_model().fit(X, y)
    before = model.predict_quantiles(X, [0.2])
    model.set_params(tau=0.9, link="probit", bounds=(0, 100), mu_features=[2])
    assert_array_equal(model.predict_quantiles(X, [0.2]), before)


def test_a_failed_fit_changes_nothing(frame):
    X, y = frame
    model = paper_model()
    with pytest.raises(ValueError, match="bounds"):
        model.fit(X, 100 * y)
    assert vars(model) == vars(paper_model())
    with pytest.raises(NotFittedError):
        model.predict(X)
    before = model.fit(X, y).predict(X)
    with pytest.raises(ValueError, match="bounds"):
        model.fit(pd.concat([X, X.add_prefix("z")], axis=1), 100 * y)
    assert_array_equal(model.predict(X), before)
