"""The code that the project shows its users must run."""

import doctest
import inspect
import os
import re
import runpy
import subprocess
import sys
import tomllib
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sklearn

import gb3quantile

from helpers import ROOT, data_dir

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFRESH = runpy.run_path(str(ROOT / "docs/refresh.py"))
refresh, isolated = REFRESH["refresh"], REFRESH["isolated"]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def run(*arguments, cwd):
    strict = ["-W", "error::UserWarning", "-W", "error::RuntimeWarning"]
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, *strict, *map(str, arguments)]
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_page_code_gives_the_output_shown(page, tmp_path, monkeypatch):
    for name in ("shap", "mapie") if page.stem == "other-tools" else ():
        pytest.importorskip(name)
    monkeypatch.chdir(tmp_path)
    refresh(page, check=True)


@pytest.fixture
def stale_page(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nprint('rate', 0.25)\n```\n\n```text\nrate 0.28\n```\n")
    return page


def test_stale_output_is_noticed(stale_page):
    with pytest.raises(SystemExit, match="stale output"):
        refresh(stale_page, check=True)
    refresh(stale_page, check=False)
    assert "```text\nrate 0.25\n" in stale_page.read_text()


@pytest.mark.slow
def test_stale_output_is_noticed_from_the_command_line(stale_page, tmp_path):
    with pytest.raises(AssertionError, match="stale output"):
        run(ROOT / "docs/refresh.py", "--check", stale_page, cwd=tmp_path)
    run(ROOT / "docs/refresh.py", stale_page, cwd=tmp_path)
    assert "```text\nrate 0.25\n" in stale_page.read_text()


def test_a_page_leaves_nothing_to_the_next_even_if_it_fails(tmp_path):
    def state():
        options = np.get_printoptions(), np.geterr(), sklearn.get_config(), pd.options.display.width
        return *options, list(warnings.filters), plt.rcParams["font.size"], plt.get_fignums()

    code = """
import warnings, matplotlib.pyplot as plt, numpy as np, pandas as pd, sklearn
assert "left" not in globals()
left = plt.figure()
warnings.simplefilter("ignore")
np.set_printoptions(precision=2)
np.seterr(all="ignore")
pd.set_option("display.width", 33)
sklearn.set_config(transform_output="pandas")
plt.rc("font", size=33)
raise LookupError
"""
    (page := tmp_path / "page.md").write_text(f"```python{code}```\n")
    before = state()
    for _ in range(2):
        with pytest.raises(LookupError):
            refresh(page, check=True)
        assert state() == before


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


EXAMPLES = {
    "quickstart": "Coverage",
    "pipeline": "LOWINC_sp_0",
    "search": "Chosen: {'link': 'cloglog', 'tau': 0.25}",
    "quantile_grid": "tau=0.9",
    "zeros_and_ones": "rank[senior]",
}


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda p: p.stem)
def test_example(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with isolated():
        runpy.run_path(str(path), run_name="__main__")
    assert EXAMPLES[path.stem] in capsys.readouterr().out


def test_each_figure_stands_beside_the_code_that_draws_it():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    drawn = set(re.findall(r"```\n\n!\[[^]]*\]\(\S*figures/(\w+)\.png\)", text))
    kept = {path.stem for path in ROOT.glob("docs/figures/*.png")}
    assert kept - drawn == {"chile_paths", "chile_residuals"}  # benchmarks/chile.py draws these


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    sorted(
        {path.stem for path in ROOT.glob("benchmarks/*.py")} - {"common", "one_thread", "peers"}
    ),
)
def test_benchmark_quick_mode(name, tmp_path):
    arguments = [] if name in ("speed", "waits") else ["--jobs", 1]
    if name in (
        "inflation",
        "accuracy",
        "recipe",
        "stack",
        "counts",
        "real_fits",
        "scaling",
        "quantile_loss",
    ):
        arguments += ["--data", data_dir()]
    if name == "chile":
        arguments += [data_dir() / "chile_cfr.csv", "--output", tmp_path]
    assert "| --- |" in run(ROOT / "benchmarks" / f"{name}.py", "--quick", *arguments, cwd=tmp_path)


PUBLIC = {
    f"{module.__name__}.{name}".removeprefix("gb3quantile."): getattr(module, name)
    for module in (gb3quantile, gb3quantile.plot, gb3quantile.datasets)
    for name in module.__all__
    if name not in ("plot", "datasets")
}


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   (\w[\w.]*)$", (ROOT / "docs/reference.rst").read_text(), re.M)
    assert sorted(listed) == sorted(PUBLIC)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name == "GB3CovariateSelector"))
        for name in PUBLIC
        if "Warning" not in name or name == "GB3Warning"
    ],
)
def test_each_docstring_has_an_example_that_holds(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert failed == 0 < attempted


def test_the_guide_lists_every_warning():
    guide = (ROOT / "docs/guide.md").read_text(encoding="utf-8")
    assert [name for name in PUBLIC if "Warning" in name and f"`{name}`" not in guide] == []


@pytest.mark.parametrize("name", [name for name in PUBLIC if name.endswith("Regressor")])
def test_each_parameter_of_an_estimator_is_described(name):
    entries = re.findall(r"^([\w, ]+) : .+\n    \S", inspect.getdoc(PUBLIC[name]), re.M)
    described = {parameter for entry in entries for parameter in entry.split(", ")}
    assert set(inspect.signature(PUBLIC[name]).parameters) <= described


@pytest.mark.slow
def test_optional_packages_are_imported_late(tmp_path):
    code = """
import sys
class Absent:
    def find_spec(self, name, *_):
        if name in ("pandas", "polars", "matplotlib", "statsmodels"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent())
import gb3quantile as g
X, y = g.datasets.make_gb3_regression(random_state=0)
model = g.GB3QuantileRegressor().fit(X, y)
draw = g.plot.QuantileCurveDisplay.from_estimator
for call in (model.summary().to_frame, lambda: draw(model, X)):
    try:
        call()
    except ImportError as error:
        print(error)
"""
    assert re.findall(r"pip install (\w+)", run("-c", code, cwd=tmp_path)) == [
        "pandas",
        "matplotlib",
    ]


def test_the_oldest_versions_tested_are_the_declared_lower_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = (ROOT / ".ci/oldest.txt").read_text().split()
    tested = {pin.replace("==", ">=").removesuffix(".0") for pin in pins}
    assert set(project["dependencies"] + project["optional-dependencies"]["examples"]) <= tested


def test_each_source_that_the_code_cites_is_in_the_references():
    listed = (ROOT / "docs/model.md").read_text(encoding="utf-8").split("## References")[1]
    code = " ".join(p.read_text(encoding="utf-8") for p in ROOT.glob("gb3quantile/**/*.py"))
    cited = re.findall(r"([A-Z][\w-]+)(?:'s| et al\.)?\s+\(?((?:19|20)\d\d)[),;]", code)
    assert len(cited) > 50
    for author, year in cited:
        assert re.search(rf"{author}\b.*\({year}\)", listed), (author, year)
