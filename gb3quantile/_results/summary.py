"""The coefficient table of one fit."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .._checks.catalogue import IN_A_SUMMARY, notes_for
from .._checks.term_checks import UNTESTED
from .._model.groups import FittedGroup
from .._model.model import Model
from .._notes import Note
from .._reports.cells import MISSING_INFO, Cell, interval_columns
from .._reports.report import Report
from .._typing import Array
from .facts import facts_of
from .wald import critical_value, term_test, two_sided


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
    missing_information: float = np.nan  # after pooling


def logged_parts(model: Model, exponentiate: bool) -> list[str]:
    """Return the parts to exponentiate, whose coefficients are logs of odds or of a shape."""
    if not exponentiate:
        return []
    if (link := model.family.links["mu"]) != "logit":
        raise ValueError(
            f"exponentiate=True gives odds ratios, which need the logit link; mu has {link!r}. "
            "Use marginal_effects, with scale='percent' for relative changes."
        )
    logs = {
        x for x in model.family.roles if model.family.scale_name(x) in ("log-odds", "log scale")
    }
    if not logs >= set(model.family.shapes):
        logs -= set(model.family.shared)
    return sorted(logs)


def unexponentiated(models: Sequence[Model]) -> list[tuple[str, str]]:
    """Return facts that name the parts whose exponentials are not odds ratios, or are not taken."""
    parts = (x for m in models for x, link in m.family.links.items() if link == "softplus")
    facts = [("Not exponentiated", text)] if (text := ", ".join(dict.fromkeys(parts))) else []
    if masses := next((model.masses for model in models if len(model.masses) > 1), None):
        facts += [
            (", ".join(masses), "relative-risk ratios, of a bound against lying between both")
        ]
    return facts


def statistics(table: Sequence[Line], level: float, logged: Collection[str]) -> dict[str, Array]:
    """Return the estimates of some lines, with Wald tests and intervals."""
    estimate, error, df, edf, of_smooth = np.array([line[1:6] for line in table], dtype=float).T
    lower, upper = estimate + np.outer([-1, 1], critical_value(level, df) * error)
    with np.errstate(all="ignore"):  # a sandwich can be exactly singular
        z = estimate / error
        if logged:
            is_infinite = np.array([line.blank for line in table]) & (estimate != 0)
            estimate = np.where(is_infinite, estimate * np.inf, estimate)
            logs = [x.key[0] in logged and np.isnan(x.edf) and not x.is_correlation for x in table]
            ends = np.array([estimate, lower, upper])
            estimate, lower, upper = np.where(logs, np.exp(ends), ends)
            error = np.where(logs, estimate * error, error)
    p_value = np.where(np.isnan(edf), two_sided(z, df), of_smooth)
    data = {"estimate": estimate, "std_error": error, "z": z, "p_value": p_value}
    data |= {"lower": lower, "upper": upper}
    missing = np.array([line.missing_information for line in table])
    return data if np.isnan(missing).all() else data | {"missing_information": missing}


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
        at_limit = name in model.family.shapes and part.infinite[0] and not part.coef[1:].any()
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


def untested(model: Model, table: Sequence[Line]) -> Iterator[Note]:
    """Yield the reason why a curve that is not flat has no p-value."""
    for line in table if model.cov_type else ():
        if line.edf > 1 and np.isnan(line.estimate) and np.isnan(line.p_value):
            yield UNTESTED(line.key[0], terms=line.key[1], clusters=bool(model.sample.n_clusters))


def source_of(
    columns: Mapping[float, Sequence[Line]],
    models: Sequence[Model],
    level: float,
    exponentiate: bool,
) -> dict[str, Any]:
    """Return a `Report._source` for the lines at each tau."""
    return {
        "lines": {tau: list(map(tuple, column)) for tau, column in columns.items()},
        "automatic": [name for m in models for name, part in m.parts.items() if part.is_automatic],
        "shown": [name for model in models for name in model.shown_parts],
        "logged": [logged_parts(model, exponentiate) for model in models],
        "level": level,
    }


def summary_body(rows: Sequence[Line], level: float, logged: Collection[str]) -> dict[str, Any]:
    """Return the fields of a report that hold its rows."""
    data = statistics(rows, level, logged)
    estimates, edf = estimate_cells(rows, data), np.array([line.edf for line in rows])

    def in_rows(cells: Iterator[Cell]) -> list[Cell]:
        return [replace(x, missing=row.missing) for x, row in zip(cells, estimates, strict=True)]

    shown = [  # a standard deviation says what it is, since the notes can be dropped
        cell if np.isnan(row.edf) else replace(cell, prefix="sd ")
        for cell, row in zip(estimates, rows, strict=True)
    ]
    is_normal = np.isinf([row.df for row in rows]).all()
    cells = {
        "odds ratio" if logged else "estimate": shown,
        "std error": list(map(Cell.beside, estimates, data["std_error"])),
        "z" if is_normal else "t": in_rows(Cell.fixed(z, 2) for z in data["z"]),
        "p-value": in_rows(map(Cell.probability, data["p_value"])),
        **interval_columns(estimates, data["lower"], data["upper"], level),
    }
    if "missing_information" in data:
        cells[MISSING_INFO] = list(map(Cell.missing_information, data["missing_information"]))
    if not np.isnan(edf).all():
        data["edf"], cells["edf"] = edf, [replace(Cell.fixed(x, 2), missing="") for x in edf]
    return {"_index": [line.key for line in rows], "_data": data, "_cells": cells}


def summarise(model: Model, level: float, exponentiate: bool) -> Report:
    """Return the coefficient table, with Wald tests and intervals."""
    rows = lines(model)
    return Report(
        _title=model.family.title + (", as odds ratios" if exponentiate else ""),
        _facts=[*facts_of(model), *(unexponentiated([model]) if exponentiate else [])],
        _notes=[*notes_for(model, IN_A_SUMMARY), *untested(model, rows)],
        _source=source_of({model.family.tau: rows}, [model], level, exponentiate),
        **summary_body(rows, level, logged_parts(model, exponentiate)),
    )
