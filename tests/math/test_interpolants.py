import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gb3quantile._math import interpolants, tails


@pytest.mark.parametrize("tau", [0.001, 0.25, 0.5, 0.9])
def test_the_table_is_within_its_error_bound_everywhere(tau):
    rng = np.random.default_rng(0)
    x, z = np.hstack([rng.uniform(-8, 28, (2, 10_000)), rng.uniform(-6, 4, (2, 10_000))])
    error = np.abs(interpolants.evaluate(tau, x, z, 0) - interpolants.exact(tau, x, z, 0))[0]
    a, b = np.exp(x), np.exp(z)
    # The tiles are checked at 25 points; between those, the documented bound is twice as large.
    assert np.max(error[0] * np.sqrt(a * b / (a + b + 1)) + error[1]) < 2 * interpolants.TOLERANCE


def test_derivatives_match_differences_of_the_exact_functions():
    x, z = np.random.default_rng(1).uniform(-1.5, 12, (2, 500))
    fast, exact = interpolants.evaluate(0.3, x, z, 2), interpolants.exact(0.3, x, z, 2)
    assert_allclose(fast[:3], exact[:3], rtol=1e-6, atol=1e-7)
    assert_allclose(fast[3:], exact[3:], rtol=1e-4, atol=1e-4)


def test_rows_off_the_grid_or_in_a_rejected_tile_get_the_exact_values():
    x, z = np.array([-9.0, 1.0, -5.2]), np.array([1.0, -12.0, -5.3])
    assert_array_equal(interpolants.evaluate(0.5, x, z, 1), interpolants.exact(0.5, x, z, 1))


def test_results_do_not_depend_on_the_cache():
    x, z = np.random.default_rng(2).normal(1, 1, (2, 200))
    interpolants._tiles.cache_clear()
    cold = interpolants.evaluate(0.37, x, z, 2)
    interpolants._tiles.cache_clear()
    interpolants.evaluate(0.37, z + 1, x - 1, 1)
    assert_array_equal(interpolants.evaluate(0.37, x, z, 2), cold)


@pytest.mark.parametrize("p", [1e-9, 0.05, 0.5, 0.9])
def test_the_exact_quantile_gives_back_its_level_whichever_way_it_is_found(p):
    a, b = (x.ravel() for x in np.meshgrid(*2 * [[0.02, 0.7, 3.0, 250.0, 9e3, 2e4]]))
    with mpmath.workdps(60):
        for d, *shapes in zip(tails.quantile(p, a, b), a, b, strict=True):
            x, z = map(mpmath.mpf, shapes)
            t = d + mpmath.log(x / z)
            near = (x, z) if t < 0 else (z, x)
            u = 1 / (1 + mpmath.exp(abs(t)))
            series = mpmath.hyp2f1(x + z, 1, near[0] + 1, u, maxterms=10**6)
            tail = u ** near[0] * (1 - u) ** near[1] / (near[0] * mpmath.beta(x, z)) * series
            assert_allclose(float(tail if t < 0 else 1 - tail), p, rtol=1e-11)
