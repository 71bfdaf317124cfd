"""The coefficient table of one fit."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .._model.groups import FittedGroup
from .._model.model import Model
from .._reports.cells import Cell, interval_columns, plain_number
from .._reports.report import Report
from .._tables.rowset import count_rows, first_few
from .._typing import Array
from .notes import covariance_fact, fit_notes
from .random_effects import intraclass_correlations
from .wald import critical_value, term_test, two_sided, variance_test

PSEUDO_R2 = "Pseudo-R²"


def pseudo_r2_words(model: Model) -> str:
    """Return what a model's pseudo-R² measures."""
    words = f"from {model.family.pseudo_r2_of}"
    words += ", between the bounds" if any(model.sample.boundary_counts) else ""
    return words + (", given the groups' effects" if model.groups else "")


def method_name(model: Model) -> str:
    """Return how the model was fitted."""
    if model.step is None:
        return model.method.upper() + (", model-based" if model.is_model_based else "")
    if model.step.weight == 1:
        return "pinball loss, with the shapes by REML"
    return "REML, then a pinball step"


def facts_of(model: Model) -> Iterator[tuple[str, str]]:
    """Yield the lines above a coefficient table, each with its heading."""
    parts, (lower, upper) = model.parts, model.family.bounds
    yield "tau", f"{model.family.tau:g}"
    yield "Links", ", ".join(f"{name}: {link}" for name, link in model.family.links.items())
    if (lower, upper) != (0, 1):
        yield "Bounds", f"{lower:g} to {upper:g}"
    if offset := parts["mu"].offset:
        yield "Offset", offset.label
    counts = model.family.describe_rows(model.sample.boundary_counts, model.sample.totals)
    rows = f"{model.sample.n_rows:,}{counts}"
    yield "Rows", rows
    if model.sample.weighted or model.sample.total_weight != model.sample.n_rows:
        kind = "sampling" if model.has_sampling_weights else "frequency"
        yield "Weights", f"{kind} weights, with total weight {model.sample.total_weight:,.10g}"
    if groups := {group.term.name: group.term.n_levels for _, group in model.groups}:
        yield "Groups", ", ".join(f"{name}: {count:,}" for name, count in groups.items())
    if shares := intraclass_correlations(model):
        yield "ICC", ", ".join(f"{key} {share:.3f}" for key, share in shares.items())
    left = f"; {model.residual_df:,.1f} residual degrees of freedom"
    yield "Method", method_name(model) + (left if model.method == "reml" else "")
    if model.step is not None:
        yield "Pinball weight", f"{model.step.weight:.2f}"
    ridged = {n: part for n, part in parts.items() if part.ridge}
    how = {n: " (estimated)" if part.ridge_is_estimated else "" for n, part in ridged.items()}
    if ridged:
        yield (
            "Penalties",
            ", ".join(f"{n}: {plain_number(part.ridge)}{how[n]}" for n, part in ridged.items()),
        )
    yield "Log-likelihood", f"{model.comparable_log_likelihood:.4f}"
    yield "AIC, BIC", f"{model.aic:.2f}, {model.bic:.2f}"
    if not np.isnan(model.pseudo_r2):
        yield PSEUDO_R2, f"{model.pseudo_r2:z.3f}, {pseudo_r2_words(model)}"
    yield covariance_fact([model])
    yield "Converged", "NO" if model.outcome.failure else "yes"


def _reference_levels(model: Model) -> Iterator[str]:
    """Yield each factor's reference, with its parts if they do not agree on one."""
    for j, name in model.schema.names.items():
        parts_of: dict[Any, list[str]] = {}
        for key, part in model.named_parts.items():
            factor = part.factors.get(j)
            if factor and not factor.every_level and factor.levels[0] is not False:
                parts_of.setdefault(factor.levels[0], []).append(key)
        for level, parts in parts_of.items():
            yield f"{name} = {level}" + (f" in {', '.join(parts)}" if len(parts_of) > 1 else "")


def _curves_without_lines(model: Model) -> Iterator[str]:
    """Yield the smooths whose straight line is aliased, as in ``x + s(x)``."""
    for name, part in model.parts.items():
        for term, span in part.blocks:
            scales = term.curve_scales
            if scales is not None and scales.any() and part.aliased[span].any():
                yield f"{name}:{term.label}"


def _about_terms(model: Model) -> Iterator[str]:
    """Yield each penalised term's own notes, and the reason for any p-value that is missing."""
    for name, part in model.parts.items():
        for term, places in (x for x in model.places(name) if x[0].n_penalised):
            edf, label = part.edf[places - model.spans[name].start].sum(), f"{name}:{term.label}"
            test = model.cov_type and variance_test(model, [(term, places)])
            yield from term.notes(label, float(edf), test.pvalue if test else np.nan)
            if test and np.isnan(test.pvalue):
                yield (
                    f"{label} nearly separates the rows, so it has no p-value, and its size is "
                    "arbitrary. Compare the AIC of a fit without it."
                )
            elif model.sample.n_clusters and edf > 1 and not term_test(model, [(term, places)]):
                yield f"{label} has no p-value: its edf is too large for so few clusters."


def _about_groups(model: Model) -> str:
    note = "The estimate for (1 | g) is the standard deviation of the groups' intercepts."
    if any(group.term.slope_sources for _, group in model.groups):
        note = note[:-1] + ", and that for (x | g) is of their slopes."
    if model.is_marginal:
        return note + " The log-likelihood, AIC and BIC have the random effects integrated out."
    return note + " An earlier release fitted this model, so its AIC and BIC are given the effects."


def summary_notes(model: Model, shown: Collection[str]) -> list[str]:
    """Return the notes under a table of the coefficients of some parts."""
    references = "; ".join(_reference_levels(model))
    notes = [f"Reference levels: {references}."] if references else []
    notes += model.family.notes(shown)
    if any(part.smoothing for part in model.parts.values()):
        notes.append(
            "A smooth's edf is its effective degrees of freedom, 1 for a straight line. Its "
            "p-value tests for no effect at all, and is approximate."
        )
    if curves := list(_curves_without_lines(model)):
        notes.append(
            f"Other terms hold the straight line of {first_few(curves)}, so there the edf and the "
            "p-value are for the departure from that line."
        )
    notes += _about_terms(model)
    if model.groups:
        notes.append(_about_groups(model))
    if model.sample.n_snapped:
        notes.append(
            f"In {count_rows(model.sample.n_snapped)}, y missed a bound only by rounding and was "
            "taken as on it."
        )
    return [*notes, *model.cautions, *(text for text, _ in fit_notes(model))]


class Line(NamedTuple):
    """A row of the table: a coefficient, a whole smooth, or a random effect's spread."""

    key: tuple[str, str]
    estimate: float = np.nan
    error: float = np.nan
    df: float = np.inf
    edf: float = np.nan  # for a smooth or a group
    p_value: float = np.nan  # for a smooth
    blank: bool = False  # whether the estimate is a stand-in
    infinite: bool = False  # whether it stands for a shape at infinity
    null: bool = False  # whether it is a standard deviation at its floor
    is_correlation: bool = False


def _are_logs(model: Model, table: Sequence[Line]) -> Array:
    """Mark the coefficients that are logs of odds or of a shape."""
    if (link := model.family.links["mu"]) != "logit":
        raise ValueError(
            f"exponentiate=True gives odds ratios, which need the logit link; mu has {link!r}. "
            "Use marginal_effects, with scale='percent' for relative changes."
        )
    logs = {x for x in model.parts if model.family.scale_name(x) in ("log-odds", "log scale")}
    if not logs >= {"alpha", "beta"}:
        logs -= set(model.family.shared)
    return np.array([x.key[0] in logs and np.isnan(x.edf) and not x.is_correlation for x in table])


def unexponentiated(models: Sequence[Model]) -> list[tuple[str, str]]:
    """Return a fact that names the parts whose coefficients are not logs."""
    parts = (x for m in models for x, link in m.family.links.items() if link == "softplus")
    return [("Not exponentiated", text)] if (text := ", ".join(dict.fromkeys(parts))) else []


def ratios_note(models: Sequence[Model]) -> str:
    """Return the note under exponentiated coefficients."""
    kept = " Standard deviations and correlations are left as they are."
    has_bounds = any(any(model.sample.boundary_counts) for model in models)
    return (
        "Coefficients are exponentiated. Those of mu are odds ratios of the tau-quantile, and its "
        "intercept is that quantile's odds. "
        f"{'Those of zero and one are odds ratios of that bound. ' if has_bounds else ''}"
        "Those of a shape or the precision are ratios of shapes. Standard errors are by the delta "
        "method, and tests are of a ratio of 1."
    ) + (kept if any(m.groups for m in models) else "")


def statistics(
    model: Model, table: Sequence[Line], level: float, exponentiate: bool
) -> dict[str, Array]:
    """Return the estimates of some of a model's lines, with Wald tests and intervals."""
    estimate, error, df, edf, of_smooth = np.array([line[1:6] for line in table], dtype=float).T
    lower, upper = estimate + np.outer([-1, 1], critical_value(level, df) * error)
    with np.errstate(all="ignore"):  # a sandwich can be exactly singular
        z = estimate / error
        if exponentiate:
            is_infinite = np.array([line.blank for line in table]) & (estimate != 0)
            estimate = np.where(is_infinite, estimate * np.inf, estimate)
            ends, logs = np.array([estimate, lower, upper]), _are_logs(model, table)
            estimate, lower, upper = np.where(logs, np.exp(ends), ends)
            error = np.where(logs, estimate * error, error)
    p_value = np.where(np.isnan(edf), two_sided(z, df), of_smooth)
    data = {"estimate": estimate, "std_error": error, "z": z, "p_value": p_value}
    return data | {"lower": lower, "upper": upper}


def _group_lines(name: str, group: FittedGroup) -> Iterator[Line]:
    """Yield the standard deviations and then the correlations. One with a null effect has none."""
    term, null = group.term, group.are_null.tolist()
    for label, sd, edf, is_null in zip(
        term.names, group.sds, np.diag(group.edf), null, strict=True
    ):
        yield Line((name, label), sd, edf=max(edf, 0.0), null=is_null)
    for a, b in combinations(range(term.width), 2):
        label = f"cor({term.slope_names[a] or 1}, {term.slope_names[b]} | {term.name})"
        value = np.nan if null[a] or null[b] else group.correlation[a, b]
        yield Line((name, label), value, is_correlation=True)


def lines(model: Model) -> list[Line]:
    """Return the table's rows. Basis coefficients and group effects get none."""
    table, blank = [], model.aliased | model.infinite
    for name, part in model.parts.items():
        at_limit = name in ("alpha", "beta") and part.infinite[0] and not part.coef[1:].any()
        for term, span in part.blocks:
            places = model.spans[name].start + np.r_[span]
            if term.curve_scales is None:
                infinite = at_limit and not term.sources
                for k in places:
                    values = model.index[k], model.coef[k], model.std_errors[k], model.dfs[k]
                    table.append(Line(*values, blank=blank[k], infinite=infinite))
                continue
            test = model.cov_type and term_test(model, [(term, places)])
            edf, p_value = part.edf[span].sum(), test.pvalue if test else np.nan
            table.append(Line((name, term.label), edf=edf, p_value=p_value))
        table += [line for group in part.groups for line in _group_lines(name, group)]
    return table


def estimate_cells(table: Sequence[Line], data: dict[str, Array]) -> list[Cell]:
    """Show a shape at infinity as that, and a standard deviation at its floor as 0."""
    cells = []
    for line, *x in zip(table, data["estimate"], data["std_error"], data["p_value"], strict=True):
        cell = Cell.estimate(np.inf if line.infinite else 0.0 if line.null else x[0], *x[1:])
        is_coefficient = not (np.isnan(line.estimate) or line.is_correlation) and np.isnan(line.edf)
        cells.append(cell if is_coefficient else replace(cell, missing=""))
    return cells


def summarise(model: Model, level: float, exponentiate: bool) -> Report:
    """Return the coefficient table, with Wald tests and intervals."""
    rows = lines(model)
    data = statistics(model, rows, level, exponentiate)
    estimates, edf = estimate_cells(rows, data), np.array([line.edf for line in rows])

    def in_rows(cells: Iterator[Cell]) -> list[Cell]:
        return [replace(x, missing=row.missing) for x, row in zip(cells, estimates, strict=True)]

    shown = [  # a standard deviation says what it is, since the notes can be dropped
        cell if np.isnan(row.edf) else replace(cell, prefix="sd ")
        for cell, row in zip(estimates, rows, strict=True)
    ]
    cells = {
        "odds ratio" if exponentiate else "estimate": shown,
        "std error": list(map(Cell.beside, estimates, data["std_error"])),
        "z" if np.isinf(model.dfs).all() else "t": in_rows(Cell.fixed(z, 2) for z in data["z"]),
        "p-value": in_rows(map(Cell.probability, data["p_value"])),
        **interval_columns(estimates, data["lower"], data["upper"], level),
    }
    if not np.isnan(edf).all():
        data["edf"], cells["edf"] = edf, [replace(Cell.fixed(x, 2), missing="") for x in edf]
    return Report(
        _title=model.family.title + (", as odds ratios" if exponentiate else ""),
        _facts=[*facts_of(model), *(unexponentiated([model]) if exponentiate else [])],
        _index=[line.key for line in rows],
        _data=data,
        _cells=cells,
        _notes=([ratios_note([model])] if exponentiate else []) + summary_notes(model, model.parts),
    )
