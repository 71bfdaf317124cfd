import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

from gb3quantile._math.links import MU_LINKS, SHAPE_LINKS

from helpers import INVERSE_LINKS

LINKS = MU_LINKS | SHAPE_LINKS


@pytest.mark.parametrize("name", LINKS)
def test_values_match_the_definition(name):
    eta = np.linspace(-2.5, 2.5, 11)
    scale = logit if name in MU_LINKS else np.log
    assert_allclose(LINKS[name].forward(eta)[0], scale(INVERSE_LINKS[name](eta)), 1e-10, 1e-14)


@pytest.mark.parametrize("name", LINKS)
def test_derivatives_and_inverse_hold_where_mu_would_round(name):
    link, eta, h = LINKS[name], np.array([-45, -9, -1, 0, 0.3, 6, 45.0]), 1e-5
    value, slope, curvature = link.forward(eta)
    above, below = link.forward(eta + h), link.forward(eta - h)
    assert_allclose(slope, (above[0] - below[0]) / (2 * h), rtol=1e-7)
    assert_allclose(curvature, (above[1] - below[1]) / (2 * h), rtol=1e-6, atol=1e-8)
    assert_allclose(link.inverse(value), eta, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", LINKS)
def test_extreme_predictors_stay_finite_and_ordered(name):
    value = LINKS[name].forward(np.array([-1e150, -1e4, 0, 1e4, 1e150]))[0]
    assert np.isfinite(value).all()
    assert (np.diff(value) >= 0).all()
