"""Digits, stars, names and widths, which a table needs before it goes into a paper."""

import pickle
import re
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.metrics import d2_pinball_score, r2_score

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor
from gb3quantile._reports.cells import Cell

from helpers import beta_frame, text_of

X, Y = beta_frame()
X = X.assign(
    household_income_in_2017=X["noise"] * 4e4, g=list("uvw") * 100, site=np.arange(300) // 10
)
FORMULA = "a * g + household_income_in_2017"
MODEL = GB3QuantileRegressor(mu_features=FORMULA, cov_type="robust").fit(X, Y)
GRID = gb3.MultiQuantileGB3Regressor(MODEL).fit(X, Y)
MIXED = GB3QuantileRegressor(mu_features="s(a) + (1 | site)").fit(X, Y)
REPORTS = {
    "summary": MODEL.summary(),
    "odds ratios": MODEL.summary(exponentiate=True),
    "grid": GRID.summary(),
    "percent": MODEL.effects(X),
    "effects": gb3.marginal_effects(GRID, X, step={"a": 1e-7}),
    "predictions": gb3.marginal_predictions(
        MODEL, X, at={"a": np.arange(30) / 30, "g": ["u", "v"]}
    ),
    "no keys": gb3.marginal_predictions(GRID, X),
    "compared": gb3.compare_models({"one": MODEL, "two": MIXED}),
    "groups": gb3.group_effects(MIXED),
    "influence": gb3.influence(MODEL, X, Y),
    "outliers": gb3.outliers(MODEL, X, Y),
}


def rows_of(markdown):
    lines = [x.replace("\\", "") for x in markdown.splitlines() if x.startswith("|")]
    return [[cell.strip() for cell in line[1:-1].split(" | ")] for line in lines]


@pytest.mark.parametrize("name", REPORTS)
def test_every_form_names_its_covariance_and_has_no_exponent(name):
    report = pickle.loads(pickle.dumps(REPORTS[name]))
    for text in (
        str(report),
        report._repr_html_(),
        report.to_markdown(),
        report.to_latex(digits=2, stars=True),
    ):
        assert "Covariance" in text
        assert not re.search(r"\de[-+]\d|\d\.(?![\d\s\\<]|$)", text)


@pytest.mark.parametrize("name", ["summary", "odds ratios", "percent", "groups", "outliers"])
def test_decimal_points_line_up(name):
    body = re.split(r"\n-{9,}\n", f"{REPORTS[name]}\n")[2].splitlines()
    assert len({tuple(x.start() for x in re.finditer(r"\.", row)) for row in body}) == 1
    for column in list(zip(*rows_of(REPORTS[name].to_markdown())[2:], strict=True))[-2:]:
        assert len({len(cell.partition(".")[2]) for cell in column}) == 1


@pytest.mark.parametrize("taus", [GRID.taus, np.arange(1, 20) / 20])
def test_a_grids_summary_fits_100_characters_and_loses_nothing(taus):
    grid = gb3.MultiQuantileGB3Regressor(GB3QuantileRegressor(mu_features="a"), taus).fit(X, Y)
    for report in (grid.summary(), GRID.summary()):
        assert max(map(len, str(report).splitlines())) <= 100
    text = str(grid.summary())
    assert (text.count("part ") == 1) == (len(taus) == 5)
    intercepts = [
        x
        for line in text.splitlines()
        if line.startswith("mu") and "intercept" in line
        for x in line.split()[2:]
    ]
    assert_allclose(
        np.array(intercepts, float), [fit.params_[0] for fit in grid.estimators_], atol=1e-3
    )


@given(st.floats(-1e30, 1e30), st.floats(-3, 3), st.none() | st.integers(0, 6))
def test_a_number_keeps_what_its_error_can_tell(value, log_ratio, digits):
    error = max(abs(value), 1e-30) * 10**log_ratio
    cell = Cell.estimate(value, error)
    for x, shown in ((value, cell), (error, cell.beside(error))):
        text = str(shown.piece(digits or 0, digits is not None, ()))
        assert "e" not in text
        assert abs(float(text.replace("×10^", "e")) - x) <= max(error, 0.005 * abs(x))
    assert float(text.replace("×10^", "e")) > 0


def test_digits_and_stars():
    frame, text = MODEL.summary().to_frame(), MODEL.summary().to_markdown(digits=2, stars=True)
    for row, (key, numbers) in zip(rows_of(text)[2:], frame.iterrows(), strict=True):
        assert row[2].count("*") == sum(numbers["p_value"] < x for x in (0.05, 0.01, 0.001))
        if "income" in key[1]:  # which two decimals would show as 0.00 (0.00)
            assert_allclose(float(row[3]), numbers["std_error"], 0.1)
        else:
            assert [row[2].rstrip("*"), row[3]] == [f"{x:z.2f}" for x in numbers[:2]]
    assert r"\* p \< 0.05, \*\* p \< 0.01, \*\*\* p \< 0.001." in text
    latex = gb3.compare_models({"m": MODEL}).to_latex(stars=[0.1])
    assert latex.count("$^{*}$") == np.sum(frame["p_value"].drop("precision") < 0.1)
    assert "*" not in MODEL.summary().to_markdown().partition("\n")[2]


def test_captions_and_new_names_are_raw_only_on_request():
    table = X.rename(columns={"a": "$a_1$"})
    report = GB3QuantileRegressor(mu_features="`$a_1$` * g").fit(table, Y).summary()
    names = {"g": r"$\gamma$", "std error": "SE", "mu": "50%", "absent": "x"}
    options = {"caption": r"At $\tau$", "label": "tab:main_1", "rename": names}
    raw, escaped = (report.to_latex(**options, escape=x) for x in (False, True))
    assert "\\caption{At $\\tau$}\n\\label{tab:main_1}" in raw
    assert r"\$a\_1\$:$\gamma${}[v]" in raw and r"Reference levels: $\gamma$ = u" in raw
    assert r"\gamma$" not in escaped and r"\tau$" not in escaped and r"50\% & " in escaped
    assert rows_of(report.to_markdown(rename=names))[0][3] == "SE"
    assert report.to_markdown(caption="*Main*", escape=False).startswith("***Main***")


@pytest.mark.parametrize(
    "options",
    [
        {"digits": -1},
        {"label": "a}"},
        {"caption": 3},
        {"stars": 3},
        {"rename": ["a"]},
        {"escape": "no"},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        MODEL.summary().to_latex(**options)


def test_several_taus_stand_side_by_side():
    report = gb3.marginal_effects(MODEL, X, ["a"], taus=[0.1, 0.9], by="g")
    header, _, *rows = rows_of(report.to_markdown(digits=6))
    assert header == ["column", "contrast", "g", "tau=0.1", "tau=0.9"]
    assert_allclose(
        np.array(rows)[::3, 3:].astype(float).T.ravel(), report.to_frame()["estimate"], atol=1e-6
    )
    assert rows_of(report.to_markdown(keep=["0.9"]))[0][3:] == ["tau=0.9"]


def test_odds_ratios():
    logs, ratios = (MODEL.summary(0.9, exponentiate=x).to_frame() for x in (False, True))
    ends = ["estimate", "lower", "upper"]
    assert_allclose(ratios[ends], np.exp(logs[ends]))
    assert_allclose(ratios["std_error"], ratios["estimate"] * logs["std_error"])
    assert_allclose(ratios["p_value"], logs["p_value"])
    both = gb3.compare_models({"one": MODEL, "two": MIXED}, exponentiate=True).to_frame()
    assert_allclose(both.loc[ratios.index, ("one", "estimate")], ratios["estimate"])
    assert both.loc[("mu", "(1 | site)"), ("two", "estimate")] == MIXED.group_sd_["mu:site"]
    assert_allclose(
        GRID.summary(exponentiate=True).to_frame()[0.5]["estimate"], ratios["estimate"], 1e-4
    )
    with pytest.raises(ValueError, match="need the logit link"):
        GB3QuantileRegressor(mu_features="a", link="probit").fit(X, Y).summary(exponentiate=True)


@pytest.mark.parametrize("weights", [None, np.arange(300) % 4])
def test_the_pseudo_r2_is_scikit_learns(weights):
    def shown(model):
        return float(re.search(r"Pseudo-R² (\S+),", text_of(model.summary()))[1])

    table, y, inside = X[["a"]].assign(n=20), Y.to_numpy(), np.arange(300) % 9 > 0
    model = GB3QuantileRegressor(0.9, mu_features="a").fit(table, y, weights)
    expected = d2_pinball_score(y, model.predict(table), alpha=0.9, sample_weight=weights)
    assert abs(shown(model) - expected) < 6e-4
    inflated = gb3.InflatedGB3QuantileRegressor(0.9, mu_features="a").fit(
        table, y * inside, weights
    )
    model.fit(table[inside], y[inside], None if weights is None else weights[inside])
    assert shown(inflated) == shown(model) and "between the bounds Cov" in text_of(
        inflated.summary()
    )
    y = np.random.default_rng(0).binomial(20, y) / 20
    counts = gb3.BinomialGB3QuantileRegressor(trials="n").fit(table, y, weights)
    assert (
        abs(shown(counts) - r2_score(y, counts.predict_mean(table), sample_weight=weights)) < 6e-4
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_every_table_compiles_and_fits_the_page(tmp_path):
    tables = "".join(report.to_latex(stars=True) + r"\clearpage" for report in REPORTS.values())
    document = rf"\documentclass{{article}}\begin{{document}}{tables}\end{{document}}"
    (tmp_path / "tables.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"]
    log = subprocess.check_output(command, cwd=tmp_path, errors="replace")
    assert not re.findall("Overfull.*|Float too large.*", log)


def test_a_new_name_reaches_calls_levels_and_contrasts():
    model = GB3QuantileRegressor(mu_features="exp(a) * g + (1 | site)").fit(X, Y)
    names = {"a": "Age", "g": "Arm", "u": "Placebo", "v": "≥ 1 mg", "site": "Site", "1": "one"}
    text = model.summary().to_markdown(rename=names).replace("\\", "")
    assert all(x in text for x in ("exp(Age):Arm[≥ 1 mg]", "(1 | Site)", "Arm = Placebo."))
    assert r"$\ge$ 1 mg vs Placebo" in gb3.marginal_effects(model, X).to_latex(rename=names)


def test_statistics_and_notes_can_be_dropped():
    header = rows_of(MODEL.summary().to_markdown(drop=["z", "interval", "intercept"]))[0]
    assert header == ["part", "term", "estimate", "std error", "p-value"]
    text = GRID.summary().to_markdown(keep=["a"], drop=["std error", "notes"])
    assert [row[2][0] for row in rows_of(text)[2:4]] == ["0", "["]
    assert "Covariance" in text and "standard error" not in text and "precision" not in text


def test_constant_keys_facts_and_measures_of_fit_can_be_dropped():
    drop = ["part", "Links", "log-likelihood", "notes"]
    text = GRID.summary().to_markdown(keep="mu", drop=drop)
    assert rows_of(text)[0][:2] == ["term", "tau=0.1"] and rows_of(text)[-1][0] == "pseudo-R²"
    assert "part: mu." in text and "Links" not in text and "log-likelihood" not in text
    assert "t" not in rows_of(MIXED.summary().to_markdown(drop="z"))[0]
    for name, words in (("part", "tells the rows apart"), ("Covariance", "must name")):
        with pytest.raises(ValueError, match=words):
            MODEL.summary().to_latex(drop=name)


def test_a_new_name_reaches_the_facts_but_not_their_words():
    names = {"site": "Site", "y": "the pass rate", "yes": "Smoker", "g": "Arm"}
    assert re.search(r"Groups: Site: 30.*Converged: yes", MIXED.summary().to_markdown(rename=names))
    text = gb3.marginal_effects(MODEL, X, ["a"], by="g").to_markdown(rename=names)
    assert "quantile of the pass rate, on the scale of the pass rate." in text and "by Arm" in text


def test_a_standard_deviation_is_marked_among_odds_ratios():
    assert re.search(r"site\) +sd 0\.", str(MIXED.summary(exponentiate=True)))


@pytest.mark.parametrize("name", ["grid", "compared", "summary"])
def test_latex_keeps_five_taus_in_one_piece(name):
    assert REPORTS[name].to_latex(stars=True, digits=2).count(r"\begin{tabular}") == 1


def test_a_new_name_reaches_operands_and_leaves_numbers_and_levels_whole():
    table = X.assign(x1=X["noise"], g=X["g"].map({"u": "0", "v": "a-b", "w": "w"}))
    model = GB3QuantileRegressor(mu_features="I(a**2) + exp(x1 + 2 * a) + g").fit(table, Y)
    text = model.summary().to_markdown(rename={"a": "Age", "x1": "Z", 2: "two"}).replace("\\", "")
    assert all(x in text for x in ("I(Age**2)", "exp(Z + 2 * Age)", "g[a-b]"))


def test_coefficients_that_are_not_logs_are_named_even_without_the_notes():
    model = GB3QuantileRegressor(mu_features="a", beta_link="softplus").fit(X, Y)
    for report in (
        model.summary(exponentiate=True),
        gb3.compare_models({1: model}, exponentiate=True),
    ):
        assert "Not exponentiated: beta." in report.to_markdown(drop="notes")


@pytest.mark.parametrize("name", ["summary", "grid", "compared"])
def test_a_measure_of_fit_goes_whole_under_any_spelling(name):
    text = REPORTS[name].to_markdown(drop=["pseudo-r2", "LOG-likelihood", "notes"])
    assert not re.search("seudo|ikelihood", text) and "Reference levels" in text
    assert "Reference" not in REPORTS[name].to_markdown(drop="Reference levels")
    text = MODEL.summary().to_markdown(drop="AIC")
    assert "AIC" not in text and f" BIC: {MODEL.bic_:.2f}." in text


@pytest.mark.parametrize(
    ("text", "written"),
    [("a:b:c", r"a\:b:c"), ("a:x_1:100:c", r"a\:x\_1\:100:c"), ("a:b", "a:b"), ("a: b", "a: b")],
)
def test_markdown_shows_no_name_between_colons_as_an_emoji(text, written):
    assert MODEL.summary().to_markdown(caption=text).startswith(f"**{written}**")
    for names in ({}, {"a": "b"}):
        report = GB3QuantileRegressor(mu_features="noise:a:g").fit(X, Y).summary()
        assert not re.search(r"(?<!\\):\w+:", report.to_markdown(rename=names))
