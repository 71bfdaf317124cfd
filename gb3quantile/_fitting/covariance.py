"""Covariance of the estimates, kept as a root L with covariance ``L L'``.

Variances of predictions and contrasts are then sums of squares. They stay accurate when a column
is far from 0, where the quadratic form in the covariance itself would cancel.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._spans import block_diagonal, consecutive
from .._typing import Array
from .fit import Fit
from .profile import Profile, profile
from .wiggliness import penalty_doubt

SANDWICHES = ("robust", "cluster")


class Root(NamedTuple):
    """One fit's rows of the joint root, in the order of `Fit.coef`."""

    common: Array
    local: Array  # (level, effect, component): the large factor's further, independent, errors
    n_doubts: int  # the last components of `common`, which come from the doubt in the penalties


def _square_root(matrix: Array) -> Array:
    sizes, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(np.maximum(sizes, 0.0))


def _inverse_information_root(fit: Fit, expected: bool) -> tuple[Array, Profile]:
    """Return the root for weights of mean 1, in basis coefficients."""
    point = fit.solution.point
    if not expected and point.concave:
        return point.inverse_root(), point.groups
    # Away from a maximum the observed information has no inverse worth reporting either.
    directions = point.directions[:, ~point.flat]
    with np.errstate(all="ignore"):
        objective = replace(fit.objective, likelihood=fit.objective.likelihood.fisher())
        solved = profile(objective.evaluate(point.theta, 2, expected=True))
    sizes, axes = np.linalg.eigh(directions.T @ solved.information @ directions)
    return directions @ axes / np.sqrt(np.maximum(sizes, point.floor)), solved


def _sandwich(fits: Sequence[Fit], roots: Sequence[Array], clusters: Array | None) -> Array:
    """Return the joint root in basis coefficients. Each group must lie within one cluster.

    A cluster's score in its own groups' effects is then 0, so those effects keep the error that
    the model gives them. The other learnt priors add their own variance, for the bias that they
    cause, as they do in the model's covariance.
    """
    spans = consecutive(root.shape[1] for root in roots)
    scores, of_priors, of_groups = np.zeros((spans[-1].stop, len(fits[0].piece.rows))), [], []
    for fit, root, span in zip(fits, roots, spans, strict=True):
        priors, copies = fit.layout.priors, fit.learning.copies
        grouped = np.r_[priors.of_groups, False][priors.owner]
        with np.errstate(all="ignore"):
            by_row = fit.objective.row_scores(fit.solution.point.theta)
        by_row[grouped] = 0.0
        scores[span, fit.piece.rows] = root.T @ by_row
        of_priors.append(root.T * (priors.diagonal(fit.factors) * ~grouped / copies) @ root)
        if grouped.any():  # the components that the other coefficients do not load on
            axes = np.linalg.svd(root[~grouped])[2][
                np.sum(~grouped) - (len(root) - root.shape[1]) :
            ]
            of_groups.append(axes.T @ axes / copies)
        else:
            of_groups.append(np.zeros_like(of_priors[-1]))
    if clusters is not None:
        scores = np.array([np.bincount(clusters, score) for score in scores])
        n_clusters = scores.shape[1]
        scores *= np.sqrt(n_clusters / (n_clusters - 1))
    meat = scores @ scores.T + block_diagonal(*of_priors) + block_diagonal(*of_groups)
    return block_diagonal(*roots) @ _square_root(meat)


def covariance_roots(fits: Sequence[Fit], kind: str, clusters: Array | None) -> list[Root]:
    """Return the joint root for independent pieces of one likelihood, in the user's units.

    `clusters` holds codes from 0 with no gaps.
    """
    roots, solved = zip(
        *(_inverse_information_root(fit, kind == "expected") for fit in fits), strict=True
    )
    scales = [np.sqrt(fit.learning.copies) for fit in fits]
    if kind in SANDWICHES:
        joint = _sandwich(fits, roots, clusters)
    else:
        joint = block_diagonal(*(root / scale for root, scale in zip(roots, scales, strict=True)))
    doubts = block_diagonal(
        *(penalty_doubt(f, r / s) for f, r, s in zip(fits, roots, scales, strict=True))
    )
    joint, found = np.hstack([joint, doubts]), []
    for k, span in enumerate(consecutive(map(len, roots))):
        effects = solved[k].lift(joint[span])[len(roots[k]) :]
        common = np.vstack([fits[k].layout.to_raw @ joint[span], effects])
        found.append(Root(common, solved[k].root / scales[k], doubts.shape[1]))
    return found
