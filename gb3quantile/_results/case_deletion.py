"""How each training row bears on the estimates. A saved model holds no rows, so they come again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._fitting.leverage import leverages
from .._fitting.maximum import Fit
from .._fitting.pinball_step import take_step
from .._model.model import Model
from .._model.predictive import predictive
from .._model.roots import Root, dense
from .._model.rows import Rows
from .._spans import chunks
from .._training.assembly import places_in
from .._training.fit import fit_model
from .._training.frame import ModelFrame
from .._training.settings import Settings
from .._typing import Array

# Deleting a row that holds nearly all of the information in some direction moves the estimate
# without limit, so one Newton step is cut off at this share.
MOST_INFORMATION = 0.95


def _require_training_rows(rows: Rows, y: Array, weights: Array | None) -> None:
    model, values = rows.model, predictive(rows, observed=True).log_likelihood(y)
    total = values.sum() if weights is None else weights @ values
    if not abs(total - model.outcome.log_likelihood) < 1e-6 * model.sample.total_weight:
        advice = "Pass the X and y of the fit. A Pipeline's transform must repeat its fit."
        if model.sample.weighted and weights is None:
            advice = "The fit had weights, so pass the same sample_weight."
        raise ValueError(
            f"This needs the rows that the model was fitted to, and these {len(y):,} have the "
            f"log-likelihood {total:.6g}, not {model.outcome.log_likelihood:.6g}. {advice}"
        )


def training_frame(rows: Rows, y: Array, weights: Array | None) -> ModelFrame:
    """Return the frame that gives the model again, with the same terms and penalties."""
    model, parts = rows.model, rows.model.parts
    settings = Settings(
        model.family,
        {name: None if p.ridge_is_estimated else p.ridge for name, p in parts.items()},
        monotone=model.monotone,
        method=model.method,
        cov_type="cluster" if model.support and model.groups else "observed",
        weight_type=model.sample.weight_type,
        is_model_based=model.is_model_based,
        automatic=tuple(name for name, part in parts.items() if part.is_automatic),
        start=model,
        given=model.smoothing_parameters,
    )
    terms = {name: [*p.terms, *(group.term for group in p.groups)] for name, p in parts.items()}
    offset = parts["mu"].offset
    return ModelFrame(settings, model.schema, rows.data, y, weights, 1.0, terms, offset).scaled()


def _root_scale(fit: Fit) -> float:
    """Return what makes a covariance's root that of inv(H + S), for the weights as frequencies."""
    return float(np.sqrt(fit.objective.observations_in_a_row / fit.objective.frequency))


@dataclass(frozen=True)
class CaseDeletion:
    """A fitted model at its training rows, with the model-based covariance ``inv(H + S)``.

    Row i has the score s_i and the information H_i in the coefficients. The smoothing parameters
    are held at their estimates throughout. `model` and `fits` are from before any pinball step.
    """

    frame: ModelFrame
    model: Model
    fits: list[Fit]
    pinball_weight: float

    @classmethod
    def of(cls, rows: Rows, y: Array, weights: Array | None) -> Self:
        """Find the maximum again, with the same terms and penalties."""
        _require_training_rows(rows, y, weights)
        frame = training_frame(rows, y, weights)
        fitted = fit_model(replace(frame, settings=replace(frame.settings, cov_type="observed")))
        return cls(fitted.frame, fitted.model, fitted.fits, rows.model.pinball_weight or 0.0)

    def _after_step(self, weight: float) -> tuple[Fit, Iterator[tuple[Array, Array]]]:
        """Return the first fit after a step, and runs of rows' places with their influences."""
        with np.errstate(all="ignore"):
            fit, step = take_step(self.fits[0], None, weight)
        places = np.flatnonzero(fit.design.submodel.rows)
        return fit, ((places[run], step.influence(run)) for run in chunks(len(places)))

    def quantile_regression(self, contrasts: Array) -> tuple[Array, Array]:
        """Return ``C b`` and its `influence_functions`, for a pinball step of weight 1."""
        (fit, runs), order = self._after_step(1.0), places_in(self.frame, self.fits[0])["mu"]
        loadings = contrasts[:, : len(order)] @ fit.design.to_raw[order]
        influence = np.zeros((len(contrasts), len(self.frame.y)))
        for places, moves in runs:
            influence[:, places] = loadings @ moves
        return loadings @ fit.theta, influence

    def _runs(self, order: int, first: int = 0) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield some rows' places, and their predictors' roots, scores and information.

        For k predictors and n rows, those have shapes (k, component, n), (k, n) and (n, k, k).
        """
        model, frequencies = self.model, self.frame.frequencies
        n_common = model.require_root().shape[1]
        from_smoothing = slice(n_common - model.n_smoothing, n_common)
        for submodel, scale in ((x.design.submodel, _root_scale(x)) for x in self.fits[first:]):
            names = model.predictors(submodel.parts)
            run = slice(0, 0)
            for some in Rows(model, self.frame.data.take(submodel.rows)).chunks():
                run = slice(run.stop, run.stop + some.data.n_rows)
                y, etas = submodel.response[run], [some.predictor(name) for name in names]
                with np.errstate(all="ignore"):
                    by_row = submodel.likelihood.derivatives(y, etas, order, False)
                places = np.flatnonzero(submodel.rows)[run]
                information = np.zeros((len(places), len(names), len(names)))
                for (i, j), values in by_row.information.items():
                    information[:, i, j] = information[:, j, i] = frequencies[places] * values
                roots = scale * dense(*(Root.of(some, {name: 1.0}) for name in names))
                roots[:, from_smoothing] = 0.0
                scores = frequencies[places] * np.array(np.broadcast_arrays(*by_row.score))
                yield places, roots, scores, information

    def influence_functions(self, contrasts: Array) -> Array:
        """Return ``C inv(H + S) s_i``, each row's influence on ``C b``, as (contrast, row).

        The prior adds ``-v`` to the score of a group's spherical effects v. Its rows share that
        term, so that their influences add up to the whole group's.
        """
        loadings = _root_scale(self.fits[0]) * contrasts @ self.model.require_root()
        influence = np.zeros((len(contrasts), len(self.frame.y)))
        for places, roots, scores, _ in self._runs(1):
            common = roots[:, : loadings.shape[1]]
            influence[:, places] += loadings @ np.einsum("kcn,kn->cn", common, scores)
        frequencies, rows = self.frame.frequencies, Rows(self.model, self.frame.data)
        known = slice(loadings.shape[1] - self.model.n_smoothing)
        for _, group, codes in rows.groups_in(self.model.parts):
            by_effect = np.einsum("kgc,kg->cg", group.root[:, :, known], group.effects)
            by_level, seen = loadings[:, known] @ by_effect, frequencies * (codes >= 0)
            shares = seen / np.bincount(np.maximum(codes, 0), seen)[codes]
            influence -= by_level[:, codes] * shares
        return influence

    def cooks_distances(self) -> Array:
        """Return ``d' (H + S) d / p`` (Cook 1977), with shape (n_rows,).

        ``d = inv(H + S - H_i) s_i`` is one Newton step of the fit without row i (Pregibon 1981).
        A row acts only through its k predictors, so that needs only k x k matrices.
        After a pinball step, d is the row's influence over 1 less its leverage.
        """
        distances, fit = np.zeros(len(self.frame.y)), self.fits[0]
        if self.pinball_weight:
            metric = fit.solution.point.information * fit.objective.frequency
            left = 1 - np.minimum(self.leverages(), MOST_INFORMATION)
            for places, moves in self._after_step(self.pinball_weight)[1]:
                distances[places] = np.sum(metric @ moves * moves, axis=0) / left[places] ** 2
        for places, roots, scores, information in self._runs(2, first=self.pinball_weight > 0):
            variances, axes = np.linalg.eigh(np.einsum("icn,jcn->nij", roots, roots))
            root = axes * np.sqrt(np.maximum(variances, 0))[:, None]
            shares, axes = np.linalg.eigh(root.swapaxes(1, 2) @ information @ root)
            left = 1 - np.minimum(shares, MOST_INFORMATION)
            steps = np.einsum("nij,in->nj", root @ axes, scores) / left
            distances[places] += np.sum(steps**2, axis=1)
        return distances / self.model.total_edf

    def leverages(self) -> Array:
        """Return the diagonal of mu's hat matrix, which is 0 for a row that mu is not fitted to."""
        fit, diagonal = self.fits[0], np.zeros(len(self.frame.y))
        theta = fit.theta
        by_row = leverages(fit.objective, theta, *fit.problem.location(theta))
        diagonal[fit.design.submodel.rows] = np.minimum(by_row * fit.objective.row_weights, 1)
        return diagonal
