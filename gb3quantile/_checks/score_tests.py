"""Score tests (Rao 1948) for what a model leaves out. They need no further fit.

What is tested is first made orthogonal to what was fitted, as in Wooldridge (1990), so its score
has mean 0 under the model. Its variance is then taken from the rows or the clusters, with the
correction of Rao and Scott (1984), which holds however few the clusters are.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.linalg import orth, qr
from scipy.special import chdtrc, fdtrc, ndtr
from scipy.stats import rankdata

from .._distributions.bounded import Bounded, to_log_odds
from .._likelihood.family import RowDerivatives, Submodel
from .._likelihood.pinball import half_spacing
from .._model.predictive import predictive
from .._model.rows import Rows
from .._notes import Note, kind
from .._terms.term import design_matrix, penalised_columns
from .._training.frame import ModelFrame
from .._typing import Array

SIZE = 0.001  # of each kind of test, shared among the terms by Bonferroni's rule
_SIZE_FOR_TAU = 0.01  # of the test of the quantile, on which every result rests
_FEWEST_BEYOND = 5  # rows beyond the quantile, and one for each equation, for it to keep that size
_MOST_ROWS, MOST_COLUMNS = 10_000, 200  # that a test looks at, which bounds its time
_EXCESS_ROWS, _EXCESS = 5, 1.1  # seen rows must pass the expected by this many, and this factor

_BOUND = kind(
    "bound-lacks-columns",
    "Whether y is {bound:g} depends on {terms!r}, but the {parts} part does not, so predictions "
    "and effects miss that. Add them to {parts}_features.",
)
_SPREAD = kind(
    "spread-held",
    "The spread changes with {columns!r}, which monotonic_cst keeps out of the precision. So "
    "prediction intervals, and quantiles other than tau, are off at the ends of that column. Fit "
    "each tau that you need with MultiQuantileGB3Regressor, which keeps the constraint.",
)
_COARSE = kind(
    "basis-too-small",
    "k may be too low in {term} in {parts}. Leave it out, or double it and compare AIC. But if "
    "rows that are close in it are dependent, name their time= or pass their clusters=.",
)
DEPENDENT = kind(
    "dependent-rows",
    "Rows that are close in {term} in {parts} have like residuals. If they are dependent, name "
    "their time= or pass their clusters=. If not, name a larger k.",
)
_EXCESS_COUNTS = kind(
    "excess-counts",
    "{share:.2%} of the rows have {upper:?only}{upper:~no} events, where the model expects "
    "{expected:.2%}. Look for a column that explains them, or for a fault in their records.",
)
_WRONG_QUANTILE = kind(
    "wrong-quantile",
    "The data contradict this model's {tau:g}-quantile, so mu's coefficients are biased. "
    "{coarse:~Set method='pinball', or leave method, precision_features and the shapes at their "
    "defaults.}{coarse:?Try another link, or smooths. If y is only finely rounded, or is seldom "
    "censored near that quantile, leave out resolution and censoring, so that mu need not rest on "
    "GB3's shape.}",
)


def _rao_scott(values: Array, counts: Array) -> float:
    """Refer ``|total|**2 / trace(V)`` to F, for independent units that each count so many times.

    V is the covariance of the total of `values`. Its eigenvalues give Satterthwaite's df.
    """
    n, total = counts.sum(), counts @ values
    centred = values - total / n
    covariance = (centred.T * counts) @ centred * n / max(n - 1, 1)
    if not (trace := np.trace(covariance)) > 0:
        return 1.0
    df = trace**2 / np.square(covariance).sum()
    return float(fdtrc(df, df * (n - 1), total @ total / trace))


@dataclass(frozen=True)
class _Scores:
    """The score of each predictor of one submodel, on all its rows or a sample of them."""

    rows: Rows
    frame: ModelFrame
    names: list[str]
    by_row: RowDerivatives
    blocks: Array | None  # of times

    @classmethod
    def of(cls, rows: Rows, frame: ModelFrame, submodel: Submodel) -> "_Scores":
        places, chosen = np.flatnonzero(submodel.rows), np.arange(len(submodel.response))
        if len(chosen) > _MOST_ROWS:
            chosen = np.random.default_rng(0).choice(chosen, _MOST_ROWS, replace=False)
        blocks = frame.blocks(serial)[places[chosen]] if (serial := rows.model.serial) else None
        frame = frame.take(places[chosen])
        rows = Rows(rows.model, frame.data)
        names = rows.model.predictors(submodel.parts)
        etas = [rows.predictor(name) for name in names]
        with np.errstate(all="ignore"):
            by_row = submodel.likelihood.derivatives(submodel.response[chosen], etas, 2, True)
        return cls(rows, frame, names, by_row, blocks)

    def _units(self, part: str) -> list[Array]:
        """Return each kind of cluster or group whose rows a part wrongly takes as independent."""
        modelled = {group.term.grouping for name, group in self.rows.model.groups if name == part}
        groups = self.rows.groups_in(self.rows.model.parts)
        kinds = [codes for _, group, codes in groups if group.term.grouping not in modelled]
        kinds += [x for x in (self.frame.clusters, self.blocks) if x is not None]
        return [np.unique(codes, return_inverse=True)[1] for codes in kinds]

    def _robust(self, part: str, moments: Array) -> float:
        """Return the p-value for a mean of 0 in some terms, given as (row, term)."""
        counts = self.frame.counts_of_rows
        totals = counts[:, None] * moments
        if kinds := self._units(part):
            sums = (np.column_stack([np.bincount(codes, x) for x in totals.T]) for codes in kinds)
            return max(_rao_scott(by_unit, np.ones(len(by_unit))) for by_unit in sums)
        if self.frame.settings.sampling_weights:
            return _rao_scott(totals, np.ones(len(totals)))
        return _rao_scott(moments, counts)

    def added_columns(self, part: str, fitted: Array, added: Array) -> float:
        """Return the p-value for adding columns to a part that has the `fitted` ones.

        The robust test errs when events are few, and the model's when the model is wrong, so the
        larger p-value is taken.
        """
        fed = [*map(self.names.index, self.rows.model.family.shared.get(part, [part]))]
        score = sum(self.by_row.score[k] for k in fed)
        information = sum(self.by_row.information[min(i, j), max(i, j)] for i in fed for j in fed)
        counts = self.frame.counts_of_rows
        rooted = np.sqrt(counts * np.maximum(information, 1e-30))
        if not np.isfinite(rooted * score).all():
            return 1.0
        # One QR of the rows that have entries leaves the rest to small matrices.
        own = np.flatnonzero(fitted.any(axis=0) | added.any(axis=0))
        if not own.size:
            return 1.0
        both = _rescaled(np.vstack([fitted[:, own], added[:, own]]) * rooted[own])
        basis, triangle = qr(both.T, mode="economic", overwrite_a=True, check_finite=False)
        known, new = (orth(x, rcond=1e-10) for x in np.hsplit(triangle, [len(fitted)]))
        axes, lengths, _ = np.linalg.svd(new - known @ (known.T @ new), full_matrices=False)
        moments = np.zeros((len(rooted), int(np.sum(lengths > 1e-6))))
        moments[own] = basis @ axes[:, lengths > 1e-6] * (score / rooted)[own, None]
        if not moments.size:
            return 1.0
        by_model = float(chdtrc(moments.shape[1], np.sum((counts @ moments) ** 2)))
        return max(by_model, self._robust(part, moments))

    def excess(self, moment: Array) -> float:
        """Return the p-value for a positive mean in a term of each row (Newey 1985)."""
        scores = np.column_stack(np.broadcast_arrays(*self.by_row.score))
        rooted = np.sqrt(counts := self.frame.counts_of_rows)
        if not np.isfinite(scores).all():
            return 1.0
        basis = orth(_rescaled(scores.T * rooted).T, rcond=1e-10)
        rest = moment - basis @ (basis.T @ (moment * rooted)) / rooted
        return self._robust("mu", rest[:, None]) / 2 if counts @ rest > 0 else 1.0

    def pinball_equations(self) -> float:
        """Return the p-value for a share tau of the rows lying below mu, along each of its slopes.

        This is a conditional moment test (Newey 1985). A tied y counts as spread over its rounding.
        """
        model, data, rooted = self.rows.model, self.rows.data, np.sqrt(self.frame.counts_of_rows)
        eta = np.broadcast_to(self.rows.predictor("mu"), data.n_rows)
        family, y = model.family, self.frame.y
        if family.coarsened_by:
            interior = Bounded(family.bounds, self.rows.parameters.distribution.interior)
            recorded = family.observed(interior, self.frame.conditions)
            signs = family.tau - recorded.share_below(y, np.array([family.tau]))[:, 0]
        else:
            z = family.link("mu").inverse(to_log_odds(y, family.bounds)[0])
            signs = family.tau - ndtr((eta - z) / half_spacing(z, eta))
        lines, scores = np.empty(0), []
        for name, part in model.parts.items():
            terms = sorted(part.terms, key=lambda term: term.width)
            terms = list(compress(terms, np.cumsum([x.width for x in terms]) <= MOST_COLUMNS))
            if fed := [k for k, key in enumerate(self.names) if name in model.feeding(key)]:
                columns = _standardised(design_matrix(terms, data)) * rooted
                lines = columns[~penalised_columns(terms)] if name == "mu" else lines
                scores.append(columns * sum(self.by_row.score[k] for k in fed))
        if not np.isfinite(stacked := np.vstack(scores)).all():
            return 1.0
        fitted, moments = orth(_rescaled(stacked).T, rcond=1e-8), orth(lines.T, rcond=1e-8)
        beyond = min(model.family.tau, 1 - model.family.tau) * np.sum(rooted**2)
        if 2 * fitted.shape[1] > len(eta) or beyond < _FEWEST_BEYOND + moments.shape[1]:
            return 1.0
        moments *= signs[:, None]
        # An interval's sign is nearly a sum of its scores, so it is kept whole. That is cautious.
        if not family.coarsened_by:
            moments -= fitted @ (fitted.T @ moments)
        return self._robust("mu", moments / rooted[:, None])


def _standardised(columns: Array) -> Array:
    """Return `_rescaled` columns, with those that vary centred first."""
    varies = np.ptp(columns := _rescaled(columns), axis=1, keepdims=True) > 0
    return _rescaled(columns - columns.mean(axis=1, keepdims=True) * varies)


def _rescaled(columns: Array) -> Array:
    """Return some columns in any units, as (column, row), with a largest entry of 1."""
    sizes = np.abs(columns).max(axis=1, keepdims=True)
    return columns / np.where(sizes > 0, sizes, 1.0)


def _columns_of_bounds(scores: _Scores) -> Iterator[Note]:
    """Test whether mu's terms predict a bound whose part lacks their columns."""
    model, data = scores.rows.model, scores.rows.data
    for name in model.masses:
        if name not in scores.names or len((part := model.parts[name]).coef) > MOST_COLUMNS:
            continue
        held = {*part.sources, *(j for group in part.groups for j in group.term.grouping)}
        lacking = (term for term in model.parts["mu"].terms if set(term.sources) - held)
        terms = [term for term in lacking if term.width <= MOST_COLUMNS]
        fitted = design_matrix(part.terms, data)
        tests = [(scores.added_columns(name, fitted, term.matrix(data)), term) for term in terms]
        if clear := [x for p, x in sorted(tests, key=lambda x: x[0]) if p * len(terms) < SIZE]:
            bound = model.family.bounds[model.family.roles[name].bound]
            yield _BOUND(name, terms=list(dict.fromkeys(x.written_as for x in clear)), bound=bound)


def _spread_of_constrained(scores: _Scores) -> Iterator[Note]:
    """Test whether the precision lacks a constrained column, by the column's ranks."""
    model, data = scores.rows.model, scores.rows.data
    held = {j for part in model.shape_parts.values() for j in part.sources}
    if not (name := model.family.automatic):
        return
    fitted = design_matrix([x for part in model.shape_parts.values() for x in part.terms], data)
    for j in (lacking := sorted(model.monotone.keys() & {*model.parts["mu"].sources} - held)):
        column = data.columns[j]
        ranks = rankdata(column.times.ticks if column.times else column.values)
        if scores.added_columns(name, fitted, ranks[None]) * len(lacking) < SIZE:
            yield _SPREAD(*model.family.shapes, columns=[model.schema.names[j]])


def _size_of_bases(scores: _Scores, parts: tuple[str, ...]) -> Iterator[Note]:
    """Test whether a finer basis finds something that a smooth's own cannot follow."""
    model, data = scores.rows.model, scores.rows.data
    terms = [(name, term) for name in parts for term in model.parts[name].terms]
    terms = [(name, term) for name, term in terms if name in model.named_parts]
    n_curves = sum(term.curve_scales is not None for _, term in terms)
    for name, term in terms:
        if (finer := term.finer_basis(data)) is not None:
            fitted = np.vstack([finer.sum(axis=0), term.matrix(data)])
            if scores.added_columns(name, fitted, finer) * n_curves < SIZE:
                asked = scores.frame.settings.terms[name]
                grows = any(x.grows for x in asked if x.identity == term.identity)
                yield (DEPENDENT if grows else _COARSE)(name, term=term.label)


def _excess_counts(scores: _Scores, frame: ModelFrame) -> Iterator[Note]:
    """Test whether more rows have no events, or only events, than the model expects.

    Shrunken effects vary less than the true ones, so they expect too few rows on a bound. With
    groups, the test is therefore repeated over their errors.
    """
    rows, y, counts = scores.rows, scores.frame.y, scores.frame.counts_of_rows
    if rows.model.groups and rows.model.root is None:
        return
    for upper, bound in enumerate(rows.model.family.bounds):
        if (seen := counts @ (y == bound)) <= _EXCESS_ROWS:
            continue
        for uncertainty in (False, True) if rows.model.groups else (False,):
            fitted = predictive(rows, uncertainty=uncertainty, observed=True)
            chances = np.exp(fitted.log_likelihood(np.full(len(y), bound)))
            # Weighting up unlikely rows gives the test its power; the floor tames single outliers.
            moment = ((y == bound) - chances) / np.sqrt(np.maximum(chances, 0.01))
            most = max(_EXCESS * (expected := counts @ chances), _EXCESS_ROWS + expected)
            if seen <= most or scores.excess(moment) >= SIZE:
                break
        else:
            share = np.average(frame.y == bound, weights=frame.weights)
            yield _EXCESS_COUNTS(share=share, upper=bool(upper), expected=share * expected / seen)


def lack_of_fit(rows: Rows, frame: ModelFrame) -> Iterator[Note]:
    """Yield a note for each thing that the training rows clearly ask for, and the model lacks."""
    model, family = rows.model, rows.model.family
    lacks_step = bool(family.coarsened_by) or (model.is_model_based and family.can_step)
    lacks_step = lacks_step and not model.parts["mu"].groups
    has_counts = frame.trials is not None and any(x in frame.y for x in family.bounds)
    for submodel in frame.submodels:
        has_mu = "mu" in submodel.parts
        if model.in_curves.any() or lacks_step or has_counts or model.monotone or not has_mu:
            scores = _Scores.of(rows, frame, submodel)
            if lacks_step and has_mu and scores.pinball_equations() < _SIZE_FOR_TAU:
                yield _WRONG_QUANTILE("mu", tau=family.tau, coarse=bool(family.coarsened_by))
            yield from _columns_of_bounds(scores)
            yield from _spread_of_constrained(scores) if has_mu and model.monotone else ()
            yield from _size_of_bases(scores, submodel.parts)
            yield from _excess_counts(scores, frame) if has_counts else ()
