"""A likelihood with no entry in `PROBLEMS`, here a normal one, against least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gb3quantile._fitting.basis import rescaled, slopes_block
from gb3quantile._fitting.block import Block
from gb3quantile._fitting.design import Design
from gb3quantile._fitting.leverage import leverages
from gb3quantile._fitting.maximum import maximise
from gb3quantile._likelihood.family import Likelihood, RowDerivatives, Submodel

N = 200
RNG = np.random.default_rng(0)
X, NOISE = np.vstack([np.ones(N), RNG.normal(size=(2, N))]), RNG.normal(size=N)


class Normal(Likelihood):
    """The predictors are the mean and the log of the standard deviation."""

    def derivatives(self, y, etas, order, expected):
        w = np.exp(-etas[1])
        z = (y - etas[0]) * w
        information = {(0, 0): w**2, (0, 1): 2 * z * w, (1, 1): 2 * z**2}
        if expected:
            information |= {(0, 1): np.zeros(1), (1, 1): np.full(1, 2.0)}
        value, score = -etas[1] - z**2 / 2, [z * w, z**2 - 1]
        return RowDerivatives(value, score, information if order == 2 else {})


def fit(y, *penalised, reml=False):
    mean, spread = (slopes_block(k, x.copy(), None, 0.0, ()) for k, x in enumerate([X, X[:1]]))
    blocks = [mean, *penalised]
    parts = [(blocks, np.vstack([x.columns for x in blocks])), ([spread], spread.columns)]
    submodel = Submodel(("mu", "sigma"), np.ones(N, dtype=bool), "", Normal(), y, 0.0)
    design = Design.of(submodel, parts, [], [])
    options = {"given": {}, "warm": None, "tol": 1e-8, "max_iter": 500}
    objective = design.objective(None, 1.0, None, False)
    return maximise(design, objective, reml=reml, quick=reml, **options)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(("level", "sd"), [(0, 1), (40, 0.01), (-25, 30)])
def test_it_finds_least_squares_and_no_limit_however_large_the_predictor(level, sd, reml):
    found = fit(y := np.array([level, 1, -2]) @ X + sd * NOISE, reml=reml)
    coef, (squares,) = np.linalg.lstsq(X.T, y, rcond=None)[:2]
    assert_allclose(found.coef, [*coef, np.log(squares / N) / 2], atol=1e-6)
    assert found.solution.converged and not (found.limits.unbounded or found.limits.infinite.any())
    by_row = leverages(found.objective, found.theta, *found.problem.location(found.theta))
    assert_allclose(by_row, np.diag(X.T @ np.linalg.pinv(X.T)))


@pytest.mark.parametrize("reml", [False, True])
def test_it_estimates_a_smoothing_parameter(reml):
    waves = np.sin(np.outer(np.arange(1, 9), X[1])) / np.arange(1, 9)[:, None] ** 2
    curve = 15 + X[2] + 4 * waves[1]
    block = rescaled(Block(waves, np.eye(8), key="s"), None)
    found = fit(curve + 0.3 * NOISE, block, reml=reml)
    assert found.solution.converged
    assert np.std(found.objective.predictors(found.theta)[0] - curve) < 0.1
