from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

from gb3quantile import gb3q
from gb3quantile._fitting import objective as objective_module
from gb3quantile._fitting.objective import Objective
from gb3quantile._fitting.reml import REMLAdjustment
from gb3quantile._likelihood.gb3 import GB3Likelihood
from gb3quantile._likelihood.inflated import MultinomialLikelihood
from gb3quantile._math.links import MU_LINKS, SHAPE_LINKS
from gb3quantile._spans import chunks

from helpers import blocks_of, jacobian, mild, textbook_rows

THETA = np.array([-0.4, 0.3, 0.1, 1.2, -0.3, 0.5, 0.8, -0.4])


def make(link="logit", shape_link="log", n=60):
    X, y = mild(n)
    design = np.vstack([np.ones(n), X.T])
    family = GB3Likelihood(0.3, (MU_LINKS[link], SHAPE_LINKS[shape_link], SHAPE_LINKS[shape_link]))
    weights = np.random.default_rng(0).uniform(0.5, 2, n)
    designs = [design[:3], design[:3], design[[0, 3]]]
    return Objective(family, logit(y), blocks_of(designs, 0.7), weights=weights), X, y


def assert_derivatives(objective, theta):
    _, score, information = objective.evaluate(theta, 2)
    assert_allclose(score, jacobian(lambda t: objective.evaluate(t).value, theta), 1e-6, 1e-6)
    assert_allclose(
        information, -jacobian(lambda t: objective.evaluate(t).score, theta), 1e-6, 1e-5
    )


@pytest.mark.parametrize("shape_link", SHAPE_LINKS)
@pytest.mark.parametrize("link", MU_LINKS)
def test_value_score_and_information(link, shape_link):
    objective, X, y = make(link, shape_link)
    rows = textbook_rows(THETA, X, y, 0.3, link, shape_link) + np.log(y * (1 - y))
    expected = objective.weights @ rows - 0.35 * THETA @ THETA
    assert_allclose(objective.evaluate(THETA).value, expected, rtol=1e-10)
    assert_derivatives(objective, THETA)


@pytest.mark.parametrize(("a", "b"), [(0.6, 2.0), (9.0, 3.0), (2.0, 300.0)])
def test_expected_information_is_the_variance_of_the_score(a, b):
    t = np.linspace(-36, 36, 6001)
    y = 1 / (1 + np.exp(-t))
    mass = gb3q.pdf(y, 0.5, a, b, 0.3) * y * (1 - y) * (t[1] - t[0])
    family = GB3Likelihood(0.3, (MU_LINKS["logit"], SHAPE_LINKS["log"], SHAPE_LINKS["log"]))
    objective = Objective(family, t, blocks_of([np.ones((1, len(t)))] * 3), weights=mass)
    theta = np.array([0.0, np.log(a), np.log(b)])
    scores = objective.row_scores(theta)
    expected = objective.evaluate(theta, 2, expected=True).information
    assert_allclose(expected, (scores / np.maximum(mass, 1e-300)) @ scores.T, 1e-5, 1e-9)


def test_chunks_add_up(monkeypatch):
    objective = make()[0]
    whole = objective.evaluate(THETA, 2)
    monkeypatch.setattr(objective_module, "chunks", partial(chunks, size=7))
    for ours, expected in zip(objective.evaluate(THETA, 2)[:3], whole[:3], strict=True):
        assert_allclose(ours, expected, rtol=1e-11)


def test_multinomial_derivatives():
    rng = np.random.default_rng(0)
    design = np.vstack([np.ones(50), rng.normal(size=50)])
    outcomes = rng.integers(3, size=50)
    objective = Objective(MultinomialLikelihood(), outcomes, blocks_of([design, design[:1]]))
    assert_derivatives(objective, np.array([0.3, -1.0, 0.5]))


@pytest.mark.parametrize("shape_link", SHAPE_LINKS)
def test_derivatives_with_the_reml_adjustment(shape_link):
    objective = make(shape_link=shape_link)[0]
    adjustment = REMLAdjustment(objective.likelihood.links, 7.0), np.linspace([0, 2], [0.6, 0], 60)
    assert_derivatives(replace(objective, adjustment=adjustment), THETA)


@pytest.mark.parametrize("n_shared", [0, 1])  # a precision with only groups has no column
def test_a_shared_part_against_differences(n_shared):
    objective, X, _ = make()
    blocks = blocks_of([*(block.columns for block in objective.blocks), X.T[3 - n_shared :]], 1.0)
    objective = replace(objective, blocks=blocks, shared=[(1, 2)])
    assert_derivatives(objective, np.r_[THETA, [0.2] * n_shared])
