import subprocess
import sys
import tracemalloc
from itertools import product

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logit
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor
from gb3quantile._tables.table import Table
from gb3quantile._terms.building import build_terms, read_training_columns
from gb3quantile._terms.formula.parts import read_assignments
from gb3quantile._terms.term import design_matrix
from gb3quantile._terms.variable import TrainingRows

from helpers import ROOT, beta_frame

X, Y = beta_frame()
RNG = np.random.default_rng(1)
X = X.assign(
    size=RNG.gamma(3, size=300), g=RNG.choice(list("uvw"), 300), h=RNG.choice(list("pq"), 300)
)
X = X.assign(k=RNG.integers(1, 4, 300), urban=RNG.uniform(size=300) < 0.5)


def fit(formula, table=X, **params):
    return GB3QuantileRegressor(mu_features=formula, **params).fit(table, Y)


def names(formula, table=X):
    return [name[3:] for name in fit(formula, table).param_names_[1:] if name.startswith("mu:")]


ATOMS = [
    "a",
    "noise",
    "g",
    "h",
    "C(k)",
    "np.log(size)",
    "I(a > 0.5)",
    "poly(size, 2)",
    "I(a / size)",
]
FORMULAS = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+:*/+:"), inner)
        | st.builds("(({} + {} + h) - {})".format, inner, inner, st.sampled_from(ATOMS[:3]))
        | st.builds("({} + {})**2".format, inner, inner)
    ),
    max_leaves=5,
)


@pytest.mark.filterwarnings("ignore:mu_features:gb3quantile.GB3Warning")
@pytest.mark.parametrize("seed", range(3))
@given(first=FORMULAS, second=FORMULAS)
def test_designs_span_what_formulaics_do(first, second, seed):
    formula, table = f"{first} {'+:+'[seed]} {second}" if seed < 2 else first, Table(X)
    parts = read_assignments({"mu": formula}, table, table.rows, ())
    data = read_training_columns(table, table.rows, parts, {})[1]
    terms = build_terms(parts["mu"], TrainingRows(table, data, np.ones(300)))
    ours = np.vstack([np.ones(300), design_matrix(terms, data)])
    theirs = formulaic.model_matrix(formula, X.astype({"g": object, "h": object})).to_numpy(float).T
    assert len(ours) == len(theirs)
    ranks = [
        np.linalg.matrix_rank(m / np.maximum(np.abs(m).max(1, keepdims=True), 1e-300), 1e-8)
        for m in (ours, theirs, np.vstack([ours, theirs]))
    ]
    assert ranks[0] == ranks[1] == ranks[2]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("log(size) * urban", ["log(size)", "urban[True]", "log(size):urban[True]"]),
        ("h / a", ["h[q]", "h[p]:a", "h[q]:a"]),
        ("g * h", ["g[v]", "g[w]", "h[q]", "g[v]:h[q]", "g[w]:h[q]"]),
        ('C(g, ref="w")', ['C(g, ref="w")[u]', 'C(g, ref="w")[v]']),
        ("C(k, ref=2) + I(a^2)", ["C(k, ref=2)[1]", "C(k, ref=2)[3]", "I(a^2)"]),
        ("~ 1 + a + a + np.log(size) + log( size )", ["a", "np.log(size)"]),
        (". - g - h - k - urban", ["a", "noise", "size"]),
        ("poly(a, degree=2)", ["poly(a, degree=2)[1]", "poly(a, degree=2)[2]"]),
        ("1", []),
        ("a %in% h", ["a:h[p]", "a:h[q]"]),  # these four are as R's terms() gives them
        ("a + size %in% a", ["a", "size:a"]),
        ("a %in% (size + noise)", ["a:size:noise"]),
        ("(a + size) %in% noise + k", ["k", "a:noise", "size:noise"]),
        ("(1 + a):size", ["a:size"]),
        ("a * 1 + h * h", ["a", "h[q]"]),
    ],
)
def test_terms_are_named_as_written(formula, expected):
    assert names(formula) == expected


@pytest.mark.parametrize(
    ("formula", "message", "expected"),
    [
        ("a * a", r"I\(x\*\*2\)", ["a"]),
        ("a + a:a", r"I\(x\*\*2\)", ["a"]),
        ("log(size):h:log(size)", "For a square", ["log(size):h[p]", "log(size):h[q]"]),
        ("(a)^2", r"I\(x\*\*2\)", ["a"]),
        ("a / size", "For a ratio", ["a", "a:size"]),
        ("a - size", "does nothing", ["a"]),
        ("size + a-size", "`a-size`", ["a"]),
    ],
)
def test_a_reading_that_is_unlikely_to_be_meant_is_rs_and_warns(formula, message, expected):
    with pytest.warns(gb3.GB3Warning, match=message):
        assert names(formula, X.assign(**{"a-size": X["noise"]})) == expected


@pytest.mark.parametrize("formula", ["s(a, by=k) + k", "k + s(a, by=k)", ". + s(a, by=k) - a"])
def test_the_levels_of_a_by_column_keep_their_means_when_they_are_numbers(formula):
    table = X[["a", "k"]]
    assert_allclose(fit(formula, table).predict(table), fit("s(a, by=k) + C(k)").predict(X), 1e-6)


def test_a_default_smooth_adapts_to_few_values():
    table = X.assign(nine=np.arange(300) % 9)
    assert_allclose(fit("s(nine)", table).params_, fit("s(nine, k=9)", table).params_)


@pytest.mark.parametrize("name", ["yield", "Grad.Rate", "año", "all", "s", "odd (name) + 1", "w1"])
def test_any_column_name_can_be_used(name):
    table = X.rename(columns={"size": name})
    for spelt in [f"`{name}`"] + [name] * (" " not in name):
        assert_array_equal(
            fit(f"a + {spelt}:log({spelt})", table).params_, fit("a + size:log(size)").params_
        )


def test_a_columns_exact_name_wins_and_an_array_has_x_names():
    assert names("a + noise", X.rename(columns={"size": "a + noise"})) == ["a + noise"]
    array = X[["a", "size"]].to_numpy()
    assert_array_equal(fit("x0 * log(x1)", array).params_, fit("a * log(size)").params_)


def test_functions_and_arithmetic_are_numpys():
    s, a = X["size"], X["a"]
    by_hand = [
        np.log1p(s),
        np.log2(s) * a,
        np.log10(s + 2),
        np.sqrt(s),
        np.exp(-a),
        logit(1 / (4 + s)),
    ]
    by_hand += [np.abs(a), -(a**2), 1.0 * (a >= s - 2), a / s]
    formula = "log1p(size) + I(log2(size) * a) + np.log10(size + 2) + sqrt(size) + exp(-a)"
    formula += " + logit(1 / (4 + size)) + abs(a) + I(-a**2) + I(a >= size - 2) + I(a / size)"
    expected = fit("all", np.column_stack(by_hand), method="ml")
    assert_allclose(fit(formula, method="ml").params_, expected.params_, rtol=1e-6)


def test_polynomials_are_formulaics():
    theirs = formulaic.model_matrix("0 + poly(size, 3)", X).to_numpy()
    assert_allclose(
        fit("poly(size, 3)", method="ml").params_,
        fit("all", theirs, method="ml").params_,
        rtol=1e-7,
    )


def test_one_row_is_predicted_as_it_is_among_others():
    model = fit("poly(a, 3) * h + s(size, by=g) + (1 | k/urban)", precision_features="s(noise)")
    for method in (model.predict, model.predict_interval, model.predict_confidence_interval):
        assert_allclose(method(X.iloc[[7]])[0], method(X)[7], rtol=1e-9)


def test_every_column_leaves_out_offsets_groups_and_named_smooths():
    model = fit(
        "s(all) + s(size, k=5) - noise",
        mu_offset="a",
        precision_features=". + (1 | g)",
        shape_penalty=9,
    )
    assert [key for key in model.edf_ if "intercept" not in key] == [
        *("mu:h", "mu:k", "mu:urban", "mu:s(size, k=5)"),
        *(f"precision:{term}" for term in ("noise", "size", "h", "k", "urban", "(1 | g)")),
    ]
    assert "mu:g" not in fit("all", precision_features="(1 | g)").edf_


@pytest.mark.parametrize(
    ("formula", "message", "place"),
    [
        ("a + log(siez)", "unknown column 'siez'. Did you mean 'size'", "siez"),
        ("y ~ a", "right-hand side", "y ~"),
        ("a - 1", "keeps its intercept", "1"),
        ("0 + a", "keeps its intercept", "0"),
        ("te(a, size)", r"gp\(a, b\)", "te"),
        ("tan(a)", "The functions are log", "tan"),
        ("a + (s(a) | g)", "a random slope is a column", "s(a)"),
        ("a + (0 | g)", "an effect must come before", "|"),
        ("a + (. | g)", "name the columns", "."),
        ("a + (a | g + h)", "write a group as", "(a | g + h)"),
        ("(a + size)**2**3", "cannot follow a power", "**"),
        ("g * a %in% h", "needs brackets", "%in%"),
        ("all - a", r"write \. for all", "all"),
        ("a + 1 | g", "needs its brackets", "|"),
        ("a + size**2", r"I\(x\*\*2\)", "2"),
        ("2 * a", r"inside I\(\)", "2"),
        ("a size", "must come here", "size"),
        ("a +", "must follow", "+"),
        ("(a + g", "never closed", "("),
        ("s(a, k=2)", "k must be a whole number", "s(a, k=2)"),
        ("s(a, bs='cr')", "has no bs", "s(a, bs='cr')"),
        ("poly(a)", "degree must be", "poly(a)"),
        ("log(s(a))", "inside another call", "log(s(a))"),
        ("I(1)", "holds no column", "I(1)"),
        ("a.mean", "attributes", "a.mean"),
        ("I(a.mean())", "not a function", "a.mean"),
        ("I(a[0])", "never run", "["),
        ("{a + 1}", "must come here", "{"),
        ("__import__('os')", "not a function", "__import__"),
        ("I((a)(size))", "not a function", "a"),
        ("I(lambda: a)", "never run", ":"),
    ],
)
def test_a_bad_formula_points_to_the_place(formula, message, place):
    with pytest.raises(ValueError, match=message) as error:
        fit(formula)
    *_, shown, marks = str(error.value).splitlines()
    assert shown[marks.index("^") : len(marks)] == place


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (
            "log(k - 1)",
            r"log\(k - 1\) is undefined.*positive.*row \d+\. Column 'k' of X is 1 there",
        ),
        ("I(a / (k - 2))", "divides by 0"),
        ("I(a + 9**9**9)", "too large"),
        ("s(g)", "smooth of the factor 'g'"),
        ("s(k, k=10)", "too few values.*k=3"),
        ("poly(k, 3)", "Lower the degree"),
        ("s(a, by=size)", "needs a factor"),
        ("s(a):g", "by=g"),
        ("C(g, ref='z')", "reference that is not"),
        ("log(g)", "'g' of X holds text"),
        (" ", "empty formula"),
        ("1 / a", r"I\(1 / x\)"),
        (". + 1 / a", r"I\(1 / x\)"),
        ("a:(size - size)", "no term on one side"),
        ("a - (1 + size)", "keeps its intercept"),
        (":".join(f"I(a + {k})" for k in range(12)), "variables in one term"),
    ],
)
def test_a_formula_that_the_data_cannot_bear(formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula)


@given(
    st.lists(
        st.sampled_from([*"ag+-:*/()|,.=^1 2`'~", "**", "s(", "C(", "I(", "k=", "all", "%in%"]),
        max_size=8,
    )
)
@pytest.mark.filterwarnings("ignore:mu_features:gb3quantile.GB3Warning")
@pytest.mark.parametrize("start", ["", "a + ", "I(a ", "(a + g)"])
def test_nonsense_is_read_or_refused_in_words(start, words):
    table = Table(X)
    try:
        parts = read_assignments({"mu": start + "".join(words)}, table, table.rows, ())
    except ValueError as error:
        assert "mu_features" in str(error)
    else:
        assert all(variable.sources for term in parts["mu"] for variable in term.variables)


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [
        "x0 + " * 1_000_000 + "x0",
        " + ".join(f"I(x0 + {k})" for k in range(2500)),
        "(" * 5000 + "x0" + ")" * 5000,
        "log(" * 100 + "x0" + ")" * 100,
        "I(" + "x0 + " * 3000 + "1)",
        "(.)**999999",
        " * ".join(f"x{k}" for k in range(60)),
        ":".join(["(.)"] * 40),
        ":".join(f"C(x{k})" for k in range(10)),
        " + ".join(["(.):x0"] * 1500),
        " + ".join(f"s(x{k}, k=200)" for k in range(60)),
    ],
    ids=range(11),
)
def test_an_enormous_formula_is_refused_before_it_is_built(formula):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit|too long|nested"):
            fit(formula, np.random.default_rng(0).normal(size=(300, 60)))
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_formula_needs_no_other_package():
    code = """
import sys
sys.modules["formulaic"] = sys.modules["patsy"] = None
import gb3quantile as gb3
X, y = gb3.datasets.make_gb3_regression(random_state=0)
gb3.GB3QuantileRegressor(mu_features="s(x0) + x1 * I(x0 > 0)").fit(X, y)
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


@pytest.mark.filterwarnings("ignore:mu_features:gb3quantile.GB3Warning")
@pytest.mark.parametrize("operators", list(product("+-:*/", repeat=2)), ids="".join)
def test_operators_bind_as_formulaics_do(operators):
    formula, table = "k + a {} (size + a) {} (noise + g + h)**2".format(*operators), Table(X)
    ours = read_assignments({"mu": formula}, table, table.rows, ())["mu"]
    theirs = formulaic.Formula(f"0 + {formula}")
    assert {frozenset(x.label.split(":")) for x in ours} == {
        frozenset(str(x).split(":")) for x in theirs
    }


@pytest.mark.parametrize(
    "formula",
    [
        "(" * 5000 + "a" + ")" * 5000,
        "a + a * a:(" * 26 + "a" + ")" * 26,
        "I(" + "-" * 5000 + "a)",
        "I(" + "-" * 9000 + "a" + "," * 5000 + ")",
    ],
    ids=range(4),
)
def test_deep_nesting_is_refused_in_words(formula):
    with pytest.raises(ValueError, match="nested more than 25|too long|cannot be read"):
        fit(formula)


def test_the_deepest_nesting_and_a_long_sum_are_read():
    assert names("h + h * h:(" * 25 + "h" + ")" * 25) == names("h + " * 3000 + "h") == ["h[q]"]


def test_formulas_in_a_pipeline_a_search_and_a_grid():
    table = X[["a", "noise"]]
    pipeline = make_pipeline(StandardScaler(), GB3QuantileRegressor())
    search = GridSearchCV(pipeline, {"gb3quantileregressor__mu_features": ["x1", "s(x0)"]}, cv=2)
    grid = gb3.MultiQuantileGB3Regressor(search, [0.2, 0.7]).fit(table, Y)
    assert_allclose(grid.predict(table)[:, 1], fit("s(a)", tau=0.7).predict(X), rtol=1e-5)
    assert "edf" in str(grid.summary())


def test_effects_move_a_column_in_every_term_or_refuse():
    model = fit("a * g + I(a**2) + log(size):a + s(size)")
    found = model.effects(X).to_frame()["percent_change"]["mu"]
    assert list(found.index) == ["a", "g[v]", "g[w]", "size"]
    for term, before, after in (
        ("a", {}, {"a": X["a"] + 1}),
        ("size", {}, {"size": X["size"] + 1}),
        ("g[w]", {"g": "u"}, {"g": "w"}),
    ):
        ratio = model.predict(X.assign(**after)) / model.predict(X.assign(**before))
        assert_allclose(found[term], 100 * np.mean(ratio - 1))
    with pytest.raises(ValueError, match="cannot move 'size'.*smaller step"):
        model.effects(X, step={"size": -5})


def test_terms_are_tested_whole():
    model = fit("a * g + poly(size, 2)")
    assert gb3.wald_test(model, [("mu", "a:g")]) == gb3.wald_test(model, ["mu:a:g[v]", "mu:a:g[w]"])
    assert gb3.wald_test(model, [("mu", "poly(size,2)")]).df == 2
    assert gb3.likelihood_ratio_test(fit("a + C(g, ref='v') + size + I(size**2)"), model).df == 2


@pytest.mark.parametrize(
    "params", [{}, {"criterion": "bic"}, {"criterion": "bic", "method": "exhaustive"}]
)
def test_the_selector_keeps_a_main_effect_while_its_interaction_stays(params):
    table = X.assign(a=X["a"] * np.where(X["h"] == "p", 1, -1))
    full = GB3QuantileRegressor(mu_features="a * h + noise * h")
    selector = gb3.GB3CovariateSelector(full, threshold=0.001, **params).fit(table, Y)
    assert selector.selected_["mu"] == ["a", "h", "a:h"]
    for terms in (step["selected"]["mu"] for step in selector.history_):
        assert all(main in terms for term in terms for main in term.split(":"))
    assert_array_equal(selector.predict(table), fit("a * h", table).predict(table))


def test_the_selector_drops_smooths_whole_and_keeps_groups():
    full = GB3QuantileRegressor(mu_features="s(a) + s(noise, by=h) + (1 | g)")
    selector = gb3.GB3CovariateSelector(full, threshold=0.001).fit(X, Y)
    assert selector.selected_["mu"] == ["s(a)", "(1 | g)"]
    assert [step["column"] for step in selector.history_[1:]] == ["s(noise, by=h)", "h"]


def test_text_codes_are_taken_at_their_word_as_factors_and_groups():
    table = pd.DataFrame({"a": X["a"], "zip": [f"{k % 200:05}" for k in range(300)]})
    assert len(fit("a + (1 | zip)", table).group_effects_["mu:zip"]) == 200
    assert len(fit("C(zip)", table.assign(zip=table["zip"].str[-1])).mu_coef_) == 9


def test_a_by_column_of_codes_is_a_factor_in_its_interactions_too():
    assert_allclose(fit("s(a, by=k) + k * h").predict(X), fit("s(a, by=k) + C(k) * h").predict(X))
