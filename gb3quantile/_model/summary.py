"""Coefficient tables: of one fit, and of several side by side."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._likelihood.inflated import BOUNDARY_PARTS
from .._reports import report
from .._reports.report import Report, number
from .._tables.rowset import count_rows
from .._typing import Array
from .model import Model
from .notes import fit_notes
from .wald import critical_value, term_contrasts, two_sided, wald_statistic


def facts_of(model: Model) -> Iterator[tuple[str, str]]:
    parts, (lower, upper) = model.parts, model.family.bounds
    yield "tau", f"{model.family.tau:g}"
    yield "Links", ", ".join(f"{name}: {link}" for name, link in model.family.links.items())
    if (lower, upper) != (0, 1):
        yield "Bounds", f"{lower:g} to {upper:g}"
    if offset := parts["mu"].offset:
        yield "Offset", offset.label
    rows = f"{model.sample.n_rows:,}"
    if model.sample.totals is not None:
        rows += " ({:,.0f} events in {:,.0f} trials)".format(*model.sample.totals)
    elif model.family.takes_bounds:
        low, high = model.sample.boundary_counts
        rows += f" ({low:,} at {lower:g}, {high:,} at {upper:g})"
    if model.sample.total_weight != model.sample.n_rows:
        rows += f", total weight {model.sample.total_weight:,.10g}"
    yield "Rows", rows
    if groups := {group.term.name: group.term.width for _, group in model.groups}:
        yield "Groups", ", ".join(f"{name}: {count:,}" for name, count in groups.items())
    if model.method == "reml":
        yield "Method", f"REML, with {model.residual_df:,.1f} residual degrees of freedom"
    ridged = {n: part for n, part in parts.items() if part.ridge}
    if penalties := [
        f"{n}: {p.ridge:.4g}{' (learnt)' * p.learnt_ridge}" for n, p in ridged.items()
    ]:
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
            if (
                j in part.factors
                and not part.factors[j].full
                and part.factors[j].levels[0] is not False
            ):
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
    if model.family.has_trials:
        notes.append("mu is the tau-quantile of the true rate, free of sampling noise.")
    if "precision" in model.parts:
        notes.append("precision adds to both log alpha and log beta: more means less spread.")
    if any(part.smoothing for part in model.parts.values()):
        notes.append(
            "A smooth's edf is its effective degrees of freedom, 1 for a straight line. Its "
            "p-value tests for no effect at all, and is approximate."
        )
    if model.groups:
        notes.append("The estimate for (1 | g) is the standard deviation of the groups' effects.")
    if model.sample.n_snapped:
        notes.append(
            f"In {count_rows(model.sample.n_snapped)}, y missed a bound only by rounding and was "
            "taken as on it."
        )
    return [*notes, *model.cautions, *(text for text, _ in fit_notes(model))]


class Line(NamedTuple):
    """A row of the table: a coefficient, a whole smooth, or a group's standard deviation."""

    key: tuple[str, str]
    estimate: float = np.nan
    error: float = np.nan
    df: float = np.inf
    edf: float = np.nan  # for a smooth or a group
    p_value: float = np.nan  # for a smooth
    blank: bool = False  # whether the estimate is a stand-in
    infinite: bool = False  # whether it stands for a shape at infinity


def lines(model: Model) -> list[Line]:
    """Return the table's rows. Basis coefficients and group effects get none."""
    found, blank = [], model.aliased | model.infinite
    for name, part in model.parts.items():
        at_limit = name in ("alpha", "beta") and part.infinite[0] and not part.coef[1:].any()
        for term, span in part.blocks:
            places = model.spans[name].start + np.r_[span]
            if term.curve_sizes is None:
                values = model.index, model.coef, model.std_errors, model.dfs
                found += [
                    Line(*(x[k] for x in values))._replace(
                        blank=blank[k], infinite=at_limit and not term.sources
                    )
                    for k in places
                ]
                continue
            test = model.cov_type and wald_statistic(model, term_contrasts(model, term, places))
            edf, p_value = part.freedom[span].sum(), test.pvalue if test else np.nan
            found.append(Line((name, term.label), edf=edf, p_value=p_value))
        found += [Line((name, g.term.label), g.sd, edf=g.edf) for g in part.groups]
    return found


def shown_estimate(line: Line) -> str:
    """Show a shape at infinity as that, and a standard deviation at its floor as 0."""
    if line.infinite:
        return "inf"
    return "" if np.isnan(line.estimate) else number(0.0 if line.edf < 0.02 else line.estimate)


def summarise(model: Model, level: float) -> Report:
    """Return the coefficient table, with Wald tests and intervals."""
    rows = lines(model)
    estimate, error, df, edf, of_smooth = np.array([line[1:6] for line in rows], dtype=float).T
    margin, whole = critical_value(level, df) * error, ~np.isnan(edf)
    with np.errstate(divide="ignore", invalid="ignore"):  # a sandwich can be exactly singular
        z = estimate / error
    p_value = np.where(whole, of_smooth, two_sided(z, df))
    data = {
        "estimate": estimate,
        "std_error": error,
        "z": z,
        "p_value": p_value,
        "lower": estimate - margin,
        "upper": estimate + margin,
    }

    def show(values: Array, form: Callable[[float], str] = number) -> list[str]:
        return [
            form(x) if x == x else "" if own else "-" for x, own in zip(values, whole, strict=True)
        ]

    cells = {
        "estimate": list(map(shown_estimate, rows)),
        "std error": show(error),
        "z" if np.isinf(model.df) else "t": show(z, "{:.2f}".format),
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
