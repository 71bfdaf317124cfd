import ast
import inspect

import pytest

import gb3quantile

from helpers import ROOT

ORDER = """
plot _inference _meta _estimators _model _terms _tables _reports _fitting _likelihood _math
"""


def test_imports_run_one_way():
    order = ORDER.split()
    for path in ROOT.glob("gb3quantile/*/*.py"):
        above = order[: order.index(path.parent.name)]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2 and node.module:
                assert node.module.partition(".")[0] not in above, path


@pytest.mark.parametrize("name", [name for name in gb3quantile.__all__ if name[0].isupper()])
def test_the_source_of_a_public_class_can_be_shown(name):
    assert f"class {name}(" in inspect.getsource(getattr(gb3quantile, name))
