"""The pinball step, which moves mu from the likelihood's estimate towards a quantile regression.

GB3's estimate b0 is precise, and is biased wherever the data are not GB3. The smoothed quantile
regression b1 assumes no distribution, and is noisier. `shrinkage` finds a point between them. The
shapes are then fitted again with mu held, so that there is still one distribution.

b1 keeps the likelihood's penalties, with the loss on the likelihood's scale, as qgam has it
(Fasiolo and others 2021). Only where the quantile clearly bends more than they allow are they
lowered, by the same marginal likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .._likelihood.gb3 import GB3Likelihood
from .._likelihood.pinball import SmoothedPinball
from .._spans import chunks
from .._typing import Array
from .block import weighted_product
from .covariance import Blend, for_dependence, inverse_information_root, likelihood_equations
from .degrees_of_freedom import edf_of
from .matrix_roots import inverse_root
from .maximum import Fit
from .objective import Objective
from .optimiser.newton import newton
from .sandwich import Equations, Scores, widening
from .shrinkage import Shrinkage, shrinkage
from .smoothing.marginal_likelihood import MarginalLikelihood
from .smoothing.penalties import Penalties

_LEAST_SHARE = 0.15  # of V1 in the covariance, for a bias of b0 that is too small to be seen
_CLEAR_RISE = 3.0  # in the marginal likelihood, for which the penalties are lowered
_MOST_ROUNDS = 4
_LAST_RISE = 1e-3  # a Newton step that promises it is a twentieth of a standard error
_ROWS_FOR_A_RISE = 1000  # with more, the shapes' quadratic holds over a longer last step
_TRUSTED = 0.3  # the change in a log shape up to which that quadratic gives a start


@dataclass(frozen=True)
class Step:
    """What the step adds to a fit."""

    weight: float
    blend: Blend
    before: tuple[float, float]  # `Fit.log_likelihoods`, at the maximum
    after: tuple[float, float]
    edf: Array | None  # of mu's raw coefficients in b1, if the penalties were lowered

    def influence(self, run: slice) -> Array:
        """Return how far each of a run of rows moves theta, with the weight held."""
        total, shares = np.zeros(1), (1 - self.weight, self.weight)
        for stack, moves, share in zip(self.blend.stacks, self.blend.moves, shares, strict=True):
            combined = [each.root.T @ cast(Scores, each.scores).dense(run) for each in stack]
            total = total + share * moves @ np.vstack(combined)
        return total


def _design_effect(objective: Objective, of_b0: Equations) -> float:
    """Return how many of the observations are worth one that is independent (Kish 1965)."""
    effect = np.mean(np.square(objective.row_weights)) if objective.sampling_weights else 1.0
    if (scores := cast(Scores, of_b0.scores)).clusters is None and not (
        scores.serial or of_b0.common
    ):
        return float(effect)
    root = of_b0.root[mu := objective.spans[0]]
    whiten = inverse_root(root @ root.T / objective.observations_in_a_row)
    return float(max(effect, np.mean(np.diag(whiten.T @ of_b0.covariance[mu, mu] @ whiten))))


def _loss(fit: Fit, design_effect: float) -> Objective:
    """Return the loss for mu's coefficients, with only the fixed penalties."""
    assert fit.objective.adjustment is not None  # REML's, which holds each observation's leverage
    bare, theta, runs = fit.unpenalised.objective, fit.limits.theta, []
    leverage = fit.objective.adjustment[1][:, 0]
    likelihood, etas = cast(GB3Likelihood, bare.likelihood), fit.objective.predictors(theta)
    for run in chunks(bare.n_rows):
        runs.append(likelihood.density_at_mu([x if len(x) == 1 else x[run] for x in etas]))
    eta, f, log_slope = np.broadcast_arrays(etas[0], *np.hstack(runs), bare.y)[:3]
    n_observations = bare.n_rows * bare.observations_in_a_row / design_effect
    z = likelihood.links[0].inverse(bare.y)
    about = eta, (f, log_slope), leverage * design_effect
    loss, y = SmoothedPinball.about(likelihood.tau, z, *about, bare.weights, n_observations)
    given = {"weights": bare.weights, "frequency": bare.frequency, "offset": bare.offset}
    return Objective(loss, y, bare.blocks[:1], sampling_weights=bare.sampling_weights, **given)  # type: ignore[arg-type]


def _regression(fit: Fit, loss: Objective) -> tuple[Objective, Array, Array, dict | None]:
    """Return the penalised loss, its minimum b1 and curvature, and the penalties if any fell."""
    penalties, lowered = Penalties.of(fit.design.parts[0], 0), None
    smoothing = np.array([fit.smoothing_parameters[key] for key in penalties.keys]) / loss.frequency
    b, everything = fit.limits.theta[: loss.size], np.ones(len(smoothing), dtype=bool)
    frequency = loss.frequency / fit.design_effects[: len(smoothing)].max(initial=1)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        penalised = penalties.added_to(loss, smoothing)
        b, curvature = newton(penalised, b, slice(None), _LAST_RISE)
        if not (penalties.keys and rounds_left):
            break
        marginal = MarginalLikelihood(penalties, b, loss.evaluate(b, 2, True), frequency)
        lower = np.minimum(marginal.maximise(smoothing, everything)[0], smoothing)
        after, before = (marginal.value_and_gradient(x)[0] for x in (lower, smoothing))
        if not after - before > _CLEAR_RISE:
            break
        smoothing, lowered = lower, dict(zip(penalties.keys, lower, strict=True))
    return penalised, b, curvature, lowered


def _equations(fit: Fit, loss: Objective, b: Array, clusters: Array | None) -> Equations:
    """Return the equations of a loss at some coefficients."""
    root, columns = inverse_root(loss.evaluate(b, 2, True).information), loss.blocks[0].columns
    scores = Scores.of(loss, b, fit.design.submodel.rows, clusters, fit.dependence)
    of_loss = cast(SmoothedPinball, loss.likelihood)
    weights = np.full(loss.n_rows, of_loss.score_variance) * loss.row_weights**2 / scores.copies
    unseen = root.T @ loss.penalty @ root / loss.frequency
    by_model = root.T @ weighted_product(columns, weights, columns) @ root + unseen
    equations = Equations(scores, root, unseen, by_model)
    return for_dependence(fit, equations, loss, lambda x: _equations(x, loss, b, None))


def _widening(of_b0: Equations, of_b1: Equations, observed: Array) -> Array:
    """Return the matrix that widens b1's errors where GB3's density may be too high.

    That density stands in for the kernel's where rows are few, as at the far end of a skewed column
    or in a rare level. Two things show if it is wrong there: the loss's `observed` curvature, and
    how far b0's sandwich exceeds its variance under the model. Each direction takes the worse.
    """
    assert of_b0.by_model is not None and of_b1.by_model is not None
    mu, root = of_b0.root[: len(observed)], inverse_root(observed)
    by_kernel = root @ np.linalg.lstsq(of_b1.root, root, rcond=None)[0].T
    expected, seen = (mu @ x @ mu.T for x in (of_b0.by_model, of_b0.variance - of_b0.lagged))
    by_b0 = widening(expected, seen) @ of_b1.root
    first = widening(of_b1.covariance, by_kernel @ of_b1.variance @ by_kernel.T)
    return widening(first @ of_b1.covariance @ first.T, by_b0 @ of_b1.by_model @ by_b0.T) @ first


def _given_mu(information: Array, p: int) -> tuple[Array, Array]:
    """Return a root of the shapes' inverse information, and how theta follows mu's p entries."""
    root = np.vstack([np.zeros((p, (own := inverse_root(information[p:, p:])).shape[1])), own])
    return root, np.eye(len(root), p) - root @ (root.T @ information[:, :p])


def _share(weight: float) -> float:
    return _LEAST_SHARE + (1 - _LEAST_SHARE) * weight


def take_step(
    fit: Fit, clusters: Array | None, weight: float | None, by_column: Sequence[Array] = ()
) -> tuple[Fit, Step]:
    """Return the fit with its coefficients moved, and the step. A `weight` of None is estimated.

    The shapes' equations are stacked under those of b0, and again under those of b1. The covariance
    blends the two, with a share of at least w for b1. It gains half the square of ``b1 - b``, for
    the error of w itself and for the bias that is left. That rule was set by simulation.
    """
    objective, theta = fit.objective, fit.limits.theta
    root = inverse_information_root(fit, False)
    of_b0 = likelihood_equations(fit, fit.solution.point.theta, root, clusters)
    loss, b1, curvature, lowered = _regression(fit, _loss(fit, _design_effect(objective, of_b0)))
    mu, shapes = slice(p := len(b1)), slice(p, None)
    of_b1 = _equations(fit, loss, b1, clusters)
    within = fit.constraints and fit.constraints._replace(matrix=fit.constraints.matrix[:, mu])
    if within and not within.hold(b1):  # its errors stay those of the free minimum
        b1 = newton(loss, theta[mu], mu, _LAST_RISE, within)[0]
    difference = b1 - theta[mu]
    if weight is None:
        variances = of_b0.covariance[mu, mu], of_b1.covariance
        weights = shrinkage(difference, *variances, fit.design.to_raw[:, mu], by_column)
    else:
        weights = Shrinkage(weight)
    if within:  # one weight stays between b0 and b1, and so within the constraints
        weights = Shrinkage(max(weights.weight, weights.greater))
    information, scores, before = fit.solution.point.information, of_b0.scores, fit
    (root, follow), move = _given_mu(information, p), weights.times(difference, float)
    if move.any():
        start = theta + follow @ move
        if not np.abs(start - theta)[shapes].max() < _TRUSTED:
            start[shapes] = theta[shapes]
        rise = _LAST_RISE * max(loss.n_rows / _ROWS_FOR_A_RISE, 1)
        theta, information = newton(objective, start, shapes, rise)
        (root, follow), fit, scores = _given_mu(information, p), replace(fit, moved=theta), None
    of_shapes = likelihood_equations(fit, theta, root, clusters, scores)
    share, widened = _share(weights.weight), _widening(of_b0, of_b1, curvature) @ of_b1.root
    errors = (
        weights.times(of_b0.root[mu], lambda w: np.sqrt((1 - w) / (1 - weights.weight or 1))),
        weights.times(widened, lambda w: np.sqrt(_share(w) / share)),
    )
    blend = Blend(
        stacks=[[of_b0, of_shapes], [of_b1, of_shapes]],
        moves=[np.hstack([follow @ each, root]) for each in errors],
        shares=(1 - share, share),
        further=follow @ (difference - move) / np.sqrt(2),
    )
    maximum = before.log_likelihoods(cast(Scores, of_b0.scores).value)
    after = fit.log_likelihoods(cast(Scores, of_shapes.scores).value) if move.any() else maximum
    edf = None
    if lowered:
        strengths = lowered | {None: 1 / loss.frequency}
        edf = edf_of(fit.design.parts[0], strengths, of_b1.root @ of_b1.root.T)
    return fit, Step(weights.weight, blend, maximum, after, edf)
