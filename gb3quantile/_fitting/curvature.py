"""The shape of the log-likelihood around a point, and the test of whether it is a maximum.

A small score proves nothing where a predictor runs to infinity, because the surface flattens on
the way. What tells the cases apart is the curvature: at a finite maximum the Newton step
vanishes with the score, while on the way to infinity it stays of order one and the curvature
vanishes instead.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._likelihood.objective import Evaluation, Objective
from .._typing import Array
from .profile import Profile, profile

# Curvature below this, per row, is rounding.
_NOISE = 1e-11
# A direction is flat when it gives some row's log shape or log-odds a standard error above this.
_FLAT_ERROR = 500.0
# At a finite maximum the Newton step moves no row's log shape or log-odds by more than this.
_SETTLED = 1e-2
# No second maximum lies within one standard error and this change in the predictors.
_BASIN = 0.5


@dataclass(frozen=True)
class Landscape:
    """An objective, and the ways in which its maximum can lie at infinity.

    The defaults describe concave log-odds, whose maximum is at infinity under separation.
    """

    objective: Objective

    def units(self, theta: Array) -> list[Array | float | None]:
        """Return each predictor's rate of change on its natural scale; None if it has none."""
        return [1.0] * self.objective.n_predictors

    def can_run_away(self, theta: Array) -> list[bool]:
        """Tell, for each predictor, whether some row is close enough to a limit."""
        return [bool(np.abs(eta).max() > 10) for eta in self.objective.predictors(theta)]

    def is_degenerate(self, theta: Array) -> bool:
        """Tell whether the likelihood is growing without bound."""
        return False

    def shortcut(self, theta: Array, value: float | None, converged: bool) -> Array | None:
        """Offer a point above theta's `value`, if known, that BFGS would reach slowly or never."""
        return None


@dataclass(frozen=True)
class Curvature:
    """The score and information at `theta`, along the information's principal directions."""

    theta: Array
    value: float
    directions: Array  # columns; each changes the predictors by 1 in root mean square
    curvatures: Array
    slopes: Array
    floor: float
    flat: Array  # for each direction
    unbounded: tuple[int, ...]  # the predictors that flat directions move
    units: list[Array | float | None]
    groups: Profile  # a large grouping factor's effects follow every move along the directions

    @cached_property
    def damped(self) -> Array:
        """Positive curvatures, raised so that no step along a direction is longer than 1.

        Directions of like curvature pool their slopes. Among equal curvatures, rounding alone
        picks the directions, and it must not steer the search.
        """
        sizes = np.abs(self.curvatures) + self.floor
        likeness = np.exp(-np.square(4 * np.log(sizes / sizes[:, None])))
        return sizes + np.sqrt(likeness @ self.slopes**2)

    @property
    def gain(self) -> float:
        """The rise in log-likelihood that the quadratic model still expects."""
        return float(np.sum(self.slopes**2 / self.damped) / 2) + self.groups.gain

    @property
    def step(self) -> Array:
        """The Newton step, leaving out flat directions."""
        step = self.groups.lift(
            self.directions @ np.where(self.flat, 0.0, self.slopes / self.damped)
        )
        step[len(self.slopes) :] += self.groups.step.ravel()
        return step

    @property
    def concave(self) -> bool:
        """Whether the surface bends down in every direction that is not flat."""
        return self.groups.concave and bool(np.all(self.flat | (self.curvatures > self.floor)))

    def is_maximum(self, objective: Objective, tol: float) -> bool:
        """Tell whether this is a finite maximum, or the limit along the flat directions."""
        if not (self.gain <= tol and self.concave):
            return False
        return bool(_reach(objective, self.units, self.step).max() < _SETTLED)

    @cached_property
    def _to_directions(self) -> Array:
        return np.linalg.inv(self.directions)

    def draws(self, theta: Array) -> bool:
        """Tell whether `theta` is so near this finite maximum that a climb can only end here."""
        if self.unbounded or len(theta) > len(self.slopes):
            return False
        away = np.square(self._to_directions @ (theta - self.theta))
        return bool(away.sum() < _BASIN**2 and away @ self.curvatures < 1.0)

    def inverse_root(self) -> Array:
        """Return L with ``L L'`` the inverse information, where the information is not noise."""
        kept = self.curvatures > self.floor
        return self.directions[:, kept] / np.sqrt(self.curvatures[kept])


def _reach(objective: Objective, units: list[Array | float | None], direction: Array) -> Array:
    """Return the largest change that a direction makes to any row, for each predictor."""
    changes = zip(units, objective.changes(direction), strict=True)
    return np.array([0.0 if unit is None else np.abs(unit * x).max() for unit, x in changes])


def _metric_root(
    objective: Objective, units: list[Array | float | None], information: Array
) -> Array:
    """Return coordinates in which a unit step changes the predictors by about 1."""
    n = objective.n_rows
    root = np.zeros_like(information)
    for fed, part, design in zip(objective.feeds, objective.parts, objective.designs, strict=True):
        unit = units[fed[0]]
        if unit is None:
            metric = information[part, part] / n
        elif np.size(unit) == 1 and not objective.penalty[part, part].any():
            np.fill_diagonal(root[part, part], 1 / np.maximum(np.abs(unit), 1e-100))
            continue
        elif np.size(unit) == 1:
            metric = np.eye(len(design)) * np.square(unit) + objective.penalty[part, part] / n
        else:
            weights = np.square(unit) * (1.0 if objective.weights is None else objective.weights)
            metric = ((design * weights) @ design.T + objective.penalty[part, part]) / n
        scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(metric)), 1e-200))
        sizes, axes = np.linalg.eigh(metric * scale * scale[:, None])
        root[part, part] = scale[:, None] * axes / np.sqrt(np.maximum(np.abs(sizes), 1e-14))
    return root


def examine(landscape: Landscape, theta: Array, expected: bool = False) -> Curvature | None:
    """Measure the surface at `theta`. Return None if it is not finite there."""
    return measure(landscape, theta, landscape.objective.evaluate(theta, 2, expected))


def measure(landscape: Landscape, theta: Array, found: Evaluation) -> Curvature | None:
    """Do what `examine` does, from an evaluation that is at hand."""
    objective, value = landscape.objective, found.value
    if not (np.isfinite(value) and np.isfinite(found.information).all()):
        return None
    solved = profile(found)
    score, information = solved.score, solved.information
    if not (np.isfinite(score).all() and np.isfinite(information).all()):
        return None
    units = landscape.units(theta)
    root = _metric_root(objective, units, information)
    curvatures, axes = np.linalg.eigh(root.T @ information @ root)
    directions = root @ axes

    floor = _NOISE * objective.n_rows
    flat = np.zeros(len(curvatures), dtype=bool)
    unbounded = np.zeros(len(units), dtype=bool)
    # A unit direction reaches about sqrt(n) at most, which spares most of them a pass.
    suspects = np.flatnonzero(np.abs(curvatures) * _FLAT_ERROR**2 < 10 * objective.n_rows)
    near_limit = np.array(landscape.can_run_away(theta)) if suspects.size else unbounded
    for k in suspects if near_limit.any() else ():
        reach = _reach(objective, units, solved.lift(directions[:, k]))
        moved = near_limit & (reach > 0.05 * reach.max())
        if moved.any() and abs(curvatures[k]) < max(floor, (reach.max() / _FLAT_ERROR) ** 2):
            flat[k] = True
            unbounded |= moved
    return Curvature(
        theta=theta,
        value=value,
        directions=directions,
        curvatures=curvatures,
        slopes=score @ directions,
        floor=floor,
        flat=flat,
        unbounded=tuple(np.flatnonzero(unbounded).tolist()),
        units=units,
        groups=solved,
    )
