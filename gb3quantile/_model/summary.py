"""Coefficient tables: of one fit, and of several side by side."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._likelihood.inflated import BOUNDARY_PARTS
from .._reports.report import Report, number
from .._tables.rowset import count_rows
from .._typing import Array
from .model import Model
from .notes import fit_notes
from .wald import critical_value, two_sided


def _facts(model: Model) -> Iterator[tuple[str, str]]:
    parts, (lower, upper) = model.parts, model.family.bounds
    yield "tau", f"{model.family.tau:g}"
    yield "Links", ", ".join(f"{name}: {link}" for name, link in model.family.links.items())
    if (lower, upper) != (0, 1):
        yield "Bounds", f"{lower:g} to {upper:g}"
    if offset := parts["mu"].offset:
        yield "Offset", offset.label
    rows = f"{model.sample.n_rows:,}"
    if model.family.takes_bounds:
        low, high = model.sample.boundary_counts
        rows += f" ({low:,} at {lower:g}, {high:,} at {upper:g})"
    if model.sample.total_weight != model.sample.n_rows:
        rows += f", total weight {model.sample.total_weight:,.10g}"
    yield "Rows", rows
    if penalties := [f"{n}: {part.ridge:g}" for n, part in parts.items() if part.ridge]:
        yield "Penalties", ", ".join(penalties)
    yield "Log-likelihood", f"{model.outcome.log_likelihood:.4f}"
    yield "AIC, BIC", f"{model.aic:.2f}, {model.bic:.2f}"
    clusters = f" ({model.sample.n_clusters:,} clusters)" if model.sample.n_clusters else ""
    yield "Covariance", f"{model.cov_type or 'none'}{clusters}"
    yield "Converged", "NO" if model.outcome.failure else "yes"


def summary_notes(model: Model) -> list[str]:
    """Return the notes under a coefficient table."""
    notes = []
    parts_of: dict[str, dict[Any, list[str]]] = {}
    for j, name in model.schema.names.items():
        for key, part in model.parts.items():
            if j in part.factors and part.factors[j].levels[0] is not False:
                parts_of.setdefault(name, {}).setdefault(part.factors[j].levels[0], []).append(key)
    references = [
        f"{name} = {level}" + f" in {', '.join(parts)}" * (len(levels) > 1)
        for name, levels in parts_of.items()
        for level, parts in levels.items()
    ]
    if references:
        notes.append(f"Reference levels: {'; '.join(references)}.")
    if any(name in model.parts for name in BOUNDARY_PARTS):
        notes.append(
            "mu is the tau-quantile of y given that it lies between the bounds. zero and one are "
            "the log-odds of the lower and the upper bound against lying between them."
        )
    if model.sample.n_snapped:
        notes.append(
            f"In {count_rows(model.sample.n_snapped)}, y missed a bound only by rounding and was "
            "taken as on it."
        )
    return [*notes, *model.cautions, *(text for text, _ in fit_notes(model))]


def summarise(model: Model, level: float) -> Report:
    """Return the coefficient table, with Wald tests and intervals."""
    estimate, error = model.coef, model.std_errors
    margin = critical_value(level, model.df) * error
    with np.errstate(divide="ignore", invalid="ignore"):  # a sandwich can be exactly singular
        z = estimate / error
    p_value, lower, upper = two_sided(z, model.df), estimate - margin, estimate + margin
    percent = f"{100 * level:g}%"
    return Report(
        title=model.family.title,
        facts=list(_facts(model)),
        index=model.index,
        data={
            "estimate": estimate,
            "std_error": error,
            "z": z,
            "p_value": p_value,
            "lower": lower,
            "upper": upper,
        },
        cells={
            "estimate": [number(x) for x in estimate],
            "std error": [number(x) for x in error],
            "z" if np.isinf(model.df) else "t": ["-" if np.isnan(x) else f"{x:.2f}" for x in z],
            "p-value": [
                "-" if np.isnan(p) else "<0.0001" if p < 1e-4 else f"{p:.4f}" for p in p_value
            ],
            f"{percent} lower": [number(x) for x in lower],
            f"{percent} upper": [number(x) for x in upper],
        },
        notes=summary_notes(model),
    )


def aligned(
    models: Sequence[Model], blank_undefined: bool = False
) -> tuple[list[tuple[str, str]], Array, Array]:
    """Return the terms of several models, and their estimates and errors as (term, model)."""
    found = dict.fromkeys(key for model in models for key in model.index)
    order = list(models[0].family.penalty_arguments) + [part for part, _ in found]
    index = sorted(found, key=lambda key: order.index(key[0]))
    row_of = {key: row for row, key in enumerate(index)}
    estimates, errors = np.full((2, len(index), len(models)), np.nan)
    for k, model in enumerate(models):
        rows = [row_of[key] for key in model.index]
        blank = (model.aliased | model.infinite) & blank_undefined
        estimates[rows, k] = np.where(blank, np.nan, model.coef)
        errors[rows, k] = model.std_errors
    return index, estimates, errors


def forced_slopes(models: Sequence[Model]) -> list[str]:
    """Return a note if fits at several taus have no freedom for mu's slopes to differ."""
    constant = not any(model.parts[p].sources for model in models for p in ("alpha", "beta"))
    if len(models) < 2 or not constant or not any(model.parts["mu"].sources for model in models):
        return []
    claim = ", the slopes of mu differ between taus only through the curve of the link"
    if all(model.family.links["mu"] == "logit" for model in models):
        claim = " and the logit link, the model forces the same slopes of mu at every tau"
    return [
        f"With constant shapes{claim}, so this is no finding. "
        "To let them differ, give columns to alpha_features and beta_features."
    ]


def side_by_side(models: Sequence[Model], facts: Sequence[tuple[str, str]]) -> Report:
    """Return estimates and standard errors with one column for each model's tau."""
    index, estimates, errors = aligned(models)
    data, cells = {}, {}
    taus_of_note: dict[str, list[str]] = {}
    for model, estimate, error in zip(models, estimates.T, errors.T, strict=True):
        tau = model.family.tau
        data[tau, "estimate"], data[tau, "std_error"] = estimate, error
        cells[f"tau={tau:.12g}"] = [
            "" if np.isnan(value) else f"{number(value)} ({number(spread)})"
            for value, spread in zip(estimate, error, strict=True)
        ]
        for note in summary_notes(model):
            taus_of_note.setdefault(note, []).append(f"{tau:g}")
    notes = [
        note if len(taus) == len(models) else f"tau={', '.join(taus)}: {note}"
        for note, taus in taus_of_note.items()
    ]
    by_model = [dict(_facts(model)) for model in models]
    shared = []
    for name in ("Links", "Rows", "Log-likelihood", "Covariance", "Converged"):
        values = [known[name] for known in by_model]
        shared.append((name, values[0] if len(set(values)) == 1 else " | ".join(values)))
    return Report(
        title="GB3 quantile regressions: estimate (standard error)",
        facts=[*shared, *facts],
        index=index,
        data=data,
        cells=cells,
        notes=notes + forced_slopes(models),
        column_names=["tau", "statistic"],
    )
