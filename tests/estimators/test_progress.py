import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor, _progress
from gb3quantile.plot import QuantileResidualDisplay

from helpers import symmetric

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.normal(size=600), "g": list("abc") * 200, "n": 20})
Y = np.asarray(symmetric(RNG, np.sin(X["x"])))


def stages(capsys):
    lines = capsys.readouterr().out.splitlines()
    return [re.fullmatch(r"\[.+\] +\d+\.\d s  (.+)", line)[1] for line in lines]


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (GB3QuantileRegressor(mu_features="x"), Y),
        (gb3.InflatedGB3QuantileRegressor(mu_features="s(x)"), Y * (np.arange(600) > 50)),
        (gb3.BinomialGB3QuantileRegressor(trials="n", mu_features="x + (1 | g)"), Y.round(1)),
    ],
)
def test_a_fit_shows_its_stages_only_if_asked_and_ends_the_same(model, y, capsys):
    expected = model.fit(X, y).params_
    assert not stages(capsys)
    assert_array_equal(model.set_params(verbose=1).fit(X, y).params_, expected)
    seen = stages(capsys)
    assert seen[:2] == ["reading the table", "building the design"] and seen[-1] == "done"
    assert "maximising the likelihood, round 1" in seen
    model.predict(X), gb3.marginal_effects(model, X)
    assert not stages(capsys)
    assert pickle.loads(pickle.dumps(model)).verbose == 1


def test_slow_work_shows_every_round_and_quick_work_only_the_first(capsys, monkeypatch):
    model = GB3QuantileRegressor(mu_features="x + g").fit(X, Y)
    for tick, n_shown in ((0, 1), (1, 4)):
        monkeypatch.setattr(_progress, "monotonic", iter(tick * np.arange(1e4)).__next__)
        gb3.marginal_effects(model, X, contrast="pairwise", verbose=1)
        rounds = {x for x in stages(capsys) if "contrast" in x}
        assert rounds == {f"predicting, contrast {k + 1} of 4" for k in range(n_shown)}
    gb3.marginal_predictions(model, X, at={"g": ["a", "b"]}, verbose=True)
    assert stages(capsys)[-2:] == ["predicting, combination 2 of 2", "done"]


def test_an_interrupted_fit_leaves_the_estimator_and_later_work_as_they_were(capsys, monkeypatch):
    model = GB3QuantileRegressor(mu_features="s(x)", verbose=1).fit(X, Y)
    before = dict(vars(model))

    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr(_progress, "still_working", interrupt)
    capsys.readouterr()
    with pytest.raises(KeyboardInterrupt):
        model.fit(X[:100], Y[:100])
    assert "done" not in stages(capsys)
    assert vars(model).keys() == before.keys()
    assert all(value is before[name] for name, value in vars(model).items())
    _progress.stage("of no fit")
    assert not stages(capsys)


def test_work_that_refits_a_verbose_model_counts_its_samples(capsys):
    model = GB3QuantileRegressor(mu_features="x", verbose=1).fit(X, Y)
    capsys.readouterr()
    QuantileResidualDisplay.from_estimator(model, X, Y, n_simulations=3)
    assert not stages(capsys)
    QuantileResidualDisplay.from_estimator(model, X, Y, n_simulations=3, refit=True)
    seen = stages(capsys)
    assert seen[:2] == ["refitting", "refitting, sample 1 of 3"] and seen.count("done") == 1
    gb3.bootstrap(model, X, Y, n_resamples=3, random_state=0)
    assert stages(capsys)[-2:] == ["10 resamples, batch 1 of 1", "done"]


def test_a_bad_verbose_is_named():
    with pytest.raises(ValueError, match="verbose must be a whole number"):
        GB3QuantileRegressor(verbose="yes").fit(X, Y)


def test_many_small_levels_get_a_hint_before_the_wait(monkeypatch):
    table = X.assign(g=[f"school {k % 150}" for k in range(600)])
    for formula in ("x + C(g)", "x + (1 | g)"):
        GB3QuantileRegressor(mu_features=formula).fit(table, Y)
    monkeypatch.setattr("gb3quantile._training.fit.build_design", lambda *_: 1 / 0)
    hint = r"150 levels, with typically 4 rows.*\(1 \| g\).*assumes that they are unrelated"
    with pytest.warns(gb3.InferenceWarning, match=hint), pytest.raises(ZeroDivisionError):
        GB3QuantileRegressor(mu_features="x + g").fit(table, Y)
