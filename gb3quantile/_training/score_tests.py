"""Score tests (Rao 1948) for what a model leaves out. They need no further fit.

Each is made robust as in Wooldridge (1990): what is tested is first made orthogonal to what was
fitted, and its variance is summed over the rows, or over the clusters if there are enough.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtrc, ndtr

from .._likelihood.family import RowDerivatives, Submodel
from .._likelihood.inflated import BOUNDARY_PARTS
from .._model.rows import Rows
from .._tables.rowset import first_few
from .._terms.term import design_matrix
from .._typing import Array
from .data_checks import Caution
from .frame import ModelFrame

_SIZE = 0.001  # of each kind of test, shared among the terms by Bonferroni's rule
_MOST_ROWS, _MOST_COLUMNS = 10_000, 200  # that a test looks at, which bounds its time
_FEWEST_CLUSTERS = 30
_CLEAR_EXCESS = 1.1, 5  # the ratio of seen to expected rows, and their difference


@dataclass(frozen=True)
class _Scores:
    """The score of each predictor of one submodel, on all its rows or a sample of them."""

    rows: Rows
    frame: ModelFrame
    names: list[str]
    by_row: RowDerivatives

    @classmethod
    def of(cls, rows: Rows, frame: ModelFrame, submodel: Submodel) -> "_Scores":
        places, chosen = np.flatnonzero(submodel.rows), np.arange(len(submodel.response))
        if len(chosen) > _MOST_ROWS:
            chosen = np.random.default_rng(0).choice(chosen, _MOST_ROWS, replace=False)
        frame = frame.take(places[chosen])
        rows = Rows(rows.model, frame.data)
        names = [name for name in submodel.parts if name not in rows.model.family.shared]
        etas = [rows.predictor(name) for name in names]
        with np.errstate(all="ignore"):
            by_row = submodel.likelihood.derivatives(submodel.response[chosen], etas, 2, True)
        return cls(rows, frame, names, by_row)

    @cached_property
    def _units(self) -> Array | None:
        """Each row's cluster or group, for the coarsest kind that has enough of them."""
        kinds = [x + 2 for x in (self.frame.clusters, *self.rows.groups) if x is not None]
        sizes = {len(np.unique(codes)): codes for codes in kinds}
        return sizes.get(min((n for n in sizes if n >= _FEWEST_CLUSTERS), default=0))

    def _robust(self, moments: Array) -> float:
        """Return the statistic for the sum of some terms of mean 0, given as (row, term)."""
        counts = self.frame.counts_of_rows[:, None]
        totals = root = counts * moments
        if self._units is not None:
            root = np.column_stack([np.bincount(self._units, column) for column in totals.T])
        elif not self.frame.settings.sampling_weights:
            root = np.sqrt(counts) * moments
        return float(np.sum(np.linalg.lstsq(root.T, totals.sum(axis=0), rcond=1e-8)[0] ** 2))

    def added_columns(self, part: str, fitted: Array, added: Array) -> float:
        """Return the p-value for adding columns to a part that has the `fitted` ones.

        The robust statistic errs when events are few, and the model's when the model is wrong, so
        the smaller is taken.
        """
        fed = [k for k, name in enumerate(self.names) if part in self.rows.model.feeding(name)]
        score = sum(self.by_row.score[k] for k in fed)
        information = sum(self.by_row.information[min(i, j), max(i, j)] for i in fed for j in fed)
        counts = self.frame.counts_of_rows
        rooted = np.sqrt(counts * np.maximum(information, 1e-30))
        if not np.isfinite(rooted * score).all():
            return 1.0
        known, new = (_orthonormal(x * rooted) for x in (fitted, added))
        axes, lengths, _ = np.linalg.svd(new - known @ (known.T @ new), full_matrices=False)
        moments = axes[:, lengths > 1e-6] * (score / rooted)[:, None]
        if not moments.size:
            return 1.0
        statistic = min(float(np.sum((counts @ moments) ** 2)), self._robust(moments))
        return float(chdtrc(moments.shape[1], statistic))

    def excess(self, moment: Array) -> float:
        """Return the p-value for a positive mean in a term of each row (Newey 1985)."""
        scores = np.column_stack(np.broadcast_arrays(*self.by_row.score))
        rooted = np.sqrt(counts := self.frame.counts_of_rows)
        if not np.isfinite(scores).all():
            return 1.0
        basis = _orthonormal(scores.T * rooted)
        rest = moment - basis @ (basis.T @ (moment * rooted)) / rooted
        return float(ndtr(-np.sign(counts @ rest) * np.sqrt(self._robust(rest[:, None]))))


def _orthonormal(columns: Array) -> Array:
    """Return a basis for some columns in any units, from (column, row) to (row, direction)."""
    sizes = np.abs(columns).max(axis=1, keepdims=True)
    return orth((columns / np.where(sizes > 0, sizes, 1.0)).T, rcond=1e-10)


def _columns_of_bounds(scores: _Scores) -> Iterator[Caution]:
    """Test whether mu's terms predict a bound whose part lacks their columns."""
    model, data = scores.rows.model, scores.rows.data
    for name, bound in zip(BOUNDARY_PARTS, model.family.bounds, strict=True):
        if name not in scores.names or len((part := model.parts[name]).coef) > _MOST_COLUMNS:
            continue
        held = {*part.sources, *(j for group in part.groups for j in group.term.sources)}
        lacking = (term for term in model.parts["mu"].terms if set(term.sources) - held)
        terms = [term for term in lacking if term.width <= _MOST_COLUMNS]
        fitted = design_matrix(part.terms, data)
        tests = [(scores.added_columns(name, fitted, t.matrix(data)), t.written_as) for t in terms]
        if labels := list(dict.fromkeys(x for p, x in sorted(tests) if p * len(terms) < _SIZE)):
            yield Caution(
                f"Whether y is {bound:g} depends on {first_few(labels, 6)} (score test, p < "
                f"{_SIZE:g}), but the {name} part does not. So predictions and marginal effects "
                f"miss what these do to that probability. Add them to {name}_features."
            )


def _size_of_bases(scores: _Scores, parts: tuple[str, ...]) -> Iterator[Caution]:
    """Test whether a finer basis finds something that a smooth's own cannot follow."""
    model, data = scores.rows.model, scores.rows.data
    terms = [(name, term) for name in parts for term in model.parts[name].terms]
    n_curves, rough = sum(term.curve_scales is not None for _, term in terms), []
    for name, term in terms:
        if (finer := term.finer_basis(data)) is not None:
            fitted = np.vstack([finer.sum(axis=0), term.matrix(data)])
            if scores.added_columns(name, fitted, finer) * n_curves < _SIZE:
                rough.append(f"{name}:{term.label}")
    if rough:
        yield Caution(
            f"k may be too low in {first_few(rough, 6)}: the data have a pattern that its basis "
            f"cannot follow (score test, p < {_SIZE:g}). Double k, and compare AIC. But if "
            "rows with the same value are dependent, as on one day, add a random intercept first."
        )


def _excess_counts(scores: _Scores) -> Iterator[Caution]:
    """Test whether more rows have no events, or only events, than the model expects."""
    y, counts = scores.frame.y, scores.frame.counts_of_rows
    for bound, words in zip(scores.rows.model.family.bounds, ("no", "only"), strict=True):
        if (seen := counts @ (y == bound)) < _CLEAR_EXCESS[1]:
            continue
        chances = np.exp(scores.rows.observed.log_likelihood(np.full(len(y), bound)))
        expected, total = counts @ chances, counts.sum()
        is_clear = seen > max(_CLEAR_EXCESS[0] * expected, _CLEAR_EXCESS[1] + expected)
        # Weighting up the unlikely rows gives the test its power; the floor tames single outliers.
        residuals = ((y == bound) - chances) / np.sqrt(np.maximum(chances, 0.01))
        if is_clear and scores.excess(residuals) < _SIZE:
            yield Caution(
                f"{seen / total:.2%} of the rows have {words} events, where the model expects "
                f"{expected / total:.2%} (score test, p < {_SIZE:g}). It has no point mass there, "
                "so such rows can distort its quantiles. Look for a column that explains them, or "
                "for a fault in their records."
            )


def lack_of_fit(rows: Rows, frame: ModelFrame) -> Iterator[Caution]:
    """Yield a note for each thing that the training rows clearly ask for, and the model lacks."""
    model = rows.model
    has_curves, has_bounds = model.in_curves.any(), np.isin(model.family.bounds, frame.y).any()
    for submodel in frame.submodels() if has_curves or has_bounds else ():
        is_masses = submodel.parts[0] in BOUNDARY_PARTS
        if has_curves or is_masses or not model.family.has_density:
            scores = _Scores.of(rows, frame, submodel)
            yield from _columns_of_bounds(scores)
            yield from _size_of_bases(scores, submodel.parts)
            yield from () if model.family.has_density else _excess_counts(scores)
