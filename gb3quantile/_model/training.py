"""From checked settings and the user's data to a fitted model."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._fitting.basis import make_basis
from .._fitting.covariance import covariance_root
from .._fitting.fit import Fit, maximise
from .._likelihood.family import Family, Piece
from .._tables import vectors
from .._tables.schema import Data
from .._tables.table import Table
from .._terms.learning import learn
from .._terms.number import Number
from .._terms.term import Term, design, distinct_names
from .._typing import Array
from .model import Model, Outcome, Part, Sample


@dataclass(frozen=True)
class Settings:
    """An estimator's checked parameters, with column assignments resolved against the table."""

    family: Family
    ridges: dict[str, float]
    columns: dict[str, list[int]]
    offset: int | None
    cov_type: str | None
    max_iter: int
    tol: float
    start: Model | None  # the last fit, for a warm start


def _checksum(values: Array) -> int:
    return zlib.crc32((values + 0.0).data)  # the sum is contiguous, and turns -0.0 into 0.0


def _warm_values(settings: Settings, terms: dict[str, tuple[Term, ...]]) -> list[Array] | None:
    """Return the last fit's coefficients, if they belong to the same terms and links."""
    last = settings.start
    if last is None or last.family.links != settings.family.links:
        return None
    same = (p in last.parts and last.parts[p].names == distinct_names(terms[p]) for p in terms)
    return [last.parts[name].coef for name in terms] if all(same) else None


def _fit_piece(
    settings: Settings,
    piece: Piece,
    terms: dict[str, tuple[Term, ...]],
    offset: Number | None,
    data: Data,
    weights: Array | None,
) -> tuple[Fit, dict[str, Part]]:
    bases, checksums = [], []
    too_few = ValueError(
        f"Too few rows: n_samples={data.n_rows}{piece.where}, for "
        f"{sum(term.width for part in terms.values() for term in part)} coefficients. There must "
        "be more rows than coefficients. Use fewer columns, or more data."
    )
    if data.n_rows <= len(terms):
        raise too_few
    if np.ptp(piece.response) == 0:
        raise ValueError(f"y is constant{piece.where}. There is no spread to model.")
    for part in terms.values():
        slopes = design(part[1:], data)
        checksums.append([0, *map(_checksum, slopes)])
        bases.append(make_basis(slopes, weights))
    if data.n_rows <= sum(len(basis.design) for basis in bases):  # aliased columns do not count
        raise too_few
    fit = maximise(
        piece,
        bases,
        ridges=[[x for t in terms[p][1:] for x in t.penalty(settings.ridges[p])] for p in terms],
        weights=weights,
        offset=None if offset is None else offset.values(data),
        tol=settings.tol,
        max_iter=settings.max_iter,
        warm=_warm_values(settings, terms),
    )
    infinite = np.split(fit.infinite, np.cumsum([len(basis.aliased) for basis in bases]))
    return fit, {
        name: Part(
            terms=terms[name],
            offset=None if k else offset,
            ridge=settings.ridges[name],
            coef=bases[k].to_raw @ fit.theta[fit.objective.parts[k]] + 0.0,
            aliased=bases[k].aliased,
            infinite=infinite[k].copy(),
            checksums=checksums[k],
        )
        for k, name in enumerate(terms)
    }


def _cluster_codes(cov_type: str | None, clusters: Any, present: Array) -> Array | None:
    if cov_type != "cluster":
        if clusters is not None:
            raise ValueError(
                f"clusters was given, but cov_type={cov_type!r} would ignore it. Set "
                "cov_type='cluster'."
            )
        return None
    if clusters is None:
        raise ValueError("cov_type='cluster' needs a label for each row: fit(X, y, clusters=...).")
    return vectors.read_clusters(clusters, present)


def train(settings: Settings, table: Table, y: Any, sample_weight: Any, clusters: Any) -> Model:
    """Check the data and fit the model."""
    family = settings.family
    y = vectors.read_response(y, table.n_rows, family.bounds, family.takes_bounds)
    weights = vectors.read_weights(sample_weight, table.n_rows)
    present = np.ones(len(y), dtype=bool) if weights is None else weights > 0
    clusters = _cluster_codes(settings.cov_type, clusters, present)
    schema, data, terms, offset = learn(table, settings.columns, settings.offset)
    data, y, weights = (
        data.where(present),
        y[present],
        None if weights is None else weights[present],
    )

    parts: dict[str, Part] = {}
    fits = []
    for piece in family.pieces(y):
        fit, fitted = _fit_piece(
            settings,
            piece._replace(where=piece.where or ("" if present.all() else " with positive weight")),
            {name: terms[name] for name in piece.parts},
            offset if "mu" in piece.parts else None,
            data.where(piece.rows),
            None if weights is None else weights[piece.rows],
        )
        fits.append(fit)
        parts |= fitted
    root = covariance_root(fits, settings.cov_type, clusters) if settings.cov_type else None
    weights = np.ones(len(y)) if weights is None else weights
    sample = Sample(
        n_rows=len(y),
        total_weight=float(weights.sum()),
        n_clusters=None if clusters is None else int(clusters.max()) + 1,
        boundary_counts=(int(np.sum(y == family.bounds[0])), int(np.sum(y == family.bounds[1]))),
        checksums={
            "y": _checksum(y),
            "sample_weight": _checksum(weights),
            "mu_offset": 0 if offset is None else _checksum(offset.values(data)),
        },
    )
    outcome = Outcome(
        log_likelihood=sum(fit.log_likelihood for fit in fits),
        n_iter=max(fit.solution.n_iter for fit in fits),
        failure=next((s for fit in fits if (s := fit.solution.status) != "converged"), None),
        unbounded=tuple(fit.piece.parts[k] for fit in fits for k in fit.unbounded),
        n_pinned=sum(fit.n_pinned for fit in fits),
    )
    return Model(family, schema, parts, settings.cov_type, root, sample, outcome)
