import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gb3quantile import GB3QuantileRegressor

from helpers import INVERSE_LINKS, beta_frame, jacobian, mild, paper_model, reference_case


def test_summary_frame(frame):
    model = paper_model().fit(*frame)
    table = model.summary(0.9).to_frame()
    assert table.index.names == ["part", "term"]
    assert list(table) == ["estimate", "std_error", "z", "p_value", "lower", "upper"]
    assert table.loc[("beta", "intercept"), "estimate"] == model.beta_intercept_
    assert_allclose(table["p_value"], stats.chi2.sf((model.params_ / model.std_errors_) ** 2, 1))
    ends = np.transpose(stats.norm.interval(0.9, model.params_, model.std_errors_))
    assert_allclose(table[["lower", "upper"]], ends)
    assert_allclose(model.conf_int(0.9), ends)


def test_tiny_coefficients_keep_their_digits(frame):
    X, y = frame
    model = paper_model().fit(X * 1e8, y)
    shown = str(model.summary()).partition(" t1 ")[2].split()[:2]
    assert_allclose(np.array(shown, float), [model.coef_[0], model.std_errors_[1]], 0.02)


def test_names_stay_text(frame):
    X, y = frame
    X.columns = ["<script>x</script>", "intercept", "a\nb\x1b"]
    X["g"] = ["<b>", "&"] * 300
    model = GB3QuantileRegressor().fit(X, y)
    assert model.summary().to_frame().index.is_unique
    for report in (model.summary(), model.effects(X)):
        html = report._repr_html_()
        assert "&lt;script&gt;" in html
        assert "<script>" not in html
        assert "g[<b>]" not in html
        assert r"a\nb\x1b" in str(report)


@pytest.mark.parametrize("link", ["logit", "probit", "loglog", "cloglog", "cauchit"])
def test_effects_and_their_intervals_match_the_definition(link):
    X, y = mild(400, link=link)
    model = paper_model(link=link, alpha_link="softplus", bounds=(1, 3)).fit(X, 1 + 2 * y)
    table = model.effects(X, step={0: 0.5, "x2": -2}, level=0.9).to_frame()
    assert list(table) == ["percent_change", "lower", "upper"]
    cases = [
        (
            "mu",
            "x0",
            lambda p, X: 1 + 2 * INVERSE_LINKS[link](p[0] + X[:, :2] @ p[1:3]),
            [0.5, 0, 0],
        ),
        ("alpha", "x1", lambda p, X: np.logaddexp(0, p[3] + X[:, :2] @ p[4:6]), [0, 1, 0]),
        ("beta", "x2", lambda p, X: np.exp(p[6] + X[:, 2] * p[7]), [0, 0, -2]),
    ]
    for part, term, value, step in cases:

        def log_ratio(p, value=value, step=step):
            return np.log(np.mean(value(p, X + step) / value(p, X)))

        gradient, centre = jacobian(log_ratio, model.params_), log_ratio(model.params_)
        ends = stats.norm.interval(0.9, centre, np.sqrt(gradient @ model.covariance_ @ gradient))
        assert_allclose(table.loc[part, term], 100 * np.expm1([centre, *ends]), rtol=1e-6)


def test_binary_columns_and_factors_switch_whatever_the_step(frame):
    X, y = frame
    X = X.assign(t2=(X["t2"] > 0).astype(int), t3=np.array(["a", "b", "c"])[np.arange(600) % 3])
    model = GB3QuantileRegressor().fit(X, y)
    table = model.effects(X, step=5).to_frame()["percent_change"]["mu"]
    for term, column, before, after in (("t2", "t2", 0, 1), ("t3[c]", "t3", "a", "c")):
        low, high = (model.predict(X.assign(**{column: value})) for value in (before, after))
        assert_allclose(table[term], 100 * np.mean(high / low - 1))


@pytest.mark.parametrize(
    ("link", "a1"),
    [("logit", 0.5), ("probit", np.sqrt(2 / np.pi)), ("loglog", 1), ("cloglog", 1 / (np.e - 1))],
)
def test_taylor_constants(link, a1):
    X, y = mild(300, link=link)
    model = paper_model(link=link).fit(X, y)
    row = model.effects(X, step=2, method="taylor").to_frame().loc["mu", "x0"]
    assert_allclose(row, 100 * np.expm1(2 * a1 * np.r_[model.coef_[0], model.conf_int()[1]]))


def test_density_raises_the_chilean_median():
    model, table, y, _ = reference_case("chile_tau0.5")
    effects = model.fit(table, y).effects(table, step={"posit": 0.01}).to_frame()
    assert round(effects.loc[("mu", "log_dens"), "percent_change"], 1) == 4.2


def test_bad_effects_arguments(frame):
    X, y = frame
    model = paper_model().fit(X, y)
    for arguments, message in [
        ({"step": {"t11": 1}}, "Did you mean 't1'"),
        ({"step": np.nan}, "finite"),
        ({"method": "exactly"}, "method must be"),
        ({"level": 95}, "pass 0.95"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.effects(X, **arguments)
    with pytest.raises(ValueError, match="positive quantile"):
        paper_model(bounds=(-1, 1)).fit(X, 2 * y - 1).effects(X)
    assert GB3QuantileRegressor(mu_features=None).fit(X, y).effects(X).to_frame().empty


def test_an_effect_moves_the_offset_too():
    X, y = beta_frame()
    model = GB3QuantileRegressor(mu_features=["a"], mu_offset="a").fit(X, y)
    expected = 100 * np.mean(model.predict(X + 1) / model.predict(X) - 1)
    found = model.effects(X).to_frame()
    assert_allclose(found["percent_change"], expected)
    assert_allclose(found, GB3QuantileRegressor(mu_features=["a"]).fit(X, y).effects(X).to_frame())
