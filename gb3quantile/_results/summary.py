"""The coefficient table of one fit."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .._model.groups import FittedGroup
from .._model.model import Model
from .._reports import report
from .._reports.report import Report, number
from .._tables.rowset import count_rows, first_few
from .._typing import Array
from .groups import intraclass_correlations
from .notes import fit_notes
from .wald import critical_value, term_test, two_sided, variance_test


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
    if model.sample.total_weight != model.sample.n_rows:
        rows += f", total weight {model.sample.total_weight:,.10g}"
    yield "Rows", rows
    if groups := {group.term.name: group.term.n_levels for _, group in model.groups}:
        yield "Groups", ", ".join(f"{name}: {count:,}" for name, count in groups.items())
    if shares := intraclass_correlations(model):
        yield "ICC", ", ".join(f"{key} {share:.3f}" for key, share in shares.items())
    if model.method == "reml":
        yield "Method", f"REML, with {model.residual_df:,.1f} residual degrees of freedom"
    ridged = {n: part for n, part in parts.items() if part.ridge}
    how = {n: " (estimated)" if part.ridge_is_estimated else "" for n, part in ridged.items()}
    if ridged:
        yield "Penalties", ", ".join(f"{n}: {part.ridge:.4g}{how[n]}" for n, part in ridged.items())
    yield "Log-likelihood", f"{model.comparable_log_likelihood:.4f}"
    yield "AIC, BIC", f"{model.aic:.2f}, {model.bic:.2f}"
    clusters = f" ({model.sample.n_clusters:,} clusters)" if model.sample.n_clusters else ""
    yield "Covariance", f"{model.cov_type or 'none'}{clusters}"
    yield "Converged", "NO" if model.outcome.failure else "yes"


def _reference_levels(model: Model) -> Iterator[str]:
    """Yield each factor's reference, with its parts if they do not agree on one."""
    for j, name in model.schema.names.items():
        parts_of: dict[Any, list[str]] = {}
        for key, part in model.parts.items():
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


def summary_notes(model: Model) -> list[str]:
    """Return the notes under a coefficient table."""
    references = "; ".join(_reference_levels(model))
    notes = [f"Reference levels: {references}."] if references else []
    notes += model.family.notes(model.parts)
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


def numbers(table: Sequence[Line]) -> tuple[Array, Array, Array, Array, Array]:
    """Return the estimates, standard errors, df, edf and p-values of some lines."""
    estimate, error, df, edf, of_smooth = np.array([line[1:6] for line in table], dtype=float).T
    with np.errstate(divide="ignore", invalid="ignore"):  # a sandwich can be exactly singular
        p_value = np.where(np.isnan(edf), two_sided(estimate / error, df), of_smooth)
    return estimate, error, df, edf, p_value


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


def shown_estimate(line: Line) -> str:
    """Show a shape at infinity as that, and a standard deviation at its floor as 0."""
    if line.infinite:
        return "inf"
    return "" if np.isnan(line.estimate) else number(0.0 if line.null else line.estimate)


def summarise(model: Model, level: float) -> Report:
    """Return the coefficient table, with Wald tests and intervals."""
    rows = lines(model)
    estimate, error, df, edf, p_value = numbers(rows)
    margin, whole = critical_value(level, df) * error, ~np.isnan(edf)
    whole |= np.array([line.is_correlation for line in rows])
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimate / error
    data = {
        "estimate": estimate,
        "std_error": error,
        "z": z,
        "p_value": p_value,
        "lower": estimate - margin,
        "upper": estimate + margin,
    }

    def show(values: Array, form: Callable[[float], str] = number) -> list[str]:
        gaps = np.where(whole, "", "-").tolist()
        return [gap if np.isnan(x) else form(x) for x, gap in zip(values, gaps, strict=True)]

    cells = {
        "estimate": list(map(shown_estimate, rows)),
        "std error": show(error),
        "z" if np.isinf(model.dfs).all() else "t": show(z, "{:.2f}".format),
        "p-value": show(p_value, report.p_value),
        f"{100 * level:g}% lower": show(data["lower"]),
        f"{100 * level:g}% upper": show(data["upper"]),
    }
    if whole.any():
        data["edf"], cells["edf"] = edf, ["" if np.isnan(x) else f"{x:.2f}" for x in edf]
    return Report(
        _title=model.family.title,
        _facts=list(facts_of(model)),
        _index=[line.key for line in rows],
        _data=data,
        _cells=cells,
        _notes=summary_notes(model),
    )
