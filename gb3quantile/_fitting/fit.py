"""From a piece of the likelihood and its designs to estimates in the user's units."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._likelihood.binomial import BinomialLikelihood
from .._likelihood.family import Piece
from .._likelihood.gb3 import GB3Likelihood
from .._likelihood.objective import Objective
from .._math.links import MAX_LOG_SHAPE
from .._typing import Array
from .bfgs import Solution, climb
from .counts import CountLandscape
from .curvature import Landscape
from .landscape import SHAPES, GB3Landscape
from .layout import Layout
from .learning import Learning
from .leverage import count_pinned
from .multistart import highest_maximum
from .starts import start_of


class Options(NamedTuple):
    """How to fit."""

    tol: float
    max_iter: int
    restricted: bool = False
    unit: float = 1.0  # the weight that counts as one observation
    held: Mapping[str, float] = {}  # precisions that are not to be learnt again
    warm: Array | None = None  # a start, in the user's units


@dataclass(frozen=True)
class Fit:
    """A maximised objective. Its weights were divided by `mean_weight`."""

    piece: Piece
    layout: Layout
    learning: Learning
    objective: Objective
    mean_weight: float
    solution: Solution
    factors: Array  # of the learnt priors, for the objective's weights
    theta: Array
    unbounded: tuple[int, ...] = ()  # predictors that ran to infinity
    infinite: Array = field(default_factory=lambda: np.empty(0))  # the user's coefficients that did
    n_pinned: int = 0

    @cached_property
    def coef(self) -> Array:
        """The user's coefficients, then the effects of the large grouping factor."""
        p = len(self.objective.penalty)
        return np.r_[self.layout.to_raw @ self.theta[:p], self.theta[p:]] + 0.0

    @property
    def precisions(self) -> dict[str, float]:
        """The learnt precisions, for one observation."""
        values = (self.factors * self.learning.copies).tolist()
        return dict(zip(self.layout.priors.keys, values, strict=True))

    @property
    def log_likelihood(self) -> float:
        """The weighted log-likelihood, without penalties or adjustments."""
        bare, point = self.learning.bare.objective, self.solution.point
        value = point.value if self.objective is bare else bare.evaluate(point.theta).value
        dense = point.theta[: len(bare.penalty)]
        constant = np.sum((1.0 if bare.weights is None else bare.weights) * self.piece.constant)
        return float((value + dense @ bare.penalty @ dense / 2 + constant) * self.mean_weight)


def _with_limits_of_shapes(fit: Fit, landscape: GB3Landscape) -> Fit:
    theta, solution, layout = fit.theta, fit.solution, fit.layout
    for k, log_shape in landscape.log_shapes(theta).items():
        if log_shape.min() >= MAX_LOG_SHAPE:
            theta = landscape.at_cap(theta, k, 0.0)
    unbounded = SHAPES if solution.status == "degenerate" else solution.point.unbounded
    unbounded = tuple(sorted({*unbounded, *landscape.at_limit(theta)}))
    infinite = np.zeros(len(layout.to_raw), dtype=bool)
    for places, span, fed in zip(
        layout.free, fit.objective.parts, fit.objective.feeds, strict=True
    ):
        if fed == (0,) and 0 in unbounded:
            infinite[places] = _with_separation(fit).infinite[places]
        elif set(fed) <= set(unbounded):
            infinite[places] = True
            infinite |= layout.to_raw[:, span].any(axis=1)
    n_pinned = count_pinned(landscape, theta) if solution.status == "converged" else 0
    return replace(fit, theta=theta, unbounded=unbounded, infinite=infinite, n_pinned=n_pinned)


def _with_separation(fit: Fit) -> Fit:
    # Separation by one level of a factor leaves the other coefficients sound. A coefficient is
    # infinite when flat directions make up a real share of the directions that move it.
    point = fit.solution.point
    directions = point.directions / np.linalg.norm(point.directions, axis=0)
    moves = np.square(fit.layout.to_raw @ directions)
    infinite = moves[:, point.flat].sum(axis=1) > 1e-6 * moves.sum(axis=1)
    return replace(fit, unbounded=point.unbounded, infinite=infinite)


def maximise(
    piece: Piece, layout: Layout, weights: Array | None, offset: Array | None, options: Options
) -> Fit:
    """Fit one piece of a likelihood."""
    # With weights of mean 1, tolerances do not depend on their scale.
    mean_weight = 1.0 if weights is None else float(weights.mean())
    copies = mean_weight / options.unit
    objective = Objective(
        piece.likelihood,
        piece.response,
        layout.designs,
        layout.fixed / copies,
        None if weights is None else weights / mean_weight,
        offset,
        layout.shared,
        layout.groups,
    )
    landscape = Landscape(objective)
    if isinstance(piece.likelihood, GB3Likelihood):
        kind = CountLandscape if isinstance(piece.likelihood, BinomialLikelihood) else GB3Landscape
        landscape = kind(objective, piece.likelihood)
    learning = Learning(landscape, layout.priors, copies, options.restricted, options.held)
    tol, max_iter, factors = options.tol, options.max_iter, np.empty(0)
    with np.errstate(all="ignore"):  # trial points may overflow; the optimiser rejects them
        if layout.priors.keys or (options.restricted and isinstance(landscape, GB3Landscape)):
            landscape, solution, factors = learning.run(tol, max_iter)
        elif isinstance(landscape, GB3Landscape):
            start = None if options.warm is None else layout.from_raw(options.warm)
            solution = highest_maximum(landscape, tol, max_iter, start)
        else:
            solution = climb(landscape, start_of(landscape), tol, max_iter)
        if solution is None:
            raise ValueError(
                "The likelihood is not finite at any starting value. Check that mu_offset is on "
                "the scale of the link, and that no sample weight is astronomically large."
            )
        theta = solution.point.theta
        fit = Fit(
            piece, layout, learning, landscape.objective, mean_weight, solution, factors, theta
        )
        if isinstance(landscape, GB3Landscape):
            return _with_limits_of_shapes(fit, landscape)
        return _with_separation(fit)
