import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gb3quantile import BinomialGB3QuantileRegressor, plot

from helpers import symmetric


@pytest.mark.parametrize(("slope", "y_label"), [(0, "Observed"), (0.1, "Observed"), (1, "z-score")])
def test_just_the_marked_points_lie_beyond_the_outer_curves(slope, y_label):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=600), "n": rng.integers(5, 40, 600) ** 2})
    y = rng.binomial(X["n"], symmetric(rng, slope * X["x"] - 2.5)) / X["n"]
    model = BinomialGB3QuantileRegressor(trials="n", mu_features="x" if slope else None).fit(X, y)
    display = plot.FunnelDisplay.from_estimator(model, X, y, levels=[0.8, 0.95])
    upper, lower = display.ax_.lines[-2:]
    for points, is_marked in zip(display.ax_.collections, (False, True), strict=False):
        x, height = points.get_offsets().T
        high, low = (
            np.interp(np.log(x), np.log(c.get_xdata()), c.get_ydata()) for c in (upper, lower)
        )
        assert len(x) > 10 and np.all(((height > high) | (height < low)) == is_marked)
    assert display.ax_.get_ylabel().startswith(y_label)
    if y_label == "z-score":  # which is 0 at the median count, and not at the mean
        is_above = y > model.predict_quantiles(X, [0.5], observed=True)[:, 0]
        assert np.all(
            display.ax_.collections[0].get_offsets()[:, 1][is_above[display.p_values >= 0.05]] > 0
        )
    n_moved = sum(len(lines.get_segments()) for lines in display.ax_.collections[2:])
    assert (n_moved > 0) == (slope == 0.1)  # like rows share the typical row's limits
    assert f"over {stats.binom.ppf(0.95, 600, 0.05):.0f})" in display.ax_.collections[1].get_label()
