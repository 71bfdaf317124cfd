"""How each training row bears on the estimates. A saved model holds no rows, so they come again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._fitting.landscape import GB3Landscape
from .._fitting.leverage import leverages
from .._typing import Array
from .assembly import Draft, Fitted
from .model import Model
from .rows import Rows
from .settings import Settings
from .training import Training

# Deleting a row that holds nearly all of the information in some direction moves the estimate
# without limit, so one Newton step is cut off at this share.
_MOST_INFORMATION = 0.95


def _require_training_rows(rows: Rows, y: Array, weights: Array | None) -> None:
    model, values = rows.model, rows.observed.log_likelihood(y)
    total = values.sum() if weights is None else weights @ values
    if not abs(total - model.outcome.log_likelihood) < 1e-6 * model.sample.total_weight:
        advice = "Pass the X and y of the fit. A Pipeline's transform must repeat its fit."
        if model.sample.weighted and weights is None:
            advice = "The fit had weights, so pass the same sample_weight."
        raise ValueError(
            f"This needs the rows that the model was fitted to, and these {len(y):,} have the "
            f"log-likelihood {total:.6g}, not {model.outcome.log_likelihood:.6g}. {advice}"
        )


@dataclass(frozen=True)
class Sensitivity:
    """A fitted model at its training rows, with the model's own covariance."""

    training: Training
    pieces: list[Fitted]
    model: Model

    @classmethod
    def of(cls, rows: Rows, y: Array, weights: Array | None) -> "Sensitivity":
        """Find the maximum again, with the same terms and penalties."""
        _require_training_rows(rows, y, weights)
        model, parts = rows.model, rows.model.parts
        rescaled = model.has_sampling_weights and (
            model.method == "reml" or any(p.is_learnt for p in parts.values())
        )
        settings = Settings(
            family=model.family,
            ridges={
                name: None if part.learnt_ridge else part.ridge for name, part in parts.items()
            },
            plans={},
            reserved={},
            method=model.method,
            average_unseen=False,
            cov_type="observed",
            max_iter=500,
            tol=1e-8,
            start=model,
            held=model.learnt_precisions,
        )
        drafts = {
            n: Draft(p.terms, tuple(g.term for g in p.groups), p.offset) for n, p in parts.items()
        }
        unit = model.sample.mean_weight if rescaled else 1.0
        training = Training(settings, model.schema, rows.data, drafts, y, weights, None, 0, unit)
        pieces = training.fit_pieces()
        again = training.assemble(pieces)
        assert again.root is not None
        root = again.root[:, : again.root.shape[1] - again.n_doubts]
        return cls(training, pieces, _with_root(again, root))

    @cached_property
    def _weights(self) -> Array:
        weights = self.training.weights
        return (np.ones(len(self.training.y)) if weights is None else weights) / self.training.unit

    def _runs(self, order: int) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Yield some rows' places, with their predictors' roots, scores and information."""
        for piece in (fitted.fit.piece for fitted in self.pieces):
            names = [name for name in piece.parts if name not in self.model.family.shared]
            places, start = np.flatnonzero(piece.rows), 0
            for some in Rows(self.model, self.training.data.take(piece.rows)).chunks():
                run, k = slice(start, start + some.data.n_rows), len(names)
                with np.errstate(all="ignore"):
                    terms = piece.likelihood.terms(
                        piece.response[run], [some.predictor(p) for p in names], order, False
                    )
                weights, information = (
                    self._weights[places[run]],
                    np.zeros((some.data.n_rows, k, k)),
                )
                for (i, j), values in terms.information.items():
                    information[:, i, j] = information[:, j, i] = weights * values
                roots = np.stack([some.covariance_root(name) for name in names])
                yield (
                    places[run],
                    roots,
                    weights * np.array(np.broadcast_arrays(*terms.score)),
                    information,
                )
                start = run.stop

    def pulls(self, contrasts: Array) -> Array:
        """Return how far each row pulls some contrasts of the coefficients, as (contrast, row)."""
        loadings = contrasts @ self.model.require_root()
        found = np.zeros((len(contrasts), len(self.training.y)))
        for places, roots, scores, _ in self._runs(1):
            found[:, places] += loadings @ np.einsum(
                "kcn,kn->cn", roots[:, : loadings.shape[1]], scores
            )
        return found

    def cooks_distances(self) -> Array:
        """Return the squared move of all estimates, one Newton step after a row is deleted."""
        found = np.zeros(len(self.training.y))
        for places, roots, scores, information in self._runs(2):
            sizes, axes = np.linalg.eigh(np.einsum("icn,jcn->nij", roots, roots))
            root = axes * np.sqrt(np.maximum(sizes, 0))[:, None]
            shares, axes = np.linalg.eigh(root.swapaxes(1, 2) @ information @ root)
            steps = np.einsum("nij,in->nj", root @ axes, scores) / (
                1 - np.minimum(shares, _MOST_INFORMATION)
            )
            found[places] += np.sum(steps**2, axis=1)
        return found / self.model.n_coefficients

    def leverages(self) -> Array:
        """Return the diagonal of mu's hat matrix, which is 0 for a row that mu is not fitted to."""
        fit, found = self.pieces[0].fit, np.zeros(len(self.training.y))
        objective, landscape = fit.objective, fit.learning.bare
        assert isinstance(landscape, GB3Landscape)
        slope, precision, noise = landscape.likelihood.precision(
            objective.y, objective.predictors(fit.theta)
        )
        own = leverages(objective, np.square(slope) / (1 / precision + noise))
        found[fit.piece.rows] = np.minimum(
            own * (1.0 if objective.weights is None else objective.weights), 1
        )
        return found


def _with_root(model: Model, root: Array) -> Model:
    """Return the model with only the first components of its covariance."""
    parts = {
        name: replace(
            part,
            groups=tuple(
                replace(g, root=None if g.root is None else g.root[:, : root.shape[1]])
                for g in part.groups
            ),
        )
        for name, part in model.parts.items()
    }
    return replace(model, root=root, parts=parts, n_doubts=0)
