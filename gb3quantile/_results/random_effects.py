"""The report of each group's random effects."""

from typing import Any

import numpy as np

from .._checks.catalogue import WITH_ERRORS, notes_for
from .._model.groups import FittedGroup
from .._model.model import Model
from .._reports.cells import Cell, interval_columns
from .._reports.report import Report
from .facts import covariance_fact
from .wald import critical_value

_MOST_SHOWN = 20  # levels of one term


def effects_df(model: Model, group: FittedGroup) -> float:
    """Return the df of the t reference for effects, which rest on the spread between groups."""
    return min(model.df, group.term.n_levels - 1)


def effects_report(model: Model, level: float) -> Report:
    """Return every group's effects. Of a term with many levels, only the extremes are printed."""
    keys, runs, shown = list[tuple[str, str, Any]](), [], list[int]()
    for name, group in model.groups:
        for label, *run in zip(group.term.names, group.estimates, group.std_errors, strict=True):
            order = np.argsort(run[0], kind="stable")
            if len(order) > _MOST_SHOWN:
                order = np.r_[order[: _MOST_SHOWN // 2], order[-_MOST_SHOWN // 2 :]]
            shown += (len(keys) + order).tolist()
            keys += [(name, label, key) for key in group.term.keys]
            runs.append([*run, critical_value(level, effects_df(model, group)) * run[1]])
    (estimate, error, margin), names = np.hstack(runs), ("part", "term", "level")
    numbers = {"estimate": estimate, "std_error": error}
    numbers |= {"lower": estimate - margin, "upper": estimate + margin}
    estimates = list(map(Cell.estimate, estimate[shown], error[shown]))
    texts = [
        (part, term, ":".join(map(str, key)) if isinstance(key, tuple) else str(key))
        for part, term, key in (keys[k] for k in shown)
    ]
    extremes = f"{len(shown)} of {len(keys):,} effects: the lowest and highest of each term"
    return Report(
        _title="Effects of the groups",
        _facts=([("Shown", extremes)] if len(shown) < len(keys) else [])
        + [covariance_fact([model])],
        _keys=names,
        _index=texts,
        _cells={
            "estimate": estimates,
            "std error": list(map(Cell.beside, estimates, error[shown])),
            **interval_columns(estimates, numbers["lower"][shown], numbers["upper"][shown], level),
        },
        _notes=notes_for(model, (*WITH_ERRORS, "groups"), [name for name, _ in model.groups]),
        _data={name: [key[k] for key in keys] for k, name in enumerate(names)} | numbers,
        _labels=range(len(keys)),
    )
