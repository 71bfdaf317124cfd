"""Marginal effects: change a column of X, predict, and average the difference."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from itertools import compress
from typing import Any

import numpy as np

from .. import _arguments as check
from .. import _progress as progress
from .._checks import result_checks as found
from .._checks.new_rows import checked, warn_of_extrapolation
from .._meta.input_columns import InputColumns
from .._meta.nesting import is_grid, unwrap
from .._notes import Note
from .._reports.report import Report
from .._results.comparisons import across_fits
from .._results.contrasts import Contrast, Step, contrasts, n_pairs, pairs, read_steps, stepped
from .._results.effects import Change
from .._results.estimates import Estimate, Result
from .._results.gradient import Quantity
from .._tables.table import Table
from .._terms.assignment import resolve, resolve_one
from .._typing import Array
from .averaging import Averaging, read_adjust, versus

_CELLS_KEPT = 50_000_000  # of the tables and predictions at a factor's levels, between contrasts

Level = tuple[int, float]  # as in `Averaging.levels`


def _sole_column(columns: Any, table: Table) -> list[int]:
    """Return the column that is asked for, if there is just one. It may then be a group's label."""
    positions = [] if columns is None else resolve(columns, table, "columns", ())
    return positions if len(positions) == 1 else []


def _positions(inputs: InputColumns, columns: Any) -> list[int]:
    if columns is None:
        return [j for j in range(inputs.table.n_columns) if inputs.role(j) == "term"]
    positions = resolve(columns, inputs.table, "columns", ())
    if unused := [inputs.table.name(j) for j in positions if inputs.role(j) == "unused"]:
        advice = ", or compare groups with random_effects='fitted'" * bool(inputs.fits[0].held)
        raise ValueError(
            f"columns has {unused}, which no prediction depends on. Leave them out{advice}."
        )
    return positions


def _contrasts(
    averaging: Averaging, j: int, step: Step | None, pairwise: bool, weights: Array
) -> list[Contrast]:
    inputs = averaging.inputs
    levels, name = inputs.levels(j), inputs.table.name(j)
    if levels is not None or inputs.is_switch(j):
        return contrasts(levels, pairwise, f"The column {name!r}", len(averaging.levels))
    step = step or Step.usual(*inputs.spread(j))
    words, numbers = stepped(step, name, inputs.codes(j), inputs.is_date(j), weights)
    return [Contrast(words, None, np.where(inputs.missing(j), inputs.codes(j), numbers))]


def _versions(
    averaging: Averaging, observed: list[Quantity], j: int, wanted: list[Contrast]
) -> Iterator[tuple[Contrast, list[Quantity], list[Quantity]]]:
    """Yield each of a column's contrasts, with the predictions before and after it."""
    inputs = averaging.inputs
    cells = inputs.table.n_rows * sum(len(x.rows.data.columns) + 10 for x in observed)
    is_pairwise = len({contrast.before for contrast in wanted}) > 1

    @lru_cache(max(_CELLS_KEPT // cells, 2) if is_pairwise else 2)
    def at(level: Any) -> list[Quantity]:
        return averaging.predict(inputs.fits_after_change(j, inputs.repeated(j, level)))

    for contrast in wanted:
        try:
            if contrast.before is None:
                fits = inputs.fits_after_change(j, inputs.holding(j, contrast.after))
                starts, ends = observed, averaging.predict(fits)
            else:
                starts, ends = at(contrast.before), at(contrast.after)
        except ValueError as error:
            raise ValueError(
                f"{inputs.table.name(j)!r} cannot be moved ({contrast.words}): {error} Pass "
                "another step, or only the rows where it can move."
            ) from error
        yield contrast, starts, ends


def _changes(
    averaging: Averaging,
    observed: list[Quantity],
    steps: Mapping[int, Step | None],
    pairwise: bool,
    percent: bool,
) -> Iterator[tuple[tuple[str, str], dict[Level, list[Estimate]]]]:
    """Yield each column and contrast, with the change at each level and in each subgroup."""
    progress.stage("predicting")
    inputs = averaging.inputs
    sizes = (2 if (levels := inputs.levels(j)) is None else len(levels) for j in steps)
    total = sum(n_pairs(size, pairwise) for size in sizes)
    for j, step in steps.items():
        name, counted = inputs.table.name(j), ~inputs.missing(j)
        present = [weights * counted for _, weights in averaging.subgroups]
        wanted = _contrasts(averaging, j, step, pairwise, np.sum(present, axis=0))
        for each, starts, ends in _versions(averaging, observed, j, wanted):
            progress.next_round(total, "contrast")
            moved = starts[0].rows.changed_columns(ends[0].rows) if each.before is None else set()
            averaging.notes.extend(warn_of_extrapolation(ends[0].rows, moved, step=each.words))
            pairs = zip(starts, ends, strict=True)
            changes = (
                list(Change(*x, percent).averages(present, averaging.sampling)) for x in pairs
            )
            yield (name, each.words), dict(zip(averaging.levels, changes, strict=True))


def _tau_pairs(averaging: Averaging, taus: Any) -> list[tuple[Level, Level]]:
    """Pair the first tau that the user or the grid lists with each other one."""
    inner, levels = (
        unwrap(averaging.inputs.estimator, grids=True)[0],
        [*dict.fromkeys(averaging.levels)],
    )
    if averaging.target != "quantile" or len(levels) < 2:
        raise ValueError(
            "compare='taus' compares the effects on several quantiles. Pass taus=[0.1, 0.9] or a "
            "grid, and leave target at 'quantile'."
        )
    listed = np.ravel(inner.taus_ if is_grid(inner) and taus is None else taus)[0]
    first = min(levels, key=lambda level: abs(level[1] - listed))
    return [(first, level) for level in levels if level != first]


def _between_taus(
    averaging: Averaging, changes: dict[Level, list[Estimate]], first: Level, other: Level
) -> list[Estimate]:
    """Return each subgroup's change at another tau, less that at the first."""
    (ours, low), (theirs, high) = first, other
    by_fit = [list(zip(changes[k, low], changes[k, high], strict=True)) for k in (ours, theirs)]
    if ours == theirs:
        return [after.minus(before) for before, after in by_fit[0]]
    models = [averaging.inputs.fits[k].model for k in (ours, theirs)]
    return [across_fits(models, each) for each in zip(*by_fit, strict=True)]


def _not_joined(
    averaging: Averaging, observed: list[Quantity], positions: list[int]
) -> Iterator[Note]:
    """Note the columns that no term behind the predictions joins with that of `by`."""
    if (by := averaging.by) is None or len(averaging.subgroups) < 2:
        return
    inputs, joined = averaging.inputs, set[int]()
    for (k, _), quantity in zip(averaging.levels, observed, strict=True):
        for part in (quantity.rows.model.parts[name] for name in quantity.parts):
            for term in (*part.terms, *(group.term for group in part.groups)):
                if inputs.reaches(by)[k].intersection(term.sources):
                    joined |= {
                        j for j in positions if inputs.reaches(j)[k].intersection(term.sources)
                    }
    if apart := [inputs.table.name(j) for j in positions if j not in joined]:
        yield found.NO_INTERACTION(columns=apart, first=apart[0], by=inputs.table.name(by))


def _notes(averaging: Averaging, positions: list[int]) -> Iterator[Note]:
    """Yield what the reader must know of the columns that were moved."""
    inputs, table = averaging.inputs, averaging.inputs.table
    for j in positions:
        if n := inputs.missing(j).sum():
            yield found.MISSING(columns=[table.name(j)], n_missing=n, n_present=table.n_rows - n)
    if unsure := [table.name(j) for j in positions if inputs.rests_on_rows(j)]:
        yield found.CONTRASTS_FROM_ROWS(columns=unsure)
    yield from found.cycles(
        inputs.fits[0].model, {x for j in positions for x in inputs.reaches(j)[0]}
    )
    yield from averaging.notes_on_columns(positions)


def marginal_effects(
    estimator: Any,
    X: Any,
    columns: Any = None,
    *,
    taus: Any = None,
    target: str = "quantile",
    scale: str = "difference",
    step: Any = None,
    contrast: str = "reference",
    by: str | int | None = None,
    compare: str | None = None,
    adjust: str | None = "holm",
    level: float = 0.95,
    sample_weight: Any = None,
    rows: str = "auto",
    random_effects: str = "average",
    verbose: int = 0,
) -> Report:
    """Return how far the prediction moves, on average, when a column of X changes.

    The column is changed in X as it is passed, so the result is right through interactions,
    smooths, offsets and a Pipeline's transformers. For the inflated model the prediction is that
    of the whole mixture, and for the count model that of the true rate.

    With ``missing="drop"``, incomplete rows are left out and counted. Behind an imputer, so is a
    row in which the moved column is missing. An effect that the training rows do not determine is
    NaN.

    Parameters
    ----------
    estimator : fitted estimator
        A GB3 estimator or a grid of them, or a Pipeline, search or selector that holds one.
    X : {array-like, sparse matrix, DataFrame} of shape (n_samples, n_features)
        The rows over which the changes are averaged.
    columns : list of str or int, default=None
        The columns to change, one at a time. None means all that the predictions depend on,
        except those that only name groups.
    taus : array-like, default=None
        The quantiles. None means the model's own, or a grid's.
    target : {"quantile", "mean", "zero", "one"}, default="quantile"
        What is predicted. The last two are the inflated model's probabilities of the lower and of
        the upper bound.
    scale : {"difference", "percent"}, default="difference"
        The change on the scale of y, or the average of each row's percentage change.
    step : float, str or mapping, default=None
        How much is added to each numeric column, or to those named. "10%" adds a tenth of each
        value, which suits a logged column, and "sd" adds the column's standard deviation in X. None
        is 1, or a power of ten near its standard deviation if 1 exceeds its training range. A
        column of 0 and 1 always goes from 0 to 1. The step of a date is in days.
    contrast : {"reference", "pairwise"}, default="reference"
        Compare a factor's levels with its reference, or each with every other.
    by : str or int, default=None
        A column of X within whose levels the changes are averaged.
    compare : {"reference", "pairwise", "taus"}, default=None
        Give the differences between the effects in the subgroups of `by`: each less the fit's
        reference level, or each less every earlier one. Those of percentages are in percentage
        points. Each subgroup keeps its own rows, so a difference can also come from their other
        columns. "taus" gives each tau's effect less the first's, for one fit or a grid.
    adjust : {"holm", None}, default="holm"
        Adjust the p-values of `compare` and of ``contrast="pairwise"`` for their number, by Holm's
        rule. A family is the comparisons of one column that differ in nothing else. The intervals
        are not adjusted.
    level : float, default=0.95
        The confidence level. Intervals are by the delta method, and for a percentage on the log of
        the ratio. They are simulated, with a fixed seed, for a quantile near its jump onto a bound,
        and where the link bends too much within the error of the predictor.
    sample_weight : array-like of shape (n_samples,) or 1, default=None
        The weight of each row in the average. After a weighted fit it must be given, and 1 means
        equal weights.
    rows : {"auto", "sample", "fixed"}, default="auto"
        "sample" describes the population from which the rows were drawn, so the errors allow for
        that sampling, by the fit's clusters or groups if it has any (Graubard and Korn 1999).
        "fixed" describes just these rows. "auto" is "sample" for the training rows.
    random_effects : {"average", "fitted", "zero"}, default="average"
        "average" gives the change in the quantile or mean of the whole population of groups, and
        "zero" that in a typical group. Neither needs the groups' columns. "fitted" keeps each row
        in its own groups, with their own slopes, so the result is about these groups. So does
        "average" when `by`, or the one entry of `columns`, is the label of some groups.
    verbose : int, default=0
        If positive, print the stage, the contrast and the time as the work goes on.

    Returns
    -------
    Report
        Its frame has a row for each result, and the columns `column`, `contrast`, `tau`, `by`,
        `estimate`, `std_error`, `p_value`, `lower` and `upper`.

    Examples
    --------
    >>> from gb3quantile import GB3QuantileRegressor, marginal_effects
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(random_state=0)
    >>> model = GB3QuantileRegressor(mu_features="x0 * x1").fit(X, y)
    >>> effects = marginal_effects(model, X, step=0.5).to_frame()
    >>> effects["column"].tolist(), effects["contrast"].tolist()
    (['x0', 'x1'], ['+0.5', '+0.5'])
    """
    with progress.shown(verbose, "marginal_effects"):
        progress.stage("reading the table")
        percent = check.choice(scale, "scale", ("difference", "percent")) == "percent"
        pairwise = check.choice(contrast, "contrast", ("reference", "pairwise")) == "pairwise"
        compare = check.choice(compare, "compare", (None, "reference", "pairwise", "taus"))
        level, adjusts = check.probability(level, "level"), read_adjust(adjust)
        of_subgroups = compare in ("reference", "pairwise")
        averaging = Averaging.read(
            estimator,
            X,
            taus,
            target,
            by,
            sample_weight,
            random_effects,
            rows,
            partial(_sole_column, columns),
        )
        averaging.require_weights()
        averaging = averaging.from_reference() if of_subgroups else averaging
        inputs, table = averaging.inputs, averaging.inputs.table
        labels = [label for label, _ in averaging.subgroups]
        if of_subgroups and len(labels) < 2:
            raise ValueError(
                "compare gives differences between subgroups, so by must name a column with at "
                "least two values in X. To compare a factor's levels, use contrast, and to "
                "compare quantiles, compare='taus'."
            )
        n_taus = len(averaging.levels)
        compared = pairs(len(labels), compare == "pairwise", "by", n_taus) if of_subgroups else []
        labels = [versus(labels[b], labels[a]) for a, b in compared] or labels
        tau_pairs = _tau_pairs(averaging, taus) if compare == "taus" else []
        crossed = [(k, tau) for pair in tau_pairs for k, _ in pair for _, tau in pair]
        asked = replace(averaging, levels=[*dict.fromkeys(crossed)]) if crossed else averaging
        steps = read_steps(step, lambda key: resolve_one(key, table, "step"))
        positions, observed = _positions(inputs, columns), asked.predict(inputs.fits)
        checked(inputs.fits[0])
        by_column = {j: steps[j] for j in positions}
        results = list[tuple[tuple, Result]]()
        for key, by_level in _changes(asked, observed, by_column, pairwise, percent):
            by_tau = [
                (versus(b[1], a[1]), _between_taus(asked, by_level, a, b)) for a, b in tau_pairs
            ]
            for tau, changes in by_tau or [(x[1], by_level[x]) for x in averaging.levels]:
                changes = [changes[b].minus(changes[a]) for a, b in compared] or changes
                by_label = zip(labels, changes, strict=True)
                results += [((*key, tau, label), x.tested(level)) for label, x in by_label]
        in_common = True, not pairwise, not tau_pairs, not of_subgroups
        how = "" if target in inputs.fits[0].model.masses else ", on the scale of y"
        if percent:
            how = ", as the average of each row's percentage change"
            how += "; differences are in percentage points" if compare else ""
        how += "; each subgroup keeps its own rows and their other columns" * of_subgroups
        averaging.notes.extend(
            [*_notes(averaging, positions), *_not_joined(asked, observed, positions)]
        )
        return averaging.report(
            "Differences between marginal effects" if compare else "Marginal effects",
            ("Change", f"in {averaging.quantity}{how}"),
            ("column", "contrast", "tau", "by"),
            results,
            positions,
            level,
            unit="%" if percent and not compare else "",
            families=[repr([*compress(key, in_common)]) for key, _ in results if adjusts],
        )
