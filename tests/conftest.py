import os
import sys

# The tests run in parallel, and their matrices are too small to gain from BLAS threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import matplotlib
import pytest
from hypothesis import settings

from helpers import paper_frame

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def frame():
    """600 rows of the paper's design, as a DataFrame and a response."""
    return paper_frame(600)


@pytest.fixture(autouse=True)
def no_figure_outlives_its_test():
    """Matplotlib warns of the 21st open figure, in whichever test happens to draw it."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def pytest_collection_modifyitems(items):
    """Start the longest tests first, so that no worker is left to run them alone at the end."""
    items.sort(key=lambda item: "test_benchmark_quick_mode" not in item.name)
