"""The fitted random effects of one term."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._records import record
from .._tables.schema import Data
from .._typing import Array

_NO_EDF = 0.02  # with less, the variance along a direction is at its floor


@record(
    "RandomEffects",
    "term factor effects edf df n_parameters approximation among_rows root conditional "
    "covariance_root sketches",
)
@dataclass(frozen=True)
class FittedGroup:
    """k effects for each of G groups. They are not among the model's coefficients.

    A group's effects in the user's units are ``factor @ v``, where its spherical effects v have a
    standard normal prior. The three roots are None if the fit skipped the covariance.
    """

    term: Any  # a Group
    factor: Array  # (k, k)
    effects: Array  # (k, G): v at its conditional mode
    edf: Array  # (k, k): the sum over the groups of the identity less the covariance of v
    df: float  # of the estimate of a variance; infinite if that is taken as known
    n_parameters: int  # the variances and covariances that were estimated
    approximation: str = "laplace"  # or "quadrature"; old files have "quasi" too
    among_rows: Array | float = 0.0  # (k,): the mean of v in all groups' rows between the bounds
    root: Any = None  # (k, G, component): the loadings of v on the components of `Model.root`
    conditional: Any = None  # those on further components, as the arrays of a CSR matrix
    covariance_root: Any = None  # (k, k, component): those of the covariance of v
    sketches: Array | None = None  # of its columns, each times a number for its group

    @cached_property
    def level_names(self) -> list[Any]:
        """Each group's level, as text if several columns make it up."""
        return [":".join(map(str, x)) if isinstance(x, tuple) else x for x in self.term.keys]

    @property
    def sds(self) -> Array:
        """The standard deviation of each effect."""
        return np.hypot.reduce(self.factor, axis=1, initial=0.0)

    @property
    def correlation(self) -> Array:
        """The correlations of the effects."""
        unit = self.factor / self.sds[:, None]
        return np.where(np.eye(len(unit)), 1.0, np.clip(unit @ unit.T, -1, 1))

    @cached_property
    def _null(self) -> Array:
        """The directions of v that have no variance to speak of, as (k, direction)."""
        sizes, axes = np.linalg.eigh(self.edf)
        return axes[:, sizes < _NO_EDF]

    @property
    def is_singular(self) -> bool:
        """Whether some effect, or combination of effects, has the variance 0."""
        return bool(self._null.size)

    @property
    def are_null(self) -> Array:
        """Which effects have the variance 0."""
        return np.square(self.factor / self.sds[:, None] @ self._null).sum(axis=1) > 0.5

    @property
    def estimates(self) -> Array:
        """The effects in the user's units, as (k, G)."""
        return self.factor @ self.effects

    @property
    def std_errors(self) -> Array:
        """Of the `estimates`; NaN without a covariance.

        A variance near 0 would give them no error at all. So they also get whatever `widening` adds
        to the variance, less the share of it that a group's rows would have shown.
        """
        if self.root is None:
            return np.full(self.effects.shape, np.nan)
        codes, identity = np.arange(n := self.term.n_levels), np.eye(len(self.factor))
        errors = np.array([self.errors(codes, np.outer(row, np.ones(n))) for row in self.factor])
        unseen = self.factor @ (identity - self.edf / (n - 1))
        added = np.sum(unseen @ (self.widening @ self.widening - identity) * unseen, axis=1)
        return np.sqrt(errors**2 + np.maximum(added, 0)[:, None])

    @cached_property
    def widening(self) -> Array:
        """The matrix by which intervals multiply the spherical effects of a new group.

        With few groups a variance is often estimated as 0, and no t reference can widen that. So
        it is taken as at least its own standard error at 0, ``v sqrt(2 / (G - 1))``. Here v is the
        sampling variance of one effect, which follows from ``edf = (G - 1) s2 / (s2 + v)``.
        """
        (sizes, axes), df = np.linalg.eigh(self.edf), self.term.n_levels - 1
        if np.isinf(self.df) or not (self.n_parameters and sizes.min() > 0):
            return np.eye(len(sizes))
        return axes * np.sqrt(np.maximum((df / sizes - 1) * np.sqrt(2 / df), 1.0)) @ axes.T

    def loadings(self, data: Data) -> Array:
        """Return what one unit of each spherical effect adds to each row, as (k, row)."""
        return self.factor.T @ self.term.matrix(data)

    def design(self, codes: Array, loadings: Array) -> sparse.csr_matrix:
        """Return those loadings on all of v, as (row, k G). A row with a negative code has none."""
        k, n_levels = self.effects.shape
        places = np.maximum(codes, 0)[:, None] + n_levels * np.arange(k)
        entries = (
            np.ravel((loadings * (codes >= 0)).T),
            places.ravel(),
            k * np.arange(len(codes) + 1),
        )
        return sparse.csr_matrix(entries, (len(codes), k * n_levels))

    @property
    def common_root(self) -> Array:
        """`root`, as (k G, component)."""
        return self.root.reshape(self.effects.size, self.root.shape[2])

    @property
    def n_further(self) -> int:
        """One more than the last further component that it loads on."""
        return int(self.conditional[1].max(initial=0)) + 1

    def further_root(self, n_further: int) -> sparse.csr_matrix:
        """Return `conditional`, as (k G, further component)."""
        return sparse.csr_matrix(self.conditional, (self.effects.size, n_further), copy=True)

    def require_covariance_root(self) -> Array:
        """Return `covariance_root`, or raise if the model was saved without it."""
        if self.covariance_root is None:
            raise ValueError(
                "An interval for random_effects='average' needs the error of the groups' variance, "
                "and this model was saved without it. Fit it again, or pass random_effects='zero'."
            )
        return self.covariance_root

    def errors(self, codes: Array, loadings: Array) -> Array:
        """Return the standard error of what it adds to some rows of its fitted groups."""
        design = self.design(codes, loadings)
        further = np.ravel((design @ self.further_root(self.n_further)).power(2).sum(axis=1))
        return np.sqrt(np.square(design @ self.common_root).sum(axis=1) + further)
