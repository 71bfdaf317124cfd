import ast
import inspect
from graphlib import TopologicalSorter
from importlib.util import resolve_name

import pytest

import gb3quantile

from helpers import ROOT

ORDER = [
    "plot",
    "_inference",
    "_meta",
    "_estimators",
    "_results",
    "_checks",
    "_training",
    "_model",
    "_terms",
]
ORDER += ["_fitting", "_likelihood", "_distributions", "_tables", "_reports", "_math"]
PACKAGE = ROOT / "gb3quantile"


def test_imports_run_one_way():
    for k, folder in enumerate(ORDER):
        for path in (PACKAGE / folder).rglob("*.py"):
            depth = len(path.relative_to(PACKAGE).parts)
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.level == depth and node.module:
                    assert node.module.partition(".")[0] not in ORDER[:k], path


def imported(path, modules):
    """Yield the modules that a file imports anywhere, for types and in functions too."""
    package = ".".join(path.relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            names = (f"{source}.{alias.name}" for alias in node.names)
            yield from (name if name in modules else source for name in names)


def test_no_imports_form_a_circle():
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {name: set(imported(path, modules)) for name, path in modules.items()}
    assert "gb3quantile._terms.term" in graph["gb3quantile._terms.factor"]
    TopologicalSorter(graph).prepare()  # its CycleError lists the circle


def test_the_tests_mirror_the_package():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ORDER)
    tested = {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}
    assert tested == {folder.lstrip("_") for folder in ORDER} | {"package"}


@pytest.mark.parametrize("name", [name for name in gb3quantile.__all__ if name[0].isupper()])
def test_the_source_of_a_public_class_can_be_shown(name):
    assert f"class {name}(" in inspect.getsource(getattr(gb3quantile, name))
