import ast
import inspect

import pytest

import gb3quantile

from helpers import ROOT

ORDER = ["plot", "_inference", "_meta", "_estimators", "_results", "_training", "_model", "_terms"]
ORDER += ["_fitting", "_likelihood", "_distributions", "_tables", "_reports", "_math"]
PACKAGE = ROOT / "gb3quantile"


def test_imports_run_one_way():
    for k, folder in enumerate(ORDER):
        for path in (PACKAGE / folder).rglob("*.py"):
            depth = len(path.relative_to(PACKAGE).parts)
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.level == depth and node.module:
                    assert node.module.partition(".")[0] not in ORDER[:k], path


def test_the_tests_mirror_the_package():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ORDER)
    tested = {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}
    assert tested == {folder.lstrip("_") for folder in ORDER} | {"package"}


@pytest.mark.parametrize("name", [name for name in gb3quantile.__all__ if name[0].isupper()])
def test_the_source_of_a_public_class_can_be_shown(name):
    assert f"class {name}(" in inspect.getsource(getattr(gb3quantile, name))
