"""Several fitted models side by side: a grid of taus, or any that a user names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._model.model import Model
from .._reports.report import Report, number
from .._typing import Array
from .summary import Line, facts_of, lines, numbers, shown_estimate, summary_notes
from .wald import critical_value


def aligned(models: Sequence[Model]) -> dict[tuple[str, str], list[Line]]:
    """Return the rows of several models by term, with an empty one where a model lacks it."""
    by_model = [{line.key: line for line in lines(model)} for model in models]
    keys = dict.fromkeys(key for table in by_model for key in table)
    order = list(models[0].family.penalty_arguments) + [part for part, _ in keys]
    index = sorted(keys, key=lambda key: order.index(key[0]))
    return {key: [table.get(key, Line(key)) for table in by_model] for key in index}


def _beside(line: Line) -> str:
    if not np.isnan(line.edf):
        return f"edf {line.edf:.2f}" if np.isnan(line.estimate) else f"sd {shown_estimate(line)}"
    if line.infinite or np.isnan(line.estimate):
        return shown_estimate(line)
    return f"{shown_estimate(line)} ({number(line.error)})"


def forced_slopes(models: Sequence[Model]) -> list[str]:
    """Return a note if fits at several taus cannot let mu's slopes differ."""
    constant = not any(part.varies for model in models for part in model.shape_parts)
    if len(models) < 2 or not constant or not any(model.parts["mu"].sources for model in models):
        return []
    claim = ", the slopes of mu differ between taus only through the curve of the link"
    if all(model.family.links["mu"] == "logit" for model in models):
        claim = " and the logit link, the model forces the same slopes of mu at every tau"
    return [
        f"With constant shapes{claim}, so this is no finding. "
        "To let them differ, give columns to precision_features."
    ]


def _shared(named: Mapping[str, Model], headings: Sequence[str]) -> tuple[list, list[str]]:
    """Return some facts of several models, and their notes, each once."""
    by_model, holders = [dict(facts_of(model)) for model in named.values()], dict[str, list[str]]()
    values = {heading: [known[heading] for known in by_model] for heading in headings}
    for name, model in named.items():
        for note in summary_notes(model):
            holders.setdefault(note, []).append(name)
    facts = [(key, x[0] if len(set(x)) == 1 else " | ".join(x)) for key, x in values.items()]
    notes = [n if len(x) == len(named) else f"{', '.join(x)}: {n}" for n, x in holders.items()]
    return facts, notes


def side_by_side(models: Sequence[Model], facts: Sequence[tuple[str, str]], level: float) -> Report:
    """Return estimates, standard errors and intervals, with columns for each model's tau."""
    table, data, cells = aligned(models), dict[Any, Array](), {}
    named = {f"tau={model.family.tau:.12g}": model for model in models}
    for (name, model), column in zip(named.items(), zip(*table.values(), strict=True), strict=True):
        estimate, error, df = numbers(column)[:3]
        lower, upper = estimate + np.outer([-1, 1], critical_value(level, df) * error)
        columns = {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}
        data |= {(model.family.tau, key): values for key, values in columns.items()}
        ends = [
            "" if np.isnan(a) else f" [{a:#.3g}, {b:#.3g}]"
            for a, b in zip(lower, upper, strict=True)
        ]
        cells[name] = [_beside(line) + end for line, end in zip(column, ends, strict=True)]
    shared, notes = _shared(named, ("Links", "Rows", "Log-likelihood", "Covariance", "Converged"))
    return Report(
        _title=f"GB3 quantile regressions: estimate (standard error) [{100 * level:g}% interval]",
        _facts=[*shared, *facts],
        _index=list(table),
        _data=data,
        _cells=cells,
        _notes=notes + forced_slopes(models),
        _column_names=["tau", "statistic"],
    )


def _comparability(models: Sequence[Model]) -> list[str]:
    """Return a note unless the models are known to share their rows, in any order."""
    kinds = {(model.sample.n_rows, model.family.observation) for model in models}
    # A sketch starts with its vector's mean, which does not depend on the order of the rows.
    means = [[x[0] for x in m.sample.sketches.values()] for m in models if m.sample.sketches]
    if len(kinds) > 1 or not np.allclose(means[:1], means):
        return [
            "These models differ in their rows, response or weights, so their log-likelihoods, AIC "
            "and BIC cannot be compared."
        ]
    unknown = "A model that an early release saved cannot be checked for having the same rows."
    return [unknown] if len(means) < len(models) else []


def compared(named: Mapping[Any, Model]) -> Report:
    """Return the coefficients of several models, and then their measures of fit."""
    models = list(named.values())
    table, data, cells = aligned(models), {}, {}
    measures = np.array([[m.sample.n_rows, m.outcome.log_likelihood, m.aic, m.bic] for m in models])
    for k, (name, of_fit) in enumerate(zip(named, measures, strict=True)):
        column = [row[k] for row in table.values()]
        estimate, error, _, _, p_value = numbers(column)
        data[name, "estimate"] = np.r_[estimate, of_fit]
        data[name, "std_error"] = np.r_[error, np.nan * of_fit]
        data[name, "p_value"] = np.r_[p_value, np.nan * of_fit]
        cells[str(name)] = list(map(_beside, column))
    forms = {"rows": "{:,.0f}", "log-likelihood": "{:.2f}", "AIC": "{:.2f}", "BIC": "{:.2f}"}
    headings = "tau", "Links", "Covariance", "Converged"
    facts, notes = _shared({str(name): model for name, model in named.items()}, headings)
    return Report(
        _title="Models compared: estimate (standard error)",
        _facts=facts,
        _index=list(table),
        _data=data,
        _cells=cells,
        _footer=[
            ["fit", name, *map(form.format, values)]
            for (name, form), values in zip(forms.items(), measures.T, strict=True)
        ],
        _notes=_comparability(models) + notes,
        _column_names=["model", "statistic"],
    )
