"""scikit-learn's checks feed any real y, so they run on subclasses that squash it."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import (
    parametrize_with_checks,
)

from gb3quantile import (
    BinomialGB3QuantileRegressor,
    GB3QuantileRegressor,
    InflatedGB3QuantileRegressor,
)
from gb3quantile._likelihood import binomial
from gb3quantile._tables import informative


def squash(y):
    if y is None or np.iscomplexobj(np.asarray(y)):
        return y
    y = np.asarray(y, dtype=float)
    return np.where(np.isfinite(y), 0.5 + np.arctan(y) / np.pi, y)


class Squashing:
    def fit(self, X, y, sample_weight=None, clusters=None):
        return super().fit(X, squash(y), sample_weight, clusters)

    def score(self, X, y, sample_weight=None):
        return super().score(X, squash(y), sample_weight)


class Plain(Squashing, GB3QuantileRegressor):
    pass


class Inflated(Squashing, InflatedGB3QuantileRegressor):
    pass


class Binomial(Squashing, BinomialGB3QuantileRegressor):
    """The checks know of no trials, so every row has 1,000."""


@pytest.fixture(autouse=True)
def thousand_trials(monkeypatch):
    for module in (informative, binomial):
        monkeypatch.setattr(module, "read_trials", lambda column: np.full(len(column.values), 1e3))


REASON = "It fits 30 columns to 15 rows, which is refused. test_weights_count_rows covers weights."
EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": REASON,
    "check_sample_weight_equivalence_on_sparse_data": REASON,
}


# The checks' tiny tables have duplicate columns and responses that are exact functions of X.
# Those responses are not counts out of 1,000, and often take a few values.
@pytest.mark.filterwarnings("ignore:y (times the trials|is rounded):gb3quantile.GB3Warning")
@pytest.mark.filterwarnings("ignore:y takes only:gb3quantile.PiledResponseWarning")
@pytest.mark.filterwarnings("ignore::gb3quantile.AliasedColumnWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(
    [Plain(), Inflated(), Binomial(trials=0, mu_features=[0])],
    expected_failed_checks=lambda model: {} if isinstance(model, Binomial) else EXPECTED_FAILURES,
)
def test_estimator_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # without it, one check skips itself
    check(estimator)
