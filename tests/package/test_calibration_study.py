"""The calibration study must be able to fail."""

from importlib import import_module

import numpy as np
import pytest

from helpers import ROOT

RNG = np.random.default_rng(0)
ERRORS, UNIFORM = RNG.normal(size=(1000, 1)), RNG.uniform(size=1000)


@pytest.fixture
def cells(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return import_module("simulation.cells")


@pytest.mark.parametrize(
    ("margin", "verdict"),
    [(1.96, "passes"), (1.5, "fails"), (np.nan, "fails"), (5, "too wide"), (np.inf, "too wide")],
)
def test_intervals(cells, margin, verdict):
    distances = (cells.distances(error + [-margin, margin], 0.0) for error in ERRORS)
    assert cells.Cell.of([cells.Result({"x": x}, "") for x in distances], 0.95).verdict == verdict


@pytest.mark.parametrize(
    ("p_values", "said", "verdict"),
    [
        (UNIFORM, "", "passes"),
        (UNIFORM / 3, "", "fails"),
        (UNIFORM / 3, "A reason.", "warns"),
        (UNIFORM * np.nan, "", "fails"),
        (UNIFORM**0, "", "too wide"),
    ],
)
def test_p_values(cells, p_values, said, verdict):
    assert cells.Cell.of([cells.Result({"x": p}, said) for p in p_values], 0.05).verdict == verdict


def test_a_warning_on_some_samples_does_not_excuse_the_others(cells):
    results = [cells.Result({"x": p / 3}, "A reason." * (k % 2)) for k, p in enumerate(UNIFORM)]
    assert cells.Cell.of(results, 0.05).verdict == "fails"


def test_every_inflated_truth_reaches_both_bounds(cells):
    for structure in import_module("simulation.structures").NOT_GB3:
        truth = cells.Truth(structure, "inflated")
        rows = truth.draw(np.random.default_rng(0))
        assert (truth.quantile(rows, truth.probability_of_zero(rows) / 2) == 0).all()
        assert (truth.quantile(rows, 0.999) == 1).all()
