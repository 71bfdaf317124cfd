"""Several fitted models side by side: a grid of taus, or any that a user names."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, compress
from typing import Any

import numpy as np

from .._model.model import Model
from .._model.sketches import same
from .._reports.cells import Cell
from .._reports.contents import Entry
from .._reports.report import Report
from .._typing import Array
from .summary import (
    PSEUDO_R2,
    Line,
    estimate_cells,
    facts_of,
    lines,
    method_name,
    pseudo_r2_words,
    ratios_note,
    statistics,
    summary_notes,
    unexponentiated,
)


def _meanings(model: Model) -> dict[tuple[str, str], Hashable]:
    """Return what each row of a summary stands for, whatever the order and spelling of its term."""

    def plain(names: Iterable[str]) -> Hashable:
        """Keep the text of a level, and drop the spacing and quoting of a call."""
        pieces = (name.partition("[") if "(" in name else ("", "", name) for name in names)
        return frozenset(re.sub(r"[\s`]", "", x).replace("^", "**") + y + z for x, y, z in pieces)

    meanings: dict[tuple[str, str], Hashable] = {}
    for key, part in model.parts.items():
        for term, span in part.blocks:
            factors = term.factors_of_names if term.curve_scales is None else [(term.label,)]
            names = part.names[span] if term.curve_scales is None else [term.label]
            for name, pieces in zip(names, factors, strict=True):
                meanings[key, name] = plain(pieces if name == ":".join(pieces) else [name])
        for term in (group.term for group in part.groups):
            factor = frozenset(model.schema.names[j] for j in term.grouping)
            for label, slope in zip(term.names, term.slope_names, strict=True):
                meanings[key, label] = "|", factor, slope and plain([slope])
    return meanings


def aligned(models: Sequence[Model]) -> dict[tuple[str, str], list[Line]]:
    """Return the rows of several models by term, with an empty one where a model lacks it."""
    spellings, by_model = dict[Hashable, tuple[str, str]](), []
    for model in models:
        meanings, table = _meanings(model), {}
        for line in lines(model):
            key = spellings.setdefault((line.key[0], meanings.get(line.key, line.key)), line.key)
            table[line.key if key in table else key] = line
        by_model.append(table)
    keys = dict.fromkeys(key for table in by_model for key in table)
    order = list(models[0].family.penalty_arguments) + [part for part, _ in keys]
    index = sorted(keys, key=lambda key: order.index(key[0]))
    return {key: [table.get(key, Line(key)) for table in by_model] for key in index}


def asked_for(models: Sequence[Model], keys: Iterable[tuple[str, str]]) -> list[bool]:
    """Mark the rows that are worth showing, which those of an automatic precision are not."""
    return [any(part in model.named_parts for model in models) for part, _ in keys]


def _stacked(table: Sequence[Line], data: dict[str, Array], intervals: bool) -> list[Entry]:
    """Return each estimate over its standard error and any interval."""
    entries = list[Entry]()
    for k, (line, cell) in enumerate(zip(table, estimate_cells(table, data), strict=True)):
        if np.isnan(line.edf):
            error = cell.beside(data["std_error"][k], brackets="()")
            interval = cell.beside(data["lower"][k], data["upper"][k], brackets="[]")
            entries.append((cell, error, interval) if intervals else (cell, error))
        elif np.isnan(line.estimate):
            edf = replace(Cell.fixed(line.edf, 2), prefix="edf ", p_value=line.p_value)
            entries.append((edf, Cell.probability(line.p_value, in_words=True)))
        else:
            entries.append(replace(cell, prefix="sd "))
    return entries


def fixed_slopes_note(models: Sequence[Model], names: Sequence[str]) -> list[str]:
    """Return a note that these columns, which are in no shape, cannot show what differs by tau."""
    if not names:
        return []
    listed = ", ".join(map(repr, names[:12])) + (" and more" if len(names) > 12 else "")
    claim = "the model forces the same slopes of mu at every tau"
    if any(part.varies for model in models for part in model.shape_parts):
        claim = "the model forces nearly the same slopes of mu at every tau, unless they are "
        claim += "correlated with what moves the spread"
    elif any(model.family.links["mu"] != "logit" for model in models):
        claim = "the slopes of mu differ between taus only through the curve of the link"
    return [
        f"The precision and the shapes lack {listed}. For such columns {claim}. To let the slopes "
        "differ, add their terms to precision_features."
    ]


def forced_slopes(models: Sequence[Model]) -> list[str]:
    """Return that note for the columns of mu, if the models are of several taus."""
    if len({model.family.tau for model in models}) < 2:
        return []
    free = {model.schema.names[j] for model in models for j in model.free_columns}
    in_mu = dict.fromkeys(m.schema.names[j] for m in models for j in m.parts["mu"].sources)
    return fixed_slopes_note(models, [name for name in in_mu if name not in free])


def _shared(named: Mapping[str, Model], headings: Sequence[str]) -> tuple[list, list[str]]:
    """Return those of some facts that several models have, and their notes, each once."""
    by_model, holders = [dict(facts_of(model)) for model in named.values()], dict[str, list[str]]()
    for model, known in zip(named.values(), by_model, strict=True):
        known["Method"] = method_name(model)
        if any(len(other.named_parts) < len(other.parts) for other in named.values()):
            is_named = len(model.named_parts) == len(model.parts)
            known["Spread"] = "as shown" if is_named else "follows mu's columns, under a ridge"
    present = (heading for heading in headings if any(heading in known for known in by_model))
    values = {heading: [known.get(heading, "none") for known in by_model] for heading in present}
    if not np.isnan([model.pseudo_r2 for model in named.values()]).all():
        kinds = dict.fromkeys(map(pseudo_r2_words, named.values()))
        values[PSEUDO_R2] = ["; or ".join(kinds)]
    for name, model in named.items():
        for note in summary_notes(model, model.named_parts):
            holders.setdefault(note, []).append(name)
    facts = [(key, x[0] if len(set(x)) == 1 else " | ".join(x)) for key, x in values.items()]
    notes = [n if len(x) == len(named) else f"{', '.join(x)}: {n}" for n, x in holders.items()]
    return facts, notes


def _measures(model: Model) -> dict[str, Cell]:
    return {
        "rows": Cell.fixed(model.sample.n_rows, 0),
        "log-likelihood": Cell.fixed(model.comparable_log_likelihood, 2),
        "AIC": Cell.fixed(model.aic, 2),
        "BIC": Cell.fixed(model.bic, 2),
        "pseudo-R²": Cell.fixed(model.pseudo_r2, 3),
    }


def _footer(models: Sequence[Model], names: Iterable[str]) -> list[list[Entry]]:
    by_model = list(map(_measures, models))
    return [["fit", name, *(measures[name] for measures in by_model)] for name in names]


def side_by_side(
    models: Sequence[Model], facts: Sequence[tuple[str, str]], level: float, exponentiate: bool
) -> Report:
    """Return estimates, standard errors and intervals, with columns for each model's tau."""
    table, data, cells = aligned(models), dict[Any, Array](), {}
    shown = asked_for(models, table)
    named = {f"tau={model.family.tau:.12g}": model for model in models}
    for (name, model), column in zip(named.items(), zip(*table.values(), strict=True), strict=True):
        numbers = statistics(model, column, level, exponentiate)
        data |= {
            (model.family.tau, x): numbers[x] for x in ("estimate", "std_error", "lower", "upper")
        }
        cells[name] = list(compress(_stacked(column, numbers, intervals=True), shown))
    headings = "Links", "Bounds", "Offset", "Rows", "Weights", "Groups", "Spread", "Method"
    shared, notes = _shared(named, (*headings, "Pinball weight", "Covariance", "Converged"))
    what = "odds ratio" if exponentiate else "estimate"
    return Report(
        _title=f"{models[0].family.title}s: {what} (standard error) [{100 * level:g}% interval]",
        _facts=[*shared, *facts, *(unexponentiated(models) if exponentiate else [])],
        _index=list(compress(table, shown)),
        _all_keys=list(table),
        _data=data,
        _cells=cells,
        _footer=_footer(models, ["log-likelihood", "pseudo-R²"]),
        _notes=([ratios_note(models)] if exponentiate else []) + notes + forced_slopes(models),
        _column_names=["tau", "statistic"],
    )


def _means(model: Model) -> list[float]:
    """Return those of the response and the weights, which do not depend on the order of rows."""
    means = {name: sketch[0] for name, sketch in model.sample.sketches.items()}
    return list((means | ({"sample_weight": 1.0} if model.has_sampling_weights else {})).values())


def _weighted_apart(first: Model, second: Model) -> bool:
    """Tell whether rows in the same order have weights that differ by more than their scale."""
    a, b = first.sample.sketches, second.sample.sketches
    weights = (x["sample_weight"] / x["sample_weight"][0] for x in (a, b))
    return bool(same(a["y"], b["y"]) and not same(*weights))


def _comparability(models: Sequence[Model]) -> list[str]:
    """Return a note unless the models are known to give likelihoods of the same thing."""
    sketched = [model for model in models if model.sample.sketches]
    means, sizes = list(map(_means, sketched)), {model.sample.n_rows for model in models}
    ending = "so their log-likelihoods, AIC and BIC cannot be compared."
    if len({model.family.observation for model in models}) > 1:
        return [f"One model gives the probabilities of counts, and another densities, {ending}"]
    if not all(model.is_marginal for model in models):
        return [f"An earlier release fitted a model with groups, given their effects, {ending}"]
    if (
        len(sizes) > 1
        or not np.allclose(means[:1], means, atol=0)
        or any(_weighted_apart(*pair) for pair in combinations(sketched, 2))
    ):
        return [f"These models differ in their rows, response or weights, {ending}"]
    if len({model.sample.boundary_counts for model in models}) > 1:
        return [f"Some rows have a probability in one model and a density in another, {ending}"]
    unknown = "A model that an early release saved cannot be checked for having the same rows."
    return [unknown] if len(means) < len(models) else []


def compared(named: Mapping[Any, Model], exponentiate: bool) -> Report:
    """Return the coefficients of several models, and then their measures of fit."""
    models = list(named.values())
    table, data, cells = aligned(models), {}, {}
    shown = asked_for(models, table)
    for (name, model), column in zip(named.items(), zip(*table.values(), strict=True), strict=True):
        numbers = statistics(model, column, 0.95, exponentiate)
        of_fit = np.array(
            [_measures(model)[x].values[0] for x in ("rows", "log-likelihood", "AIC", "BIC")]
        )
        data[name, "estimate"] = np.r_[numbers["estimate"], of_fit]
        data |= {(name, x): np.r_[numbers[x], np.nan * of_fit] for x in ("std_error", "p_value")}
        cells[str(name)] = list(compress(_stacked(column, numbers, intervals=False), shown))
    headings = "tau", "Links", "Spread", "Method", "Pinball weight", "Covariance", "Converged"
    facts, notes = _shared({str(name): model for name, model in named.items()}, headings)
    notes = ([ratios_note(models)] if exponentiate else []) + notes
    return Report(
        _title=f"Models compared: {'odds ratio' if exponentiate else 'estimate'} (standard error)",
        _facts=facts + (unexponentiated(models) if exponentiate else []),
        _index=list(compress(table, shown)),
        _all_keys=list(table),
        _data=data,
        _cells=cells,
        _footer=_footer(models, _measures(models[0])),
        _notes=_comparability(models) + notes + forced_slopes(models),
        _column_names=["model", "statistic"],
    )
