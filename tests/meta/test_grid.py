import warnings

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import Ridge
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from gb3quantile import (
    GB3CovariateSelector,
    GB3QuantileRegressor,
    InflatedGB3QuantileRegressor,
    MultiQuantileGB3Regressor,
)
from gb3quantile.plot import CoefficientPathDisplay

from helpers import inflated_frame, paper_model

TAUS = [0.9, 0.1, 0.5]


def pipeline(model):
    return Pipeline([("scale", StandardScaler()), ("gb3", model)])


WRAPPED = {
    "estimator": paper_model,
    "pipeline": lambda tau: pipeline(paper_model(tau)),
    "search": lambda tau: GridSearchCV(paper_model(tau), {"link": ["logit", "probit"]}, cv=2),
    "search of pipeline": lambda tau: GridSearchCV(
        pipeline(paper_model(tau)), {"gb3__link": ["logit", "probit"]}, cv=2
    ),
    "selector": lambda tau: pipeline(GB3CovariateSelector(paper_model(tau, mu_features="all"))),
    "inflated": InflatedGB3QuantileRegressor,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRAPPED)
def test_agrees_with_separate_fits_for_any_n_jobs(frame, name):
    X, y = inflated_frame(600) if name == "inflated" else frame
    expected = np.column_stack([WRAPPED[name](tau).fit(X, y).predict(X) for tau in TAUS])
    for n_jobs in (1, 2):
        model = MultiQuantileGB3Regressor(WRAPPED[name](0.3), TAUS, rearrange=False, n_jobs=n_jobs)
        assert_allclose(model.fit(X, y).predict(X), expected, rtol=1e-10)
    assert model.summary().to_frame().columns.unique("tau").tolist() == TAUS


def test_wraps_a_default_selector(frame):
    model = MultiQuantileGB3Regressor(GB3CovariateSelector(), [0.2]).fit(*frame)
    chosen = model.estimators_[0]
    assert chosen.best_estimator_.tau == 0.2
    assert chosen.selected_["beta"] == ["t3"]
    assert model.estimator.estimator is None


@pytest.mark.filterwarnings("ignore::gb3quantile.ExtrapolationWarning")
def test_rearranging_removes_crossings_and_reports_them(frame):
    X, y = frame
    model, far = MultiQuantileGB3Regressor(paper_model(), TAUS).fit(X, y), 50 * X
    ordered = model.predict(far)[:, [1, 2, 0]]
    raw = model.set_params(rearrange=False).predict(far)[:, [1, 2, 0]]
    assert_array_equal(ordered, np.sort(raw, axis=1))
    assert model.crossing_rate(far) == (raw != ordered).any(axis=1).mean() > 0.1
    assert model.crossing_rate_ == model.crossing_rate(X)


def test_score_and_summary(frame):
    X, y = frame
    weights = np.arange(600) % 3
    model = MultiQuantileGB3Regressor(pipeline(paper_model()), TAUS).fit(
        X, y, sample_weight=weights
    )
    pairs = zip(TAUS, model.predict(X).T, strict=True)
    losses = [mean_pinball_loss(y, q, alpha=tau, sample_weight=weights) for tau, q in pairs]
    assert_allclose(model.score(X, y, weights), -np.mean(losses))
    alone = pipeline(paper_model(0.1)).fit(X, y, gb3__sample_weight=weights)[-1]
    table = model.summary().to_frame()[0.1]
    assert_allclose(table[["estimate", "std_error"]].T, [alone.params_, alone.std_errors_])
    assert f"({alone.std_errors_[1]:.4f})" in model.summary().to_markdown(digits=4)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["sequential", "threading", "loky"])
def test_warnings_arrive_labelled(frame, backend):
    noisy = FunctionTransformer(lambda X: warnings.warn("upstream", FutureWarning, 1) or X)
    model = MultiQuantileGB3Regressor(make_pipeline(noisy, paper_model(max_iter=1)), TAUS, n_jobs=2)
    with warnings.catch_warnings(record=True) as caught, joblib.parallel_config(backend):
        warnings.simplefilter("always")
        model.fit(*frame)
    ours = [
        str(w.message)[:24] + str(w.message)[-10:]
        for w in caught
        if w.category is ConvergenceWarning
    ]
    assert ours == [f"The fit did not converge (tau={tau})" for tau in TAUS]
    theirs = {str(w.message) for w in caught if w.category is FutureWarning}
    if backend != "threading":  # a thread may not swap the process's filters
        assert theirs == {f"upstream (tau={tau})" for tau in TAUS}


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_errors_arrive_labelled_and_leave_it_unfitted(frame, n_jobs):
    model = MultiQuantileGB3Regressor(n_jobs=n_jobs)
    with pytest.raises(ValueError, match=r"tau=0\.\d+: y is outside the bounds"):
        model.fit(frame[0], 100 * frame[1])
    with pytest.raises(NotFittedError):
        model.predict(frame[0])


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"taus": [0.5, 0.5]}, "distinct"),
        ({"taus": []}, "at least one"),
        ({"taus": [10, 90]}, "pass 0.1"),
        ({"estimator": Ridge()}, "found Ridge"),
        ({"estimator": GridSearchCV(pipeline(paper_model()), [{"gb3__tau": [0.1]}])}, "its grid"),
        ({"estimator": GridSearchCV(pipeline(paper_model()), {"gb3": [paper_model()]})}, "chose"),
    ],
)
def test_bad_parameters(frame, params, message):
    with pytest.raises(ValueError, match=message):
        MultiQuantileGB3Regressor(**params).fit(*frame)


@pytest.mark.slow
def test_progress(frame, capsys):
    MultiQuantileGB3Regressor(taus=TAUS).fit(*frame)
    assert not capsys.readouterr().out
    MultiQuantileGB3Regressor(taus=TAUS, verbose=1, n_jobs=2).fit(*frame)
    assert "tau 1 of 3" in capsys.readouterr().out


@pytest.mark.slow
def test_workers_share_the_blas_threads(frame, monkeypatch):
    def report(X):
        from threadpoolctl import threadpool_info

        warnings.warn(f"threads {max(p['num_threads'] for p in threadpool_info())}", stacklevel=1)
        return X

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    inner = make_pipeline(FunctionTransformer(report), paper_model())
    with pytest.warns(UserWarning, match="threads") as caught:
        MultiQuantileGB3Regressor(inner, TAUS, n_jobs=2).fit(*frame)
    assert max(int(str(w.message).split()[1]) for w in caught) <= max(joblib.cpu_count() // 2, 1)


@pytest.mark.slow
def test_on_a_dask_cluster(frame):
    X, y = frame
    multi = MultiQuantileGB3Regressor(paper_model(), TAUS, n_jobs=-1)
    search = GridSearchCV(paper_model(), {"link": ["logit", "probit"]}, cv=2, n_jobs=-1)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **loopback) as cluster,
        Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        multi.fit(X, y)
        search.fit(X, y)
        with pytest.warns(ConvergenceWarning, match=r"tau=0\.\d") as caught:
            clone(multi).set_params(estimator__max_iter=1, verbose=1).fit(X, y)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) >= 3
    assert sum(w.category is ConvergenceWarning for w in caught) == 3
    for fitted in (multi, search):
        assert_allclose(fitted.predict(X), clone(fitted).set_params(n_jobs=1).fit(X, y).predict(X))


@pytest.mark.slow
def test_threads_leave_the_warning_filters_alone(frame):
    pipeline = make_pipeline(StandardScaler(), paper_model())
    grid = MultiQuantileGB3Regressor(pipeline, np.arange(1, 13) / 13, n_jobs=4)
    with warnings.catch_warnings(action="error"), joblib.parallel_config("threading"):
        before, show = list(warnings.filters), warnings.showwarning
        for _ in range(4):
            grid.fit(*frame)
            assert (warnings.filters, warnings.showwarning) == (before, show)


def test_a_filter_on_a_warnings_text_works(frame):
    warnings.filterwarnings("ignore", "The fit did not converge")
    grid = MultiQuantileGB3Regressor(paper_model(max_iter=1), TAUS).fit(*frame)
    assert not grid.estimators_[0].converged_


@pytest.mark.parametrize(
    ("params", "said"),
    [
        ({}, (("t1", "t2", "t3"), False)),
        ({"link": "probit"}, (("t1", "t2", "t3"), True)),
        ({"alpha_features": ["t1"]}, (("t2", "t3"), True)),
        ({"precision_features": "all"}, None),
    ],
)
def test_slopes_that_the_model_forces_are_called_so(frame, params, said):
    grid = MultiQuantileGB3Regressor(GB3QuantileRegressor(**params, method="ml"), TAUS).fit(*frame)
    for shown in (grid.summary(), CoefficientPathDisplay.from_estimator(grid)):
        notes = (x for x in shown.notes if x.code == "equal-slopes-forced")
        assert [(x.columns, x.figures["nearly"]) for x in notes] == ([said] if said else [])
    slopes = np.array([fit.coef_ for fit in grid.estimators_])
    assert np.allclose(slopes, slopes[0], atol=1e-6) == (not params)
