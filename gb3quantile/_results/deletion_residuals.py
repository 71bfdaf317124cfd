"""Judging each training row by the fit without it.

An outlier draws the fit towards itself, and widens the fitted spread. In a small group it also
draws its group's effect away from the other rows, which then look like outliers too. So each row is
first deleted by one Newton step. The rows that are still far out are then deleted in full, one from
a group at a time, and are judged as new rows of a fit to the rest (Hadi and Simonoff 1993).
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._distributions.averaged import triangular
from .._fitting.maximum import UnfittableError
from .._model.predictive import predictive, predictive_roots
from .._model.rows import Rows
from .._training.fit import fit_model
from .._typing import Array
from .case_deletion import MOST_INFORMATION, training_frame

_SUSPECT = 0.5  # rows that chance puts so far out in the whole table: Chauvenet's criterion
_MOST_REFITS = 3


def _after_one_step(rows: Rows, y: Array, score: Array, *information: Array) -> Array:
    """Take each row's score and information from the posterior of mu's predictor, given the shapes.

    `information` holds mu's with itself and with each shape. Through those a row also makes its
    group's effect move with the skewness, which is no part of that effect's own variance.
    """
    model, parameters = rows.model, rows.parameters
    *of_shapes, of_mu = triangular(predictive_roots(rows, *model.family.shapes, "mu"))
    variance = of_mu[-1] ** 2
    left = 1 - np.clip(information[0] * variance, 0, MOST_INFORMATION)
    of_mu = (of_mu + variance * np.einsum("jn,jcn->cn", information[1:], of_shapes)) / left
    of_mu[-1] *= np.sqrt(left)
    etas = parameters.etas | {"mu": parameters.etas["mu"] - variance / left * score}
    interior = model.family.mixture(etas, np.array([of_mu, *of_shapes]), False)
    rate = replace(parameters.distribution, interior=interior)
    return np.array(model.family.observed(rate, rows.conditions).log_tails(y))


def _one_step(rows: Rows, y: Array) -> Array:
    """Return the `Distribution.log_tails` of each row, without itself."""
    rows = rows.regularised
    submodel = rows.model.family.submodels(y, rows.conditions)[0]
    some = rows.take(np.flatnonzero(submodel.rows))
    etas = [some.predictor(name) for name in ("mu", *rows.model.family.shapes)]
    with np.errstate(all="ignore"):
        by_row = submodel.likelihood.derivatives(submodel.response, etas, 2, False)
    derivatives, of_mu = np.zeros((1 + len(etas), len(y))), range(len(etas))
    derivatives[:, submodel.rows] = np.broadcast_arrays(
        by_row.score[0], *(by_row.information[0, j] for j in of_mu)
    )
    runs = np.split(np.arange(len(y)), range(rows.rows_at_once, len(y), rows.rows_at_once))
    return np.hstack([_after_one_step(rows.take(x), y[x], *derivatives[:, x]) for x in runs])


def _as_new(rows: Rows, y: Array, places: Array) -> Array:
    some = rows.take(places).integrating
    return np.array(predictive(some, uncertainty=True, observed=True).log_tails(y[places]))


def _smaller(log_tails: Array) -> Array:
    return np.logaddexp(log_tails[::2], log_tails[1]).min(axis=0)


def _furthest_in_groups(rows: Rows, y: Array, places: Array) -> Array:
    """Return the one of those in each of mu's smallest groups that is rarest over all groups."""
    if not (groups := [codes for _, _, codes in rows.groups_in(["mu"])]):
        return places
    places = places[np.argsort(_smaller(_as_new(rows.under("average"), y, places)), kind="stable")]
    return places[np.unique(max(groups, key=np.max)[places], return_index=True)[1]]


def deleted_log_tails(rows: Rows, y: Array) -> Array:
    """Return the `Distribution.log_tails` of each training row, under the fit without it."""
    model, tails, kept = rows.model, _one_step(rows, y), np.ones(len(y), dtype=bool)
    frame = training_frame(rows, y, None)
    stepped = replace(
        frame.settings, takes_step=model.has_step, pinball_weight=model.pinball_weight
    )
    frame = replace(frame, settings=replace(stepped, cov_type="observed"))
    for _ in range(_MOST_REFITS):
        suspects = np.flatnonzero(kept & (_smaller(tails) < np.log(_SUSPECT / 2 / len(y))))
        if not suspects.size:
            break
        kept[furthest := _furthest_in_groups(rows, y, suspects)], rest = False, None
        with suppress(UnfittableError):
            rest = None if model.sample.weighted else fit_model(frame.take(kept)).model
        if rest is None or rest.outcome.failure or not np.array_equal(rest.aliased, model.aliased):
            # A saved model has no weights to refit with, so the others are judged over all groups.
            if (others := np.setdiff1d(suspects, furthest)).size:
                tails[:, others] = _as_new(rows.under("average"), y, others)
            break
        refitted = Rows(rest, rows.data)
        tails[:, kept] = _one_step(refitted.take(np.flatnonzero(kept)), y[kept])
        tails[:, ~kept] = _as_new(refitted, y, np.flatnonzero(~kept))
    return tails
