"""A new kind of term is one file: this one adds a penalised cycle, and touches nothing else."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import gb3quantile as gb3
from gb3quantile import _records
from gb3quantile._terms.term import Curve, Term
from gb3quantile._terms.variable import CALLS, Variable

HARMONICS = np.repeat(np.arange(1, 5), 2)


@dataclass(frozen=True)
class Fourier(Term):
    period: int

    width = n_penalised = len(HARMONICS)
    curve_scales = 1.0 / HARMONICS**2

    @property
    def names(self):
        return [f"{self.label}.{k + 1}" for k in range(self.width)]

    def at(self, x):
        angles = 2 * np.pi * np.outer(HARMONICS, x) / self.period
        return np.cos(angles + np.pi / 2 * (np.arange(8)[:, None] % 2)) / HARMONICS[:, None] ** 2

    def matrix(self, data):
        return self.at(data.columns[self.sources[0]].values)

    def curve(self, data, n_points):
        grid = np.linspace(0, self.period, n_points)
        return Curve(self.label, grid, self.at(grid), data.columns[self.sources[0]].values)


@dataclass(frozen=True)
class FourierVariable(Variable):
    period: int

    call, order, is_penalised = "fourier", 1, True

    @classmethod
    def from_call(cls, call):
        first, options = call.arguments("period")
        period = call.whole(options.get("period"), "the period", 2, 10**6)
        return cls(("column", call.column(first, "fourier()")), call.label, call.text, period)

    def build(self, rows):
        return [Fourier(self.label, self.sources, self.period)]


@pytest.fixture(autouse=True)
def registered():
    """What ``call="fourier"`` and a `record` decorator would do, undone after each test."""
    CALLS["fourier"] = FourierVariable
    _records.record("Fourier", "label sources identity period")(Fourier)
    yield
    del CALLS["fourier"], _records.CLASSES["Fourier"], _records.SCHEMA[Fourier]


def test_it_is_fitted_tested_moved_selected_drawn_and_saved():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"hour": rng.uniform(0, 24, 600), "day": rng.uniform(0, 7, 600)})
    X["g"] = rng.integers(12, size=600)
    cycle = 0.6 * np.sin(2 * np.pi * X["hour"] / 24)
    y = gb3.gb3q.rvs(expit(cycle + rng.normal(0, 0.3, 12)[X["g"]]), 12, 12, 0.5, random_state=rng)
    formula = "fourier(hour, 24) + fourier(day, 7) + (1 | g)"
    selector = gb3.GB3CovariateSelector(gb3.GB3QuantileRegressor(mu_features=formula)).fit(X, y)
    assert selector.selected_["mu"] == ["fourier(hour, 24)", "(1 | g)"]
    model = selector.best_estimator_
    assert_allclose(model.predict_terms(X)["fourier(hour, 24)"][:, 0], cycle, atol=0.1)
    assert 2 < model.summary().to_frame().loc[("mu", "fourier(hour, 24)"), "edf"] < 7
    assert abs(gb3.marginal_effects(model, X, step=24).to_frame()["estimate"].item()) < 1e-12
    assert len(gb3.plot.TermDisplay.from_estimator(model, X).ax_) == 2
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
