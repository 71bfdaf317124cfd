"""From checked settings and the user's data to a fitted model."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._fitting.basis import make_basis
from .._fitting.covariance import SANDWICHES, covariance_root
from .._fitting.fit import Fit, maximise
from .._fitting.support import support
from .._likelihood.family import Family, Piece
from .._tables import vectors
from .._tables.response import within_bounds
from .._tables.rowset import RowSet
from .._tables.schema import Data, Schema
from .._tables.table import Table
from .._terms.learning import Learner, read_training_columns
from .._terms.number import Number
from .._terms.term import Term, design, distinct_names
from .._typing import Array
from .fingerprints import checksum, sketch, sketch_vector
from .model import Model, Outcome, Part, Sample


@dataclass(frozen=True)
class Settings:
    """An estimator's checked parameters, with column assignments resolved against the table."""

    family: Family
    ridges: dict[str, float]
    columns: dict[str, list[int]]
    offset: int | None
    average_unseen: bool
    cov_type: str | None
    max_iter: int
    tol: float
    start: Model | None  # the last fit, for a warm start


def _cluster_codes(cov_type: str | None, clusters: Any, rows: RowSet) -> Array | None:
    if cov_type != "cluster":
        if clusters is not None:
            raise ValueError(
                f"clusters was given, but cov_type={cov_type!r} would ignore it. Set "
                "cov_type='cluster'."
            )
        return None
    if clusters is None:
        raise ValueError("cov_type='cluster' needs a label for each row: fit(X, y, clusters=...).")
    return vectors.read_clusters(clusters, rows)


def _too_few_rows(n_rows: int, where: str, n_coefficients: int) -> ValueError:
    return ValueError(
        f"Too few rows: n_samples={n_rows}{where}, for {n_coefficients} coefficients. There must "
        "be more rows than coefficients. Use fewer columns, or more data."
    )


@dataclass(frozen=True)
class Training:
    """The rows of positive weight, checked, and the terms that were learnt from them."""

    settings: Settings
    schema: Schema
    data: Data
    terms: dict[str, tuple[Term, ...]]
    y: Array
    weights: Array | None
    clusters: Array | None
    n_snapped: int  # values of y that were moved onto a bound

    @classmethod
    def read(
        cls, settings: Settings, table: Table, y: Any, sample_weight: Any, clusters: Any
    ) -> Self:
        """Check the user's data, and learn the terms."""
        family = settings.family
        rows, weights = vectors.read_weights(sample_weight, table.rows)
        given = vectors.read_y(y, rows)
        y = within_bounds(given, family.bounds, family.takes_bounds)
        clusters = _cluster_codes(settings.cov_type, clusters, rows)
        schema, data = read_training_columns(table, rows, settings.columns, settings.offset)
        n_snapped = int(np.sum(y != given.values))
        training = cls(settings, schema, data, {}, y, weights, clusters, n_snapped)
        terms: dict[str, tuple[Term, ...]] = {}
        for piece in training._pieces():
            some = training.take(piece.rows)
            learner = Learner(table, some.data, some.weights, settings.average_unseen)
            terms |= {name: learner.terms(settings.columns[name]) for name in piece.parts}
        return replace(training, terms=terms)

    def take(self, rows: Array) -> Self:
        """Return the same model to be fitted, on the rows that a mask or list of places picks."""
        if rows.dtype == bool and rows.all():
            return self
        return replace(
            self,
            data=self.data.take(rows),
            y=self.y[rows],
            weights=None if self.weights is None else self.weights[rows],
            clusters=None if self.clusters is None else self.clusters[rows],
        )

    def _pieces(self) -> list[Piece]:
        dropped = " with positive weight" if len(self.y) < self.data.rows.total else ""
        pieces = [p._replace(where=p.where or dropped) for p in self.settings.family.pieces(self.y)]
        for piece in pieces:
            if len(piece.response) <= len(piece.parts):
                least = sum(1 + len(self.settings.columns[name]) for name in piece.parts)
                raise _too_few_rows(len(piece.response), piece.where, least)
            if np.ptp(piece.response) == 0:
                raise ValueError(
                    f"y is constant{piece.where}: every value is {self.y[piece.rows][0]:.10g}. "
                    "There is no spread to model."
                )
        return pieces

    def _warm_values(self, names: tuple[str, ...]) -> list[Array] | None:
        """Return the last fit's coefficients, if they belong to the same terms and links."""
        last = self.settings.start
        if last is None or last.family.links != self.settings.family.links:
            return None
        same = (
            p in last.parts and last.parts[p].names == distinct_names(self.terms[p]) for p in names
        )
        return [last.parts[name].coef for name in names] if all(same) else None

    def _offset(self) -> Number | None:
        j = self.settings.offset
        return None if j is None else Number(self.schema.names[j], (j,))

    def _fit_piece(self, piece: Piece) -> tuple[Fit, dict[str, Part]]:
        settings, data, terms = self.settings, self.data, [self.terms[p] for p in piece.parts]
        bases, checksums, sketches = [], [], []
        for part in terms:
            slopes = design(part[1:], data)
            checksums.append([0, *map(checksum, slopes)])
            bases.append(make_basis(slopes, self.weights))
            sketches.append(sketch(slopes))  # which make_basis has standardised
        if data.n_rows <= sum(len(basis.design) for basis in bases):  # aliased columns do not count
            raise _too_few_rows(data.n_rows, piece.where, sum(len(b.aliased) for b in bases))
        offset = self._offset() if "mu" in piece.parts else None
        shift = None if offset is None else offset.values(data)
        ridges = [settings.ridges[name] for name in piece.parts]
        fit = maximise(
            piece,
            bases,
            ridges=[
                [x for t in part[1:] for x in t.penalty(r)]
                for part, r in zip(terms, ridges, strict=True)
            ],
            weights=self.weights,
            offset=shift,
            tol=settings.tol,
            max_iter=settings.max_iter,
            warm=self._warm_values(piece.parts),
        )
        if shift is not None:
            shift = sketch(shift[None] - np.average(shift, weights=self.weights))[0]
        infinite = np.split(fit.infinite, np.cumsum([len(basis.aliased) for basis in bases]))
        return fit, {
            name: Part(
                terms=terms[k],
                offset=None if k else offset,
                ridge=ridges[k],
                coef=bases[k].to_raw @ fit.theta[fit.objective.parts[k]] + 0.0,
                aliased=bases[k].aliased,
                infinite=infinite[k].copy(),
                checksums=checksums[k],
                sketches=sketches[k],
                offset_sketch=None if k else shift,
            )
            for k, name in enumerate(piece.parts)
        }

    def _sample(self) -> Sample:
        y, offset, (lower, upper) = self.y, self._offset(), self.settings.family.bounds
        weights = np.ones(len(y)) if self.weights is None else self.weights
        vectors = {"y": y, "sample_weight": weights}
        return Sample(
            n_rows=len(y),
            total_weight=float(weights.sum()),
            n_clusters=None if self.clusters is None else int(self.clusters.max()) + 1,
            boundary_counts=(int(np.sum(y == lower)), int(np.sum(y == upper))),
            checksums={name: checksum(values) for name, values in vectors.items()}
            | {"mu_offset": 0 if offset is None else checksum(offset.values(self.data))},
            sketches={name: sketch_vector(values) for name, values in vectors.items()},
            weighted=bool(np.any(weights != 1)),
            n_snapped=self.n_snapped,
        )

    def fit(self) -> Model:
        """Fit the model."""
        fitted = [self.take(piece.rows)._fit_piece(piece) for piece in self._pieces()]
        fits, kind = [fit for fit, _ in fitted], self.settings.cov_type
        outcome = Outcome(
            log_likelihood=sum(fit.log_likelihood for fit in fits),
            n_iter=max(fit.solution.n_iter for fit in fits),
            failure=next((s for fit in fits if (s := fit.solution.status) != "converged"), None),
            unbounded=tuple(fit.piece.parts[k] for fit in fits for k in fit.unbounded),
            n_pinned=sum(fit.n_pinned for fit in fits),
        )
        return Model(
            family=self.settings.family,
            schema=self.schema,
            parts={name: part for _, parts in fitted for name, part in parts.items()},
            cov_type=kind,
            root=covariance_root(fits, kind, self.clusters) if kind else None,
            sample=self._sample(),
            outcome=outcome,
            support=support(fits, self.clusters) if kind in SANDWICHES else None,
        )

    def refit(self, y: Array, weights: Array | None) -> Model:
        """Fit the same terms to another response or other weights, without a covariance."""
        settings = replace(self.settings, cov_type=None, start=None)
        other = replace(self, settings=settings, y=y, weights=weights, clusters=None)
        return (other if weights is None else other.take(weights > 0)).fit()
