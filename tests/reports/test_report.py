"""Reports as Markdown and LaTeX, and several models in one table."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gb3quantile as gb3
from gb3quantile import GB3QuantileRegressor

from helpers import beta_frame, note_of, real

X, Y = beta_frame()
HOSTILE = r"[a_b] 5% & $x^2$ \input{f} | <b> #~ *"


def reports():
    table = X.rename(columns={"a": HOSTILE}).assign(g=["u|", "v_"] * 150)
    table.index = [f"{HOSTILE}{k}" for k in range(300)]
    model, y = GB3QuantileRegressor().fit(table, Y.to_numpy()), Y.to_numpy()
    grid = gb3.MultiQuantileGB3Regressor(taus=[0.2, 0.8]).fit(table, y)
    yield from (model.summary(), model.effects(table), grid.summary())
    yield from (gb3.marginal_effects(model, table, by="g"), gb3.influence(model, table, y))
    yield gb3.compare_models({HOSTILE: model})


@pytest.mark.parametrize("report", reports(), ids=range(6))
def test_names_stay_text_in_every_report(report):
    markdown, latex = report.to_markdown(), report.to_latex()
    assert r"\[a\_b\] 5% \& \$x^2\$ \\input{f} \| \<b\> \#\~ \*" in markdown
    assert r"{}[a\_b] 5\% \& \$x\textasciicircum{}2\$ \textbackslash{}input\{f\}" in latex
    for rows, separator in (
        (re.findall(r"^\|.*", markdown, re.M), r"\|"),
        (re.findall(r".*\\\\$", latex, re.M), "&"),
    ):
        assert len({len(re.findall(rf"(?<!\\){separator}", row)) for row in rows}) == 1


def test_p_values_infinite_shapes_and_notes():
    table = real("food_expenditure")
    report = (
        GB3QuantileRegressor(mu_features=["income", "persons"], method="ml")
        .fit(table, table["food_share"])
        .summary()
    )
    assert "| <0.001 |" in report.to_markdown()
    assert "| beta | intercept | inf |" in report.to_markdown()
    assert r"$<$0.001" in report.to_latex()
    assert r"beta & intercept & $\infty$" in report.to_latex()
    for text in (str(report), report.to_markdown(), report.to_latex()):
        assert "28.0" not in text
        assert note_of(report, "infinite-shape").text in " ".join(text.split())


def test_keep_and_drop():
    report = (
        GB3QuantileRegressor(mu_features="a * g", method="ml")
        .fit(X.assign(g=list("uvw") * 100), Y)
        .summary()
    )

    def shown(**options):
        return [
            row.split(" | ")[1].replace("\\", "")
            for row in report.to_markdown(**options).splitlines()
            if row[:1] == "|"
        ][2:]

    assert shown(keep=["a", ("mu", "g")]) == ["a", "g[v]", "g[w]"]
    assert shown(keep="mu", drop=["mu:intercept", "a:g", "g[w]"]) == ["a", "g[v]"]
    with pytest.raises(ValueError, match="keep has 'b'"):
        report.to_latex(keep=["b"])


@pytest.mark.parametrize("call", ["C(year)", "C(year, ref=2001)"])
def test_a_factor_in_a_call_goes_by_its_column(call):
    table = X.assign(year=[2000, 2001, 2002] * 100)
    report = GB3QuantileRegressor(mu_features=f"a * {call}").fit(table, Y).summary()
    kept = report.to_markdown(keep="year")
    assert kept == report.to_markdown(keep=call) and kept.count("| mu |") == 2
    assert report.to_markdown(keep="a:year").count("| mu |") == 2


def test_a_grid_names_its_family_groups_and_method_and_tests_its_smooths():
    table = X.assign(site=np.arange(300) // 10)
    model = gb3.InflatedGB3QuantileRegressor(mu_features="s(a) + (1 | site)", bounds=(0, 100))
    grid = gb3.MultiQuantileGB3Regressor(model, [0.25, 0.75]).fit(table, 100 * Y)
    text = " ".join(str(grid.summary()).split())
    assert text.startswith("Inflated GB3 quantile regressions")
    assert all(x in text for x in ("Bounds 0 to 100", "Groups site: 30", "Method REML"))
    assert grid.estimators_[0].summary().to_frame().loc[("mu", "s(a)"), "p_value"] < 0.001
    assert text.count("p < 0.001") == 2


def test_models_side_by_side():
    models = {
        "line": GB3QuantileRegressor().fit(X, Y),
        "curve": GB3QuantileRegressor(mu_features="s(a)").fit(X, Y),
    }
    report = gb3.compare_models(models)
    table = report.to_frame()
    assert_allclose(
        table["line"].dropna()[["estimate", "std_error", "p_value"]],
        models["line"].summary().to_frame().iloc[:, [0, 1, 3]],
    )
    assert_allclose(
        table.loc["fit", ("curve", "estimate")],
        [300, *(getattr(models["curve"], k) for k in ("log_likelihood_", "aic_", "bic_"))],
    )
    assert "AIC" in report.to_markdown(keep=["a"])
    assert "cannot be compared" not in report.to_markdown()
    assert (
        "cannot be compared"
        in gb3.compare_models(
            models | {"part": GB3QuantileRegressor().fit(X[9:], Y[9:])}
        ).to_markdown()
    )


def test_a_grids_summary_has_each_fits_intervals():
    grid = gb3.MultiQuantileGB3Regressor(taus=[0.2, 0.8]).fit(X, Y)
    assert np.allclose(
        grid.summary(0.9).to_frame()[0.8][["lower", "upper"]], grid.estimators_[1].conf_int(0.9)
    )
