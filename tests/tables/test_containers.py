import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from gb3quantile import GB3QuantileRegressor, MultiQuantileGB3Regressor

from helpers import beta_frame, shared_fit

X, Y = beta_frame(100)
CONTAINERS = {
    "record batch": lambda table: pa.RecordBatch.from_pandas(table, preserve_index=False),
    "structured array": lambda table: table.to_records(index=False),
    "dict": lambda table: table.to_dict("list"),
    "dicts": lambda table: table.to_dict("records"),
    "named tuples": lambda table: list(table.itertuples(index=False)),
    "series": lambda table: [row for _, row in table.iterrows()],
}


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
@pytest.mark.parametrize("make", [GB3QuantileRegressor, MultiQuantileGB3Regressor])
def test_named_columns_are_read_by_name(convert, make):
    model, reordered = shared_fit(make(), X, Y), convert(X[["noise", "a"]])
    assert_array_equal(model.predict(reordered), model.predict(X))
    assert_array_equal(make().fit(convert(X), Y).predict(reordered), model.predict(X))


def test_names_that_cannot_be_read_are_refused():
    class Sheet:
        columns = ["noise", "a"]

        def __array__(self, dtype=None, copy=None):
            return np.asarray(X[self.columns])

    with pytest.raises(TypeError, match="Sheet with named columns"):
        GB3QuantileRegressor().fit(X, Y).predict(Sheet())
