"""From checked settings and the user's data to a fitted state."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._fitting.basis import Basis, make_basis
from .._fitting.covariance import covariance_root
from .._fitting.fit import Fit, fit_boundary, fit_gb3
from .._likelihood.gb3 import GB3Family
from .._math.conditional import to_log_odds
from .._math.links import MU_LINKS, SHAPE_LINKS
from .._tables import design, vectors
from .._tables.table import Table
from .._typing import Array
from .settings import Settings
from .state import BOUNDARY_PARTS, GB3_PARTS, Part, State


def _checksum(values: Array) -> int:
    return zlib.crc32((values + 0.0).data)  # the sum is contiguous, and turns -0.0 into 0.0


@dataclass(frozen=True)
class _Data:
    """The used columns and the response, on some rows."""

    codings: dict[int, design.Coding]
    values: dict[int, Array]
    y: Array
    weights: Array | None

    def where(self, keep: Array) -> "_Data":
        if keep.all():
            return self
        values = {position: column[keep] for position, column in self.values.items()}
        weights = None if self.weights is None else self.weights[keep]
        return _Data(self.codings, values, self.y[keep], weights)

    def basis(self, columns: list[int]) -> tuple[Basis, list[int]]:
        """Return the basis of a part, and checksums of its terms."""
        terms = design.matrix(self.codings, self.values, columns, len(self.y))
        checksums = [0, *map(_checksum, terms)]
        return make_basis(terms, self.weights), checksums


def _cluster_codes(settings: Settings, clusters: Any, present: Array) -> Array | None:
    if settings.cov_type != "cluster":
        if clusters is not None:
            raise ValueError(
                f"clusters was given, but cov_type={settings.cov_type!r} would ignore it. Set "
                "cov_type='cluster'."
            )
        return None
    if clusters is None:
        raise ValueError("cov_type='cluster' needs a label for each row: fit(X, y, clusters=...).")
    labels = vectors.read_clusters(clusters, len(present))[present]
    codes = np.unique(labels, return_inverse=True)[1]
    if not codes.any():
        raise ValueError("clusters has one label. Cluster covariance needs many, and at least 2.")
    return codes


def _too_few_rows(n_rows: int, n_coefficients: int, which: str) -> ValueError:
    return ValueError(
        f"Too few rows: n_samples={n_rows}{which}, for {n_coefficients} coefficients. There "
        "must be more rows than coefficients. Use fewer columns, or more data."
    )


def _warm_values(settings: Settings, data: _Data, previous: State | None) -> list[Array] | None:
    """Return the last fit's coefficients, if they belong to the same terms and links."""
    if not settings.warm_start or previous is None:
        return None
    for name in GB3_PARTS:
        terms = design.term_names(data.codings, settings.columns[name])
        part = previous["parts"][name]
        if (part["terms"], part["link"]) != (terms, settings.links[name]):
            return None
    return [previous["parts"][name]["coef"] for name in GB3_PARTS]


def _fit_interior(
    settings: Settings, data: _Data, which: str, previous: State | None
) -> tuple[Fit, list[list[int]], float]:
    """Fit the GB3 part. Return the fit, its terms' checksums and its log-likelihood."""
    n_rows = len(data.y)
    n_terms = sum(len(design.term_names(data.codings, settings.columns[p])) for p in GB3_PARTS)
    if n_rows <= len(GB3_PARTS):
        raise _too_few_rows(n_rows, n_terms, which)
    if data.y.min() == data.y.max():
        raise ValueError(
            f"y is constant{which}: every value is {data.y[0]:.10g}. There is no spread to model."
        )
    bases, checksums = zip(*(data.basis(settings.columns[p]) for p in GB3_PARTS), strict=True)
    if n_rows <= sum(len(basis.design) for basis in bases):  # aliased columns do not count
        raise _too_few_rows(n_rows, n_terms, which)
    mu, alpha, beta = (settings.links[part] for part in GB3_PARTS)
    log_odds, log_jacobian = to_log_odds(data.y, settings.bounds)
    jacobian = log_jacobian.sum() if data.weights is None else data.weights @ log_jacobian
    fit = fit_gb3(
        GB3Family(settings.tau, (MU_LINKS[mu], SHAPE_LINKS[alpha], SHAPE_LINKS[beta])),
        log_odds,
        bases,
        ridges=[settings.penalties[part] for part in GB3_PARTS],
        weights=data.weights,
        offset=None if settings.offset is None else data.values[settings.offset],
        tol=settings.tol,
        max_iter=settings.max_iter,
        warm=_warm_values(settings, data, previous),
    )
    return fit, list(checksums), fit.log_likelihood + float(jacobian)


def _fit_bounds(
    settings: Settings, data: _Data, on_bound: dict[str, Array]
) -> tuple[Fit, list[list[int]], float]:
    """Fit the probabilities of the bounds that occur."""
    bases, checksums = zip(*(data.basis(settings.columns[p]) for p in on_bound), strict=True)
    n_coefficients = sum(len(basis.design) for basis in bases)
    if len(data.y) <= n_coefficients:
        raise _too_few_rows(len(data.y), n_coefficients, "")
    fit = fit_boundary(
        np.select(list(on_bound.values()), list(range(1, len(on_bound) + 1))),
        bases,
        ridge=settings.penalties["zero"],
        weights=data.weights,
        tol=settings.tol,
        max_iter=settings.max_iter,
    )
    return fit, list(checksums), fit.log_likelihood


def _parts(
    settings: Settings, data: _Data, names: list[str], fit: Fit, checksums: list[list[int]]
) -> dict[str, Part]:
    infinite = np.split(fit.infinite, np.cumsum([len(basis.aliased) for basis in fit.bases]))
    return {
        name: Part(
            link=settings.links[name],
            penalty=settings.penalties[name],
            columns=settings.columns[name],
            terms=design.term_names(data.codings, settings.columns[name]),
            coef=fit.bases[k].to_raw @ fit.theta[fit.objective.parts[k]] + 0.0,
            aliased=fit.bases[k].aliased,
            infinite=infinite[k].copy(),
            checksums=checksums[k],
        )
        for k, name in enumerate(names)
    }


def train(
    settings: Settings,
    table: Table,
    y: Any,
    sample_weight: Any,
    clusters: Any,
    previous: State | None,
) -> State:
    """Check the data and fit the model. `previous` is the state that a warm start may use."""
    y = vectors.read_response(y, table.n_rows, settings.bounds, closed=settings.inflated)
    weights = vectors.read_weights(sample_weight, table.n_rows)
    present = np.ones(len(y), dtype=bool) if weights is None else weights > 0
    cluster_codes = _cluster_codes(settings, clusters, present)
    data = _Data(*design.learn(table, settings.columns, settings.offset), y, weights).where(present)

    low, high = (data.y == bound for bound in settings.bounds)
    on_bound = {p: rows for p, rows in zip(BOUNDARY_PARTS, (low, high), strict=True) if rows.any()}
    inside = ~(low | high)
    which = " between the bounds" if on_bound else "" if present.all() else " with positive weight"
    results = [(list(GB3_PARTS), *_fit_interior(settings, data.where(inside), which, previous))]
    if on_bound:
        results.append((list(on_bound), *_fit_bounds(settings, data, on_bound)))

    parts: dict[str, Part] = {}
    for names, fit, checksums, _ in results:
        parts |= _parts(settings, data, names, fit, checksums)
    fits = [fit for _, fit, _, _ in results]
    root = None
    if settings.cov_type is not None:
        covered = list(zip(fits, (inside, slice(None)), strict=False))
        root = covariance_root(covered, settings.cov_type, len(data.y), cluster_codes)
    failures = [fit.solution.status for fit in fits if fit.solution.status != "converged"]
    weights = np.ones(len(data.y)) if data.weights is None else data.weights
    return State(
        tau=settings.tau,
        bounds=settings.bounds,
        inflated=settings.inflated,
        named=table.names is not None,
        codings=data.codings,
        offset=settings.offset,
        parts=parts,
        cov_type=settings.cov_type,
        root=root,
        n_rows=len(data.y),
        total_weight=float(weights.sum()),
        n_clusters=None if cluster_codes is None else int(cluster_codes.max()) + 1,
        boundary_counts=(int(low.sum()), int(high.sum())),
        log_likelihood=sum(value for *_, value in results),
        n_iter=max(fit.solution.n_iter for fit in fits),
        failure=failures[0] if failures else None,
        unbounded=tuple(names[k] for names, fit, _, _ in results for k in fit.unbounded),
        n_pinned=fits[0].n_pinned,
        checksums={
            "y": _checksum(data.y),
            "sample_weight": _checksum(weights),
            "mu_offset": 0 if settings.offset is None else _checksum(data.values[settings.offset]),
        },
    )
