"""The working covariance of dependent rows, against dense matrices and statsmodels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.stattools import acf

from gb3quantile._fitting.dependence.cells import Cells
from gb3quantile._fitting.dependence.layouts import layouts
from gb3quantile._fitting.dependence.noise import Noise
from gb3quantile._fitting.dependence.restricted import DependentModel
from gb3quantile._fitting.smoothing.penalties import Penalties

NOISE = Noise(row=0.3, cell=0.2, serial=0.7, range=2.5, series=0.4)


def layout(n=90, seed=0):
    """Unsorted rows of three series, at uneven times that some of them share."""
    rng = np.random.default_rng(seed)
    return rng, rng.choice(np.cumsum(rng.exponential(size=25)), n), rng.integers(3, size=n)


def dense(noise, times, series, spacing):
    apart, same = np.abs(times - times[:, None]) / spacing, series == series[:, None]
    shared = noise.cell * (apart == 0) + noise.serial * np.exp(-apart / noise.range)
    return same * (shared + noise.series) + noise.row * np.eye(len(times))


def working_model(cells, columns, residuals, penalties=None):
    ones, p = np.ones(len(residuals)), len(columns)
    penalties = penalties or Penalties([], np.full(p, -1), np.zeros(p))
    by_row, about = (ones, ones, residuals), (np.zeros(p), np.zeros((p, p)), penalties)
    return DependentModel.of(cells, ones > 0, columns, by_row, *about)


def test_the_lagged_products_are_those_of_the_dense_covariance():
    rng, times, series = layout()
    cells = Cells.of(times, series)
    columns = rng.normal(size=(2, len(cells)))
    between = dense(Noise(serial=0.7, range=2.5), cells.times, cells.series, cells.spacing)
    assert_allclose(NOISE.lagged(cells, columns), columns @ (between - 0.7 * np.eye(len(cells))))


def test_the_squared_noise_has_the_squared_covariances():
    _, times, series = layout()
    noise = NOISE._replace(row=0.0, series=0.0)
    assert_allclose(dense(noise.squared(), times, series, 1), dense(noise, times, series, 1) ** 2)


def test_the_restricted_likelihood_is_that_of_the_dense_covariance():
    rng, times, series = layout()
    cells, z = Cells.of(times, series), rng.normal(size=90)
    columns = np.vstack([np.ones(90), rng.normal(size=(3, 90))])
    penalties = Penalties(["s"], np.array([-1, -1, 0, 0]), np.array([0, 0, 1.0, 1.0]))
    model = working_model(cells, columns, z, penalties)

    def exact(noise, strength):
        V = dense(noise, times, series, cells.spacing) + columns[2:].T @ columns[2:] / strength
        solved = np.linalg.solve(V, np.c_[columns[:2].T, z])
        gram = np.vstack([columns[:2], z]) @ solved
        squares = gram[2, 2] - gram[2, :2] @ np.linalg.solve(gram[:2, :2], gram[:2, 2])
        return -(squares + np.linalg.slogdet(V)[1] + np.linalg.slogdet(gram[:2, :2])[1]) / 2

    other = Noise(row=0.3, cell=0.05, serial=1.5, range=6.0, series=0.1)
    ours = [model._at(x, np.array([s]))[0] for x, s in ((NOISE, 2.0), (other, 30.0))]
    assert_allclose(np.diff(ours), exact(other, 30.0) - exact(NOISE, 2.0), atol=1e-3)


def test_the_noise_of_a_long_uneven_series_is_recovered():
    rng = np.random.default_rng(1)
    times = np.cumsum(rng.integers(1, 4, 1500)).astype(float)
    cells, truth = Cells.of(times), Noise(cell=0.4, serial=0.6, range=5.0)
    z = np.linalg.cholesky(dense(truth, times, 0 * times, cells.spacing)) @ rng.normal(size=1500)
    found = working_model(cells, np.ones((1, 1500)), z).estimate(np.empty(0)).noise
    assert_allclose([found.cell, found.serial, found.range], [0.4, 0.6, 5.0], rtol=0.25)


def test_draws_have_the_correlations_of_the_noise():
    rng, times, series = layout(12)
    cells, noise = Cells.of(times, series), NOISE._replace(series=0.0)
    draws = [noise.draw(cells, rng) for _ in range(4000)]
    expected = dense(noise, times, series, cells.spacing) / 1.2
    assert_allclose(np.cov(np.transpose(draws)), expected, atol=0.07)


def test_autocorrelations_are_those_of_statsmodels_in_any_order_and_by_month():
    rng = np.random.default_rng(0)
    values, order = np.cumsum(rng.normal(size=200)), rng.permutation(200)
    months = np.arange("2000-01", "2016-09", dtype="datetime64[M]").astype("datetime64[D]")
    cells = Cells.of(months.astype(float)[order])
    found, pairs = cells.autocorrelations(values[order], np.ones(200), 30)
    assert_allclose(found, acf(values, adjusted=True, nlags=30)[1:])
    assert_array_equal(pairs, 200 - np.arange(1, 31))


T, UNIT = np.tile(np.arange(40), 3), np.repeat(np.arange(3), 40)


@pytest.mark.parametrize(
    ("groups", "fixed", "expected"),
    [
        ({(0,): UNIT}, {}, [((0,), 120), ((), 40)]),
        ({}, {(0,): UNIT, (1,): T % 12}, [((0,), 120), ((), 40)]),
        ({}, {(1,): T % 12, (2,): T}, [((), 40)]),
        ({(1,): T % 12, (0,): UNIT, (2,): T}, {}, [((0,), 120), ((), 40)]),
        ({None: T}, {}, [((), 40)]),
    ],
)
def test_the_series_are_the_units_that_share_times(groups, fixed, expected):
    assert [(x.columns, len(x)) for x in layouts(1.0 * T, groups, fixed)] == expected


def test_blocks_hold_neighbouring_times_of_one_series():
    times, series = np.tile(np.arange(12.0), 2), np.repeat([0, 1], 12)
    assert_array_equal(Cells.of(times, series).in_blocks(4).codes, np.arange(24) // 4)
