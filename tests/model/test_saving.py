import io
import pickle
import re
import subprocess
import sys
from contextlib import nullcontext

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from save_dates_fixture import FILE, tables
from save_fixture import FOLDER, results, training_rows
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from gb3quantile import (
    GB3CovariateSelector,
    GB3QuantileRegressor,
    GB3Warning,
    InferenceWarning,
    InflatedGB3QuantileRegressor,
    MultiQuantileGB3Regressor,
    bootstrap,
    compare_models,
    likelihood_ratio_test,
    pinball_scorer,
)
from gb3quantile._model.saving import FORMAT_VERSION
from gb3quantile._records import SCHEMA

from helpers import ROOT, codes, paper_frame, paper_model


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", [*range(1, FORMAT_VERSION + 1), "8_surfaces"])
def test_every_released_format_opens_whole_and_predicts_the_same(version):
    saved = pickle.loads((FOLDER / f"format_{version}.pkl").read_bytes())
    X = pd.DataFrame(saved["X"])
    for model, y, expected in saved["cases"].values():
        found = results(model, X, y)
        for name, value in ((name, found[name]) for name in expected):
            if (version, name) == (1, "interval") and hasattr(model, "zero_coef_"):
                # That release formed the masses' interval on the odds, which was corrected.
                assert np.all((value[:, 0] < model.predict(X)) & (model.predict(X) < value[:, 1]))
                continue
            if (
                name == "summary" and value.shape != expected[name].shape and hasattr(model, "taus")
            ):  # it has gained intervals
                value = value[:, np.arange(value.shape[1]) % 4 < 2]
            assert_allclose(value, expected[name], rtol=1e-9, atol=1e-12, err_msg=name)
        assert repr(clone(model)) == repr(model)
        assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), found["predict"])
        assert saved["scorers"][0](model, X, y) < 0


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_dates_of_format_9_predict_the_same():
    cases, X = pickle.loads(FILE.read_bytes()), tables()
    for (name, formula), (model, expected) in cases.items():
        assert_allclose(model.predict(X[name]), expected, 1e-9, err_msg=f"{name} {formula}")
    in_utc = X["zoned"].assign(t=X["zoned"]["t"].dt.tz_convert("UTC"))
    model, expected = cases["zoned", "(1 | t)"]
    assert_allclose(model.predict(in_utc), expected, 1e-9)
    model = cases["zoned", "s(t) + s(t, period=1)"][0]
    with pytest.warns(GB3Warning, match="was in UTC-5"):
        model.predict(in_utc)
    with pytest.raises(ValueError, match="has no time zone"):
        model.predict(X["naive"])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_saved_model_can_be_tested_against_a_fresh_one(version):
    cases = pickle.loads((FOLDER / f"format_{version}.pkl").read_bytes())["cases"]
    saved, (X, y) = cases["multi"][0].estimators_[0], training_rows()
    small = GB3QuantileRegressor(0.8, mu_features="I(2 * a - b)", method="ml").fit(X, y)
    unchecked = pytest.warns(InferenceWarning, match="could not be checked")
    with unchecked if version == 1 else nullcontext():
        result = likelihood_ratio_test(small, saved)
    assert_allclose(result, likelihood_ratio_test(small, clone(saved).fit(X, y)), rtol=1e-6)
    assert ("rows-not-checked" in codes(compare_models({"a": small, "b": saved}))) == (version == 1)
    if version > 1:
        with pytest.raises(ValueError, match="not nested"):
            likelihood_ratio_test(small.set_params(mu_features=["c"]).fit(X, y), saved)


def test_the_written_schema_is_the_one_that_is_saved():
    page, written = (ROOT / "docs/saved-format.md").read_text(encoding="utf-8"), {}
    assert f"format version is **{FORMAT_VERSION}**" in page
    records, terms = page.split("## Older formats")[0].split("## The terms' records")
    for text, common in ((records, set()), (terms, {"label", "sources", "identity"})):
        for first, second in re.findall(r"^\|([^|]*)\|([^|]*)\|", text, re.M)[2:]:
            if first.strip():
                tags = re.findall(r"`(\w+)`", first)
            for tag in tags:
                written.setdefault(tag, set(common)).update(re.findall(r"`(\w+)`", second))
    assert written == {tag: set(keys) for tag, keys in SCHEMA.values()}


@pytest.mark.parametrize(
    "model",
    [
        paper_model(cov_type="robust"),
        InflatedGB3QuantileRegressor(),
        GB3QuantileRegressor(mu_features="s(t1) + poly(t2, 2):t3", precision_features="all"),
        MultiQuantileGB3Regressor(taus=[0.2, 0.8]),
        GB3CovariateSelector(paper_model()),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_pickle_holds_plain_data_that_does_not_grow_with_the_rows(model):
    small, large = (pickle.dumps(model.fit(*paper_frame(n))) for n in (1000, 4000))
    assert abs(len(large) - len(small)) < 100
    assert {x for x in modules_named(large) if not x.startswith("numpy")} == {"gb3quantile"}


def test_joblib_with_memory_mapping(frame, tmp_path):
    X, y = frame
    model = paper_model(warm_start=True).fit(X, y)
    joblib.dump(model, tmp_path / "model")
    loaded = joblib.load(tmp_path / "model", mmap_mode="r")
    assert_array_equal(loaded.predict_confidence_interval(X), model.predict_confidence_interval(X))
    assert np.allclose(loaded.fit(X, y).params_, model.params_)


def test_a_newer_format_is_refused(frame):
    state = paper_model().fit(*frame).__getstate__() | {"_format_version": FORMAT_VERSION + 1}
    with pytest.raises(ValueError, match="Upgrade gb3quantile"):
        GB3QuantileRegressor().__setstate__(state)


def test_a_kind_of_term_from_a_newer_release_is_refused(frame):
    state = paper_model().fit(*frame).__getstate__()
    state["_state"]["parts"]["mu"]["terms"][1]["__kind__"] = "Hinge"
    with pytest.raises(ValueError, match="Hinge. Upgrade gb3quantile"):
        GB3QuantileRegressor().__setstate__(state)


def test_a_saved_search_names_no_private_module(frame):
    search = GridSearchCV(paper_model(), {"tau": [0.3]}, scoring=pinball_scorer, cv=2).fit(*frame)
    saved = pickle.dumps(search)
    assert b"gb3quantile._" not in saved
    assert pickle.loads(saved).score(*frame) == search.score(*frame)


@pytest.mark.slow
def test_format_1_opens_before_the_package_is_imported():
    code = "import pickle; old = pickle.loads(b'cgb3quantile._tools.scorers\\n_PinballScorer\\n.')"
    code += "; import gb3quantile; print(old is type(gb3quantile.pinball_scorer))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT).strip() == b"True"


def modules_named(saved):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    Recorder(io.BytesIO(saved)).load()
    return named


@pytest.mark.parametrize(
    ("name", "given", "saved"),
    [
        ("mu_features", pd.Index(["t1", "t2"]), ["t1", "t2"]),
        ("mu_features", pl.Series(["t1", "t2"]), ["t1", "t2"]),
        ("mu_features", pd.Series({"t1": True, "t2": False, "t3": True}), [True, False, True]),
        ("mu_features", [np.str_("t1"), np.int64(1)], ["t1", 1]),
        ("mu_features", slice(np.int64(2)), slice(2)),
        ("tau", np.float32(0.25), 0.25),
        ("bounds", (np.int64(0), np.float64(1)), (0, 1.0)),
        ("resolution", np.arange(11) / 10, [k / 10 for k in range(11)]),
        ("monotonic_cst", np.array([1, 0, 0]), [1, 0, 0]),
        ("monotonic_cst", pd.Series([1, 0, 0]), [1, 0, 0]),
        ("monotonic_cst", pd.Series({"t2": 1, "t1": 1}), {"t2": 1, "t1": 1}),
        ("monotonic_cst", {np.str_("t1"): np.int8(1)}, {"t1": 1}),
    ],
)
def test_parameters_are_saved_as_builtins_of_the_same_meaning(frame, name, given, saved):
    X, y = frame
    y = (np.floor(10 * y) + 0.5) / 10 if name == "resolution" else y
    model = GB3QuantileRegressor(**{name: given}).fit(X, y)
    loaded = pickle.loads(pickle.dumps(model))
    assert getattr(model, name) is given
    assert pickle.dumps(getattr(loaded, name)) == pickle.dumps(saved)
    assert_array_equal(clone(loaded).fit(X, y).params_, model.params_)


def test_a_grid_and_a_selector_save_builtins_too(frame):
    inner = GB3QuantileRegressor(mu_features=frame[0].columns[:2])
    grid = MultiQuantileGB3Regressor(inner, pd.Series([0.2, 0.8])).fit(*frame)
    selector = GB3CovariateSelector(inner, threshold=np.float64(0.1)).fit(*frame)
    saved = pickle.dumps([grid, selector])
    grid, selector = pickle.loads(saved)
    assert b"pandas" not in saved
    assert grid.taus == [0.2, 0.8] and type(selector.threshold) is float


class Subclass(GB3QuantileRegressor):
    pass


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_every_protocol_names_only_what_the_oldest_numpy_has(frame, protocol):
    X, y = frame
    model = paper_model().fit(X, y)
    grid = MultiQuantileGB3Regressor(taus=[0.2, 0.8]).fit(X, y)
    others = Subclass().fit(X, y), grid, model.summary(), bootstrap(model, X, y, n_resamples=2)
    saved = pickle.dumps([model, *others], protocol)
    of_numpy = {x.replace("._core", ".core") for x in modules_named(saved) if "numpy" in x}
    assert of_numpy == {"numpy", "numpy.core.multiarray"}
    assert_array_equal(pickle.loads(saved)[0].predict_interval(X), model.predict_interval(X))
