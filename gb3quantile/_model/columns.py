"""Several fitted models side by side: a grid of taus, or any that a user names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._reports.report import Report, number
from .._typing import Array
from .model import Model
from .summary import Line, facts_of, lines, shown_estimate, summary_notes
from .wald import critical_value, two_sided


def aligned(models: Sequence[Model]) -> dict[tuple[str, str], list[Line]]:
    """Return the rows of several models by term, with an empty one where a model lacks it."""
    by_model = [{line.key: line for line in lines(model)} for model in models]
    found = dict.fromkeys(key for own in by_model for key in own)
    order = list(models[0].family.penalty_arguments) + [part for part, _ in found]
    index = sorted(found, key=lambda key: order.index(key[0]))
    return {key: [own.get(key, Line(key)) for own in by_model] for key in index}


def _beside(line: Line) -> str:
    if not np.isnan(line.edf):
        return f"edf {line.edf:.2f}" if np.isnan(line.estimate) else f"sd {shown_estimate(line)}"
    return (
        ""
        if np.isnan(line.estimate)
        else shown_estimate(line) + f" ({number(line.error)})" * (not line.infinite)
    )


def forced_slopes(models: Sequence[Model]) -> list[str]:
    """Return a note if fits at several taus have no freedom for mu's slopes to differ."""
    constant = not any(
        m.parts[p].varies for m in models for shape in ("alpha", "beta") for p in m.feeding(shape)
    )
    if len(models) < 2 or not constant or not any(model.parts["mu"].sources for model in models):
        return []
    claim = ", the slopes of mu differ between taus only through the curve of the link"
    if all(model.family.links["mu"] == "logit" for model in models):
        claim = " and the logit link, the model forces the same slopes of mu at every tau"
    return [
        f"With constant shapes{claim}, so this is no finding. "
        "To let them differ, give columns to precision_features."
    ]


def _shared(
    named: Mapping[str, Model], names: Sequence[str]
) -> tuple[list[tuple[str, str]], list[str]]:
    """Return some facts of several models, and their notes, each once."""
    by_model, holders = [dict(facts_of(model)) for model in named.values()], dict[str, list[str]]()
    values = {name: [known[name] for known in by_model] for name in names}
    for name, model in named.items():
        for note in summary_notes(model):
            holders.setdefault(note, []).append(name)
    facts = [
        (name, own[0] if len(set(own)) == 1 else " | ".join(own)) for name, own in values.items()
    ]
    return facts, [
        note if len(own) == len(named) else f"{', '.join(own)}: {note}"
        for note, own in holders.items()
    ]


def _numbers(column: Sequence[Line]) -> Array:
    return np.array([line[1:6] for line in column], dtype=float).T


def side_by_side(models: Sequence[Model], facts: Sequence[tuple[str, str]], level: float) -> Report:
    """Return estimates, standard errors and intervals, with columns for each model's tau."""
    table, data, cells = aligned(models), dict[Any, Array](), {}
    named = {f"tau={model.family.tau:.12g}": model for model in models}
    for (name, model), column in zip(named.items(), zip(*table.values(), strict=True), strict=True):
        estimate, error, df = _numbers(column)[:3]
        lower, upper = estimate + np.outer([-1, 1], critical_value(level, df) * error)
        own = {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}
        data |= {(model.family.tau, key): values for key, values in own.items()}
        ends = [
            "" if np.isnan(a) else f" [{a:#.3g}, {b:#.3g}]"
            for a, b in zip(lower, upper, strict=True)
        ]
        cells[name] = [
            _beside(line) + interval for line, interval in zip(column, ends, strict=True)
        ]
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


def _same_data(first: Model, second: Model) -> bool:
    if (first.sample.n_rows, first.family.has_trials) != (
        second.sample.n_rows,
        second.family.has_trials,
    ):
        return False
    if not (first.sample.sketches and second.sample.sketches):  # format 1 has only checksums
        return first.sample.checksums["y"] == second.sample.checksums["y"]
    # A sketch starts with the mean, which does not depend on the order of the rows.
    return all(
        np.isclose(x[0], second.sample.sketches[key][0]) for key, x in first.sample.sketches.items()
    )


def compared(named: Mapping[Any, Model]) -> Report:
    """Return the coefficients of several models, and then their measures of fit."""
    models = list(named.values())
    table, data, cells = aligned(models), {}, {}
    measures = np.array([[m.sample.n_rows, m.outcome.log_likelihood, m.aic, m.bic] for m in models])
    for name, own, column in zip(named, measures, zip(*table.values(), strict=True), strict=True):
        estimate, error, df, edf, of_smooth = _numbers(column)
        with np.errstate(divide="ignore", invalid="ignore"):
            p_values = np.where(np.isnan(edf), two_sided(estimate / error, df), of_smooth)
        data[name, "estimate"] = np.r_[estimate, own]
        data[name, "std_error"], data[name, "p_value"] = (
            np.r_[error, np.nan * own],
            np.r_[p_values, np.nan * own],
        )
        cells[str(name)] = list(map(_beside, column))
    forms = {"rows": "{:,.0f}", "log-likelihood": "{:.2f}", "AIC": "{:.2f}", "BIC": "{:.2f}"}
    facts, notes = _shared(
        {str(k): m for k, m in named.items()}, ("tau", "Links", "Covariance", "Converged")
    )
    if not all(_same_data(models[0], model) for model in models):
        notes.insert(
            0,
            "These models differ in their rows, response or weights, so their log-likelihoods, AIC "
            "and BIC cannot be compared.",
        )
    return Report(
        _title="Models compared: estimate (standard error)",
        _facts=facts,
        _index=list(table),
        _data=data,
        _cells=cells,
        _footer=[
            ["fit", name, *map(form.format, own)]
            for (name, form), own in zip(forms.items(), measures.T, strict=True)
        ],
        _notes=notes,
        _column_names=["model", "statistic"],
    )
