"""The calibration study must be able to fail."""

import sys
from bisect import bisect_left
from importlib import import_module
from types import ModuleType

import numpy as np
import pytest
from scipy import stats

from helpers import ROOT

RNG = np.random.default_rng(0)
ERRORS, UNIFORM = RNG.normal(size=(1000, 1)), RNG.uniform(size=1000)


@pytest.fixture
def cells(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return import_module("simulation.cells")


@pytest.fixture
def gate(cells, monkeypatch):
    monkeypatch.setitem(sys.modules, "one_thread", ModuleType("one_thread"))  # it sets os.environ
    return import_module("calibration")


def most_misses_that_pass(gate, cells, key, rows=1):
    """Put counts of misses to the gate itself, for a cell that judges some rows in each sample."""
    size = gate.MAIN_SAMPLES * rows

    def fails(misses):
        distances = np.where(np.arange(size) < misses, 2.0, 0.5).reshape(-1, rows)
        return any(gate.clearly_off({key: [cells.Result({"x": x}, "") for x in distances]}))

    return bisect_left(range(size + 1), True, key=fails) - 1


@pytest.mark.parametrize("name", ["conf_int", "quantile", "effects", "new y"])
@pytest.mark.parametrize("family", ["plain", "inflated", "counts"])
def test_the_gate_catches_a_coverage_of_85_and_passes_one_of_93(gate, cells, family, name):
    assert name in gate.MAIN[family, "lines"]
    most = most_misses_that_pass(gate, cells, (family, "lines", name))
    fails = {p: stats.binom.sf(most, gate.MAIN_SAMPLES, 1 - p) for p in (0.85, 0.93, 0.95)}
    assert fails[0.85] >= 0.8
    assert fails[0.93] < 1e-3  # for each of some twenty quantities
    assert fails[0.95] < 1e-5


def test_the_gate_tells_prediction_intervals_of_90_from_those_of_85(gate, cells):
    # The 20 new rows of a sample share its fit. Their share of misses has a deviation of about
    # 0.07, and that of 10 independent rows has one of 0.095.
    rows = 10
    most = most_misses_that_pass(gate, cells, ("plain", "lines", "new y"), rows)
    assert stats.binom.sf(most, rows * gate.MAIN_SAMPLES, 0.15) > 0.99
    assert stats.binom.sf(most, rows * gate.MAIN_SAMPLES, 0.10) < 1e-3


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
