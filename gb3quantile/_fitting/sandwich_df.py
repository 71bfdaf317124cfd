"""The degrees of freedom of any result whose error comes from a sandwich.

A few directions have errors that are known less well than the number of clusters suggests. A result
whose correlation with one of them is r has the share ``r**2`` of its variance from there, and
Satterthwaite's (1946) rule gives its degrees of freedom. The correlation is the model's, because
the sandwich's own is least just where the sandwich is too small.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._records import record
from .._spans import block_diagonal
from .._typing import Array
from .covariance import CovarianceRoot
from .jackknife import jackknife_df
from .maximum import Fit

_MANY = 200.0  # degrees of freedom, with which t's interval is within 1% of the normal's
_FEWEST = 3.0  # of a series, with which t still has a variance
_CLUSTERS_FOR_SHAPES = 14.0  # for each of their degrees of freedom; set by simulation


def _of_shapes(fit: Fit, root: Array) -> Array:
    """Return the loadings of the scores of the shapes' intercepts, less their part along mu's.

    In a cluster of dependent rows those are like the square and the cube of a normal. So a sample
    that understates the spread understates its error too, and an outer quantile's.
    """
    mu, *shapes = fit.objective.spans[: fit.objective.n_predictors]
    moves = np.eye(len(root))[:, [*range(mu.stop), *(span.start for span in shapes)]]
    return np.linalg.qr(np.linalg.lstsq(root, moves, rcond=None)[0])[0][:, mu.stop :].T


def _whitened(roots: Sequence[CovarianceRoot]) -> Array:
    """Return the covariance's root, on the components of the model's own."""
    return np.vstack([np.linalg.lstsq(x.equations.root, x.of_theta, rcond=None)[0] for x in roots])


@record("SandwichDF", "to_model axes dfs n_shapes")
@dataclass(frozen=True)
class SandwichDF:
    """The directions that have few degrees of freedom: some coefficients, and the shapes."""

    to_model: Array  # turns loadings on the covariance's components into those on the model's
    axes: Array  # (direction, model's component), of unit length
    dfs: Array  # (direction,)
    n_shapes: int  # the first directions, which count as one

    @classmethod
    def of_fits(cls, fits: Sequence[Fit], roots: Sequence[CovarianceRoot]) -> Self | None:
        """Return them, or None if there are none. The first fit holds mu and the shapes."""
        axes, dfs, n_shapes = [], [], 0
        for fit, root in zip(fits, roots, strict=True):
            scores, whiten, to_raw = root.equations.scores, root.equations.root, fit.design.to_raw
            assert scores is not None
            df = jackknife_df(scores.hats, [to_raw[:, span] for span in fit.objective.spans])
            few = (df < _MANY) & ~fit.limits.infinite
            rows, df = to_raw[few] @ whiten, df[few]
            if fit is fits[0] and scores.clusters is not None:
                shapes, codes = _of_shapes(fit, whiten), scores.clusters[scores.rows]
                sizes = np.bincount(codes, np.broadcast_to(fit.objective.row_weights, codes.shape))
                own = 1 + sizes.sum() ** 2 / np.sum(sizes**2.0) / _CLUSTERS_FOR_SHAPES
                rows, df = (
                    np.vstack([shapes, rows]),
                    np.r_[np.full(n_shapes := len(shapes), own), df],
                )
            axes.append(rows / np.hypot.reduce(rows, axis=1, keepdims=True).clip(1e-300))
            dfs.append(df)
        if not np.any((every := np.concatenate(dfs)) < _MANY):
            return None
        return cls(np.linalg.pinv(_whitened(roots).T), block_diagonal(*axes), every, n_shapes)

    @classmethod
    def of_series(cls, roots: Sequence[CovarianceRoot]) -> Self | None:
        """Return the directions that serial correlation widens, which count as one.

        Their degrees of freedom are the effective number of times (Bayley and Hammersley 1946).
        """
        scores = (y.scores for x in roots for y in (x.equations, x.equations.common) if y)
        errors = [part.errors for x in scores if x for part in x.serial]
        if not (errors or any(x.equations.common for x in roots)):
            return None
        df = min((x.n_cells / x.design_effect for x in errors), default=_MANY)
        added = block_diagonal(*(x.equations.lagged for x in roots))
        inverse = np.linalg.pinv(_whitened(roots))
        shares, axes = np.linalg.eigh(inverse @ added @ inverse.T)
        axes = (axes * np.sqrt(shares.clip(0, 1))).T[
            (kept := shares > 1e-3) | (shares == shares[-1])
        ]
        return cls(np.eye(len(kept)), axes, np.full(len(axes), max(df, _FEWEST)), len(axes))

    def of(self, loadings: Array, most: float) -> Array:
        """Return those of results with loadings of shape (component, result), up to `most`."""
        own = self.to_model @ loadings
        shares = np.square(self.axes @ own / np.hypot.reduce(own, axis=0).clip(1e-300))
        shares[: self.n_shapes] = shares[: self.n_shapes].sum(axis=0)
        noise = shares**2 / self.dfs[:, None] + (1 - shares**2) / most
        return np.clip(1 / noise.max(axis=0).clip(1e-300), 1.0, most)
