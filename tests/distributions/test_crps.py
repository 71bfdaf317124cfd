import numpy as np
import pytest
from numpy.testing import assert_allclose

from gb3quantile._distributions.bounded import Bounded
from gb3quantile._distributions.counts import Counts
from gb3quantile._distributions.gb3_interior import GB3Interior


@pytest.mark.parametrize("seed", range(3))
def test_few_trials_of_any_shape_score_the_sum_over_their_probabilities(seed):
    rng, n = np.random.default_rng(seed), 24
    trials = np.rint(np.geomspace(1, 60, n))
    log_a, log_b = rng.choice([-2.0, -0.5, 1, 3, 8, 27.9], (2, n))
    rate = Bounded((10.0, 30.0), GB3Interior(0.3, rng.normal(-1, 2, n), log_a, log_b))
    events = np.rint(rng.uniform(size=n) ** 3 * trials)
    found = Counts(rate.bounds, rate, trials).crps(10 + 20 * events / trials)
    for row, size in enumerate(trials.astype(int)):
        k = np.arange(size)
        each = Counts(rate.bounds, rate.take(np.full(size, row)), np.full(size, 1.0 * size))
        cdf = np.exp(each.log_likelihood(10 + 20 * k / size)).cumsum()
        expected = 20 * np.mean((cdf - (k >= events[row])) ** 2)
        assert_allclose(found[row], expected, rtol=1e-6, atol=1e-9)
