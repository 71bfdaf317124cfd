"""The covariance of the estimates, kept as a root L with covariance ``L L'``.

Variances of predictions and contrasts are then sums of squares. They stay accurate when a column
is far from 0, where the quadratic form in the covariance itself would cancel. Each column of L is
a *component*: one independent standard normal error.

The model-based covariance is ``inv(H + S)``, with H the observed or the expected information. Under
a penalty this is the Bayesian covariance of Wahba (1983), which allows for the shrinkage.

With random effects, H is the observed information of the Laplace approximation. It includes the
parameters of their covariances, so the coefficients' errors allow for the errors of those.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._spans import block_diagonal, consecutive
from .._typing import Array
from .matrix_roots import matrix_root
from .maximum import Fit
from .mixed.laplace import LaplaceObjective
from .mixed.result import EffectErrors, effect_errors
from .objective import Objective
from .optimiser.quadratic import Quadratic
from .sandwich import SANDWICHES, Equations, Scores, joint_variance
from .smoothing.uncertainty import smoothing_uncertainty

_LEAST_VARIANCE = 1e-12  # of the model's; with it, a result's loadings determine its gradient


class CovarianceRoot(NamedTuple):
    """One fit's rows of the joint root."""

    common: Array  # (coefficient, component), in the order of `Fit.coef`
    effects: dict[Hashable, EffectErrors]  # of each block of random effects, by its key
    n_smoothing: int  # the last components of `common`, from `smoothing_uncertainty`
    n_ridge: int  # the last of those, from ridges
    equations: Equations  # of the likelihood
    of_theta: Array  # `common` before it is turned to the raw coefficients


class Blend(NamedTuple):
    """A covariance of theta that is an average over several stacks of equations."""

    stacks: Sequence[Sequence[Equations]]  # the first starts with those of the likelihood
    moves: Sequence[Array]  # for each stack, how its combined scores move theta
    shares: Sequence[float]
    further: Array  # one more component


def inverse_information_root(fit: Fit, expected: bool) -> Array:
    """Return the root for theta, for weights of mean 1."""
    point = fit.solution.point
    if point.concave and (fit.laplace or not expected):
        return point.inverse_root()
    # Away from a maximum the observed information has no inverse worth reporting either.
    directions = point.directions[:, ~point.flat]
    fisher = fit.objective.likelihood.with_fisher_information()
    objective = replace(fit.objective, likelihood=fisher)
    with np.errstate(all="ignore"):
        information = objective.evaluate(point.theta, 2, expected=True).information
    curvatures, vectors = np.linalg.eigh(directions.T @ information @ directions)
    return directions @ vectors / np.sqrt(np.maximum(curvatures, point.floor))


def for_dependence(
    fit: Fit, equations: Equations, objective: Objective, again: Callable[[Fit], Equations] | None
) -> Equations:
    """Return some equations with the further bias of penalties that allow for dependent rows.

    `again` gives the same equations for a fit with another dependence, and no clusters.
    """
    if (dependence := fit.dependence) is None:
        return equations
    bias = equations.root.T @ dependence.bias(objective.penalty) @ equations.root
    common = (
        again(replace(fit, dependence=dependence.common)) if again and dependence.common else None
    )
    return replace(equations, unseen=equations.unseen + bias / objective.frequency, common=common)


def likelihood_equations(
    fit: Fit, theta: Array, root: Array, clusters: Array | None, scores: Scores | None = None
) -> Equations:
    """Return the score equations along a `root` of inv(H), with the model's variance as a floor."""
    objective, rows = fit.objective, fit.design.submodel.rows
    if not (has_groups := isinstance(objective, LaplaceObjective)):
        objective = replace(objective, adjustment=None)  # REML's, which does not vary with y
    scores = scores or Scores.of(objective, theta, rows, clusters, fit.dependence)
    f = objective.frequency
    by_model, unseen = np.eye(root.shape[1]) / f, root.T @ objective.penalty @ root / f
    if scores.information is not None:
        unseen = by_model - root.T @ scores.information @ root / f
    if objective.sampling_weights and objective.weights is not None and not has_groups:
        squared = replace(objective, weights=objective.weights**2).evaluate(theta, 2, True)
        by_model = root.T @ (squared.information - objective.penalty) @ root + unseen
        by_model += (
            least := 1e-9 * np.eye(len(by_model))
        )  # along a shape that is all but infinite
        if objective.likelihood.with_fisher_information() is not objective.likelihood:
            # That was a working information, which tells only what squaring the weights changes.
            own = root.T @ objective.evaluate(theta, 2, True).information @ root + least
            sizes, axes = np.linalg.eigh(own)
            whiten = axes / np.sqrt(sizes.clip(1e-9)) @ axes.T
            by_model = whiten @ by_model @ whiten
    equations = Equations(scores, root, unseen, by_model)
    return for_dependence(
        fit, equations, objective, lambda x: likelihood_equations(x, theta, root, None)
    )


def _flat_information(point: Quadratic, root: Array) -> Array:
    """Return H along the directions that lead to infinity, in the coordinates of its `root`."""
    shares = np.linalg.solve(point.directions, root)[point.flat]
    return shares.T * point.curvatures[point.flat].clip(0) @ shares


def _plain_equations(fit: Fit, root: Array, clusters: Array | None) -> Equations:
    """Return the score equations with no floor, as a model-based fit has them.

    Each estimated penalty adds ``lambda S`` to M, for its bias, as in the model-based covariance.
    Under separation every score is 0 along the way to infinity, so there M takes its value from H.
    """
    point, penalty = fit.solution.point, fit.design.penalties.diagonal(fit.smoothing)
    unseen = root.T * penalty @ root / fit.objective.frequency
    if fit.problem.can_separate and point.flat.any():
        unseen += _flat_information(point, root)
    scores = Scores.of(fit.objective, point.theta, fit.design.submodel.rows, clusters)
    return for_dependence(fit, Equations(scores, root, unseen, None), fit.objective, None)


def equations_of(fit: Fit, kind: str, clusters: Array | None, floored: bool) -> Equations:
    """Return a fit's score equations, for a kind of covariance."""
    root, objective = inverse_information_root(fit, kind == "expected"), fit.objective
    if kind not in SANDWICHES:
        by_model = np.eye(root.shape[1]) / objective.observations_in_a_row
        return Equations(None, root, 0 * by_model, by_model)
    if not (floored or fit.by_firth):  # the scores of separated rows hardly vary
        return _plain_equations(fit, root, clusters).jackknifed
    return likelihood_equations(fit, fit.solution.point.theta, root, clusters).jackknifed


def _blended_root(blend: Blend, others: Sequence[Equations], is_sandwich: bool) -> Array:
    """Return the joint root of the first fit, and of the `others`."""
    further = np.r_[blend.further, np.zeros(sum(len(each.root) for each in others))]
    covariance = np.outer(further, further)
    for stack, moves, share in zip(blend.stacks, blend.moves, blend.shares, strict=True):
        stack = [x.jackknifed if is_sandwich else replace(x, scores=None) for x in stack]
        moves = block_diagonal(moves, *(each.root for each in others))
        covariance += share * (moves @ joint_variance([*stack, *others]) @ moves.T)
    scales = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    return scales[:, None] * matrix_root(covariance / scales / scales[:, None])


def covariance_roots(
    fits: Sequence[Fit], kind: str, clusters: Array | None, floored: bool, blend: Blend | None
) -> list[CovarianceRoot]:
    """Return the joint root of the submodels' raw coefficients, which a sandwich correlates.

    `clusters` has shape (n_rows,), and holds codes from 0 with no gaps. `floored` raises a sandwich
    to the model's variance. `blend` stands for the first fit's equations after a pinball step.
    """
    is_sandwich = kind in SANDWICHES
    stack = [equations_of(fit, kind, clusters, floored) for fit in fits[blend is not None :]]
    if blend is not None:
        joint, first = _blended_root(blend, stack, is_sandwich), blend.stacks[0][0]
        stack = [first.jackknifed if is_sandwich else first, *stack]
    elif is_sandwich:
        variance = joint_variance(stack)
        variance += _LEAST_VARIANCE * np.eye(len(variance))
        joint = block_diagonal(*(x.root for x in stack)) @ matrix_root(variance)
    else:
        joint = block_diagonal(*(x.root * np.sqrt(np.diag(x.variance)) for x in stack))
    added = [
        smoothing_uncertainty(fit, each if is_sandwich else None, fit is fits[0] and bool(blend))
        for fit, each in zip(fits, stack, strict=True)
    ]
    of_smooths, of_ridges = (block_diagonal(*columns) for columns in zip(*added, strict=True))
    counts = of_smooths.shape[1] + of_ridges.shape[1], of_ridges.shape[1]
    joint, results = np.hstack([joint, of_smooths, of_ridges]), []
    spans = consecutive(len(each.root) for each in stack)
    for fit, each, span in zip(fits, stack, spans, strict=True):
        with np.errstate(all="ignore"):
            effects = fit.laplace and dict(effect_errors(fit.laplace, fit.theta, joint[span]))
        common = fit.design.to_raw @ joint[span]
        results.append(CovarianceRoot(common, effects or {}, *counts, each, joint[span]))
    return results
