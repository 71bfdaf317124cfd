import pickle

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from gb3quantile import gb3, gb3q

mp.mp.dps = 60
SMALL, LARGE = [1e-3, 0.07, 1.0, 7.7, 60.0], [1e4, 1e6, 1e8]
SHAPES = [(a, b) for a in SMALL for b in SMALL + LARGE] + [(a, b) for a in LARGE for b in SMALL]
YS = np.array([1e-9, 1e-4, 0.02, 0.3, 0.31, 0.9, 1 - 1e-5, 1 - 1e-9])


def exact_log_tails(t, a, b):
    """Both log tails at log-odds t, from the continued fraction on the side where it converges."""
    u, v = 1 / (1 + mp.exp(-t)), 1 / (1 + mp.exp(t))
    if u > (a + 1) / (a + b + 2):
        return exact_log_tails(-t, b, a)[::-1]
    depth, previous = 16, mp.inf
    while True:
        value = mp.mpf(1)
        for k in range(depth, 0, -1):
            m = k // 2
            top = -(a + m) * (a + b + m) if k % 2 else m * (b - m)
            value = 1 + top * u / ((a + k - 1) * (a + k)) / value
        if abs(value / previous - 1) < 1e-25:
            break
        depth, previous = 2 * depth, value
    log_cdf = a * mp.log(u) + b * mp.log(v) - mp.log(a * mp.beta(a, b) * value)
    return log_cdf, mp.log1p(-mp.exp(log_cdf))


def exact_log_density(t, a, b):
    return -a * mp.log1p(mp.exp(-t)) - b * mp.log1p(mp.exp(t)) - mp.log(mp.beta(a, b))


def exact_quantile(tau, a, b):
    """Newton's method on a concave function, from the side on which it cannot overshoot."""
    t = (mp.log(tau * a) + mp.log(mp.beta(a, b))) / a
    for _ in range(300):
        log_cdf = exact_log_tails(t, a, b)[0]
        if abs(log_cdf - mp.log(tau)) < 1e-20:
            return t
        t -= (log_cdf - mp.log(tau)) * mp.exp(log_cdf - exact_log_density(t, a, b))
    raise AssertionError("the oracle did not converge")


def assert_matches_mpmath(frozen, shift, a, b):
    for y in YS:
        exact_y = mp.mpf(y)
        t = mp.log(exact_y / (1 - exact_y)) + shift
        log_pdf = exact_log_density(t, a, b) - mp.log(exact_y * (1 - exact_y))
        assert_allclose(frozen.logpdf(y), float(log_pdf), rtol=1e-12, atol=1e-9)
        log_cdf, log_sf = exact_log_tails(t, a, b)
        assert_allclose(frozen.cdf(y), float(mp.exp(log_cdf)), rtol=1e-8, atol=1e-300)
        assert_allclose(frozen.sf(y), float(mp.exp(log_sf)), rtol=1e-8, atol=1e-300)
        assert_allclose(frozen.logcdf(y), float(log_cdf), rtol=1e-8, atol=1e-100)
        assert_allclose(frozen.logsf(y), float(log_sf), rtol=1e-8, atol=1e-100)


def test_the_oracle_agrees_with_mpmaths_own_incomplete_beta():
    a, b = mp.mpf(2.5), mp.mpf(7)
    for t in (-3, 2):
        expected = mp.betainc(a, b, 0, 1 / (1 + mp.exp(-t)), regularized=True)
        assert abs(mp.exp(exact_log_tails(mp.mpf(t), a, b)[0]) / expected - 1) < 1e-20


@pytest.mark.slow
@pytest.mark.parametrize(("a", "b"), SHAPES)
def test_against_mpmath(a, b):
    exact = mp.mpf(a), mp.mpf(b)
    for tau in (0.01, 0.5, 0.99):
        shift = exact_quantile(mp.mpf(tau), *exact) - mp.log(mp.mpf(0.3) / (1 - mp.mpf(0.3)))
        assert_matches_mpmath(gb3q(0.3, a, b, tau), shift, *exact)
    for lam in (1.0, 2.5 * a / b):
        assert_matches_mpmath(gb3(a, b, lam), mp.log(lam), *exact)


def test_lam_of_one_is_the_beta_distribution():
    ours, beta = gb3(2.5, 0.7, 1.0), stats.beta(2.5, 0.7)
    points = np.array([0.01, 0.4, 0.97])
    for name in ("pdf", "cdf", "sf", "ppf", "isf"):
        assert_allclose(getattr(ours, name)(points), getattr(beta, name)(points), rtol=1e-11)
    assert_allclose(ours.moment(6), beta.moment(6), rtol=1e-10)


@pytest.mark.parametrize(("a", "b"), [(1e-3, 1e-3), (1e-3, 5), (0.4, 3), (7.7, 1e8), (1e8, 0.05)])
def test_moments_match_the_betas_closed_forms(a, b):
    assert_allclose(gb3(a, b, 1.0).stats("mvsk"), stats.beta(a, b).stats("mvsk"), 1e-8, 1e-10)


def test_moments_match_quadrature_and_broadcast():
    mu = np.array([0.02, 0.6])
    means, variances = gb3q.stats(mu, 3.0, 1.5, 0.25)
    for k in range(2):
        pdf = gb3q(mu[k], 3.0, 1.5, 0.25).pdf
        raw = [integrate.quad(lambda y, n=n, f=pdf: y**n * f(y), 0, 1)[0] for n in (1, 2)]
        assert_allclose([means[k], variances[k]], [raw[0], raw[1] - raw[0] ** 2], rtol=1e-6)


@given(st.floats(-6.9, 27), st.floats(-6.9, 12), st.floats(0.01, 0.99), st.floats(0.001, 0.999))
def test_mu_is_the_quantile_and_the_complement_mirrors(log_a, log_b, tau, mu):
    a, b = np.exp([log_a, log_b])
    assert_allclose(gb3q.cdf(mu, mu, a, b, tau), tau, rtol=1e-8)
    assert_allclose(gb3q.ppf(tau, mu, a, b, tau), mu, rtol=1e-10)
    assert_allclose(gb3q.isf(tau, 1 - mu, b, a, 1 - tau), 1 - mu, rtol=1e-8)


def test_quantiles_reach_far_into_both_tails():
    frozen, p = gb3q(0.01, 8.0, 1e8, 0.5), np.array([1e-200, 1e-30, 1e-5])
    assert_allclose(frozen.cdf(frozen.ppf(p)), p, rtol=1e-9)
    assert_allclose(frozen.sf(frozen.isf(p)), p, rtol=1e-9)


def test_a_huge_beta_gives_gamma_odds():
    y, a = np.array([0.05, 0.3, 0.8]), 4.0
    scale = 0.3 / 0.7 / special.gammaincinv(a, 0.5)
    assert_allclose(gb3q.sf(y, 0.3, a, 1.4e12, 0.5), stats.gamma.sf(y / (1 - y), a, 0, scale), 1e-8)


@pytest.mark.parametrize("shapes", [(0.2, 2.0, 5.0, 0.3), (0.5, 0.05, 3, 0.9), (0.1, 3, 1e8, 0.5)])
def test_draws_follow_the_cdf(shapes):
    draws = gb3q.rvs(*shapes, size=4000, random_state=0)
    assert stats.kstest(draws, gb3q(*shapes).cdf).pvalue > 0.001


def test_broadcasting_support_and_bad_parameters():
    a, y = np.array([1.0, 2.0, 3.0]), np.array([[0.2], [0.7]])
    for method in (gb3.pdf, gb3.logcdf, gb3.ppf, gb3.isf):
        assert_allclose(method(y, a, 2, 0.5), [[method(v, s, 2, 0.5) for s in a] for v in y[:, 0]])
    assert gb3.rvs(a, 2, 1, size=(4, 3), random_state=np.random.default_rng(0)).shape == (4, 3)
    assert gb3.rvs(np.full(3, 2.0), 2, 1, random_state=0).std() > 0
    assert_allclose(gb3.pdf([-1, 0, 1, 2], 1, 1, 4.0), [0, 4, 0.25, 0])
    assert_allclose(gb3.pdf([0, 1], 2, 0.5, 4.0), [0, np.inf])
    assert_allclose(gb3.cdf([-1, 0, 1, 2], 2, 3, 4), [0, 0, 1, 1])
    assert np.isnan(gb3q.pdf(0.5, [1.0, 0.5, 0.5], [1, -1, 1], 1, [0.5, 0.5, 1.0])).all()


def test_float32_arguments_give_the_float64_result():
    y = np.float32([0.1, 0.999999])
    for method in (gb3q.logpdf, gb3q.sf, gb3q.ppf):
        assert_allclose(method(y, 0.3, 2, 3, 0.5), method(y.astype(float), 0.3, 2, 3, 0.5), 1e-14)


def test_frozen_distributions_pickle():
    frozen = gb3q(0.2, 2, 3, 0.4, loc=1, scale=10)
    assert pickle.loads(pickle.dumps(frozen)).ppf(0.4) == pytest.approx(3.0)


@pytest.mark.parametrize(("a", "b"), [(9e5, 3e6), (1.1e6, 1.1e6), (1.1e6, 1e8), (4e7, 2e6)])
def test_quantiles_on_both_sides_of_the_switch_to_cornish_fisher(a, b):
    for p in (0.001, 0.3, 0.99):
        y = mp.mpf(gb3.ppf(p, a, b, 1.0))
        log_cdf = exact_log_tails(mp.log(y / (1 - y)), mp.mpf(a), mp.mpf(b))[0]
        assert_allclose(float(mp.exp(log_cdf)), p, rtol=2e-9)


SHAPE_PAIRS = [(2e4, 3e6), (2, 3), (0.05, 0.1), (300, 2), (0.5, 1e5)]


@pytest.mark.slow
@pytest.mark.parametrize(("a", "b"), SHAPE_PAIRS)
def test_entropy_and_expect_are_the_betas(a, b):
    ours, beta = gb3(a, b, 1, loc=1, scale=2), stats.beta(a, b, loc=1, scale=2)
    with mp.workdps(40):
        psi, x, z = mp.digamma, mp.mpf(a), mp.mpf(b)
        exact = mp.log(2 * mp.beta(x, z)) - (x - 1) * psi(x) - (z - 1) * psi(z)
        exact += (x + z - 2) * psi(x + z)
    assert_allclose(ours.entropy(), float(exact), rtol=1e-9)
    assert_allclose(ours.expect(), beta.mean(), rtol=1e-8)
    assert_allclose(gb3(a, b, 1).expect(lambda y: y**2), stats.beta(a, b).moment(2), rtol=1e-6)
    middle = stats.beta(a, b).median()
    assert_allclose(gb3(a, b, 1).expect(lambda y: 1.0, ub=middle), 0.5, rtol=1e-7)
    below = a / (a + b) * stats.beta(a + 1, b).cdf(middle) / 0.5
    assert_allclose(gb3(a, b, 1).expect(ub=middle, conditional=True), below, rtol=1e-6)


def test_entropy_of_each_row_is_minus_the_mean_log_density():
    frozen = gb3q([0.01, 0.7], [3, 40], [9, 2], 0.9)
    draws = frozen.rvs((200_000, 2), random_state=0)
    assert_allclose(frozen.entropy(), -frozen.logpdf(draws).mean(axis=0), atol=0.01)


@pytest.mark.parametrize("fixed", [{}, {"floc": 0, "fscale": 1}])
@pytest.mark.parametrize(("a", "b"), [(2e4, 3e6), (300, 2)])
def test_fit_is_at_least_as_likely_as_the_truth(a, b, fixed):
    y = stats.beta.rvs(a, b, size=300, random_state=0)
    assert gb3.logpdf(y, *gb3.fit(y, **fixed)).sum() > stats.beta.logpdf(y, a, b).sum()


def test_the_mean_of_many_rows_is_each_ones_first_moment():
    rng = np.random.default_rng(0)
    a, b = np.exp(rng.uniform(-4, np.tile([3, 28], 150), (2, 300)))
    mu = special.expit(rng.normal(0, 6, 300))
    one_by_one = gb3q.stats(mu, a, b, 0.3, moments="mv")[0]  # by another rule
    assert_allclose(gb3q.mean(mu, a, b, 0.3), one_by_one, rtol=1e-8)
    assert_allclose(gb3.mean(a, b, 1), a / (a + b), rtol=1e-8)
