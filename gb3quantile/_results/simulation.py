"""Simulation where the delta method fails: on a flat stretch of the link, and near a jump.

A prediction levels off against a bound, so its derivative vanishes there however little the data
say of its predictor. A predictor with a large error is therefore drawn, and put through the link.

With masses on the bounds, the tau-quantile of y is the interior's quantile at the level::

    tau + (tau - 1) exp(eta_lower) + tau exp(eta_upper)

It is on a bound once that leaves (0, 1), and no derivative sees this coming. So the log-odds eta of
the bounds are drawn from their roots, and the level is computed exactly. The interior is smooth: it
is tabulated over the levels, and its own error is drawn by the delta method on its log-odds.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import expit, ndtr, ndtri

from .._distributions.bounded import at_level
from .._distributions.masses import wilson
from .._model.roots import Root, dense, split_components
from .._model.rows import Rows
from .._spans import chunks
from .._typing import Array
from .estimates import even_scores, normal_draws
from .gradient import Quantity

_REACH = 3.0  # standard errors, within which a jump is near
# The interior is computed at these normal scores. A spline through them gives it on a finer grid,
# which is even in the log-odds of the level, and between whose points it is taken as straight.
_SCORES, _GRID = np.linspace(-3.6, 3.6, 7), np.linspace(-12, 12, 97)
_ONTO_GRID = CubicSpline(_SCORES, np.eye(len(_SCORES)))(ndtri(expit(_GRID)))
_ROWS_AT_ONCE = 256
_LARGEST_ERROR = 0.7  # of an average log-odds, for the delta method to hold
_MOVES = np.linspace(-4, 4, 33)  # of a drawn predictor, at which a quantity is computed
_FINE_MOVES = np.linspace(-4, 4, 257)  # onto which a monotone cubic carries it


def log_odds_of_bound(rows: Rows, name: str) -> Quantity:
    """Return those against the interior. Over groups, they are of the mean probabilities."""
    if not (rows.integrates and any(rows.model.parts[x].groups for x in rows.model.masses)):
        return Quantity.of_part(rows, name, np.asarray)
    signs = np.eye(3)[1 + rows.model.family.roles[name].bound] - [1, 0, 0]
    return Quantity.of(
        rows, lambda x: signs @ np.maximum(x.distribution.logs, -1e3), rows.model.masses
    )


class Level(NamedTuple):
    """The level of the interior that gives each row's tau-quantile, and what moves it."""

    tau: float
    weights: Array  # of each bound's odds, as (bound, 1)
    log_odds: Array  # (bound, row)
    roots: list[Root]

    @classmethod
    def of(cls, rows: Rows, tau: float) -> Self:
        """Find it."""
        bounds = {name: rows.model.family.roles[name].bound for name in rows.model.masses}
        odds = [log_odds_of_bound(rows, name) for name in bounds]
        weights = tau - 1 + np.array([*bounds.values()])[:, None]
        return cls(tau, weights, np.array([x.values for x in odds]), [x.root() for x in odds])

    def after(self, moves: Array) -> Array:
        """Return it after some moves of the log-odds, as (..., bound, row), on Wilson's scale."""
        odds = np.exp(np.minimum(self.log_odds + wilson(moves), 200))
        return self.tau + np.sum(self.weights * odds, axis=-2)

    def margin(self, z: Array | float, side: int) -> tuple[Array, Array]:
        """Return how far z standard errors move it one way, and the multiples of `roots` that do.

        Each bound's odds go to the end of Wilson's interval, and those moves add up as vectors.
        """
        errors, signs = np.array([root.std_errors for root in self.roots]), np.sign(self.weights)
        steps = side * signs * wilson(z * np.minimum(errors, 1e20))
        moves = np.abs(self.weights * np.exp(np.minimum(self.log_odds, 200)) * np.expm1(steps))
        multiples = signs * moves / np.maximum(errors, 1e-150)
        return length(multiples, dense(*self.roots)), multiples


def length(multiples: Array, roots: Array) -> Array:
    """Return that of a sum of `dense` roots, each times its multiple in each row."""
    return np.hypot.reduce(np.einsum("kn,kcn->cn", multiples, roots), axis=0, initial=0.0)


def interior_quantile(rows: Rows, level: Array | float) -> Quantity:
    """Return the log-odds of a quantile of the interior, for one of `Rows.chunks`."""
    parts = [name for name in rows.model.parts if name not in rows.model.masses]
    return Quantity.of(rows, lambda x: x.distribution.interior.quantile(level), parts)


def near_jump(quantity: Quantity) -> Array:
    """Mark the rows whose quantile may be on a bound, and may be off it."""
    if quantity.tau is None or not quantity.rows.model.masses:
        return np.zeros(quantity.rows.data.n_rows, dtype=bool)
    marked = []
    for some in quantity.rows.chunks():
        level = Level.of(some, quantity.tau)
        here = level.after(np.zeros(1))
        low, high = (here + side * level.margin(_REACH, side)[0] for side in (-1, 1))
        marked.append(((low <= 0) & (high > 0)) | ((low < 1) & (high >= 1)))
    return np.concatenate(marked) & quantity.kept


def _moves(root: Root) -> Array:
    """Return each row's error in each of the `normal_draws`, as (draw, row)."""
    common, further, beyond = split_components(root.model, normal_draws(root.model.n_components))
    moves = common.T @ root.common + beyond.T @ root.beyond
    return moves + (root.further @ further).T if root.new else moves


def _hidden_share(runs: Iterable[tuple[Rows, Array]], tau: float) -> float:
    """Return the share of some rows' errors in their level that a weighted average hides.

    Independent errors cancel in the average of a smooth function. At a jump they leave a bias,
    which no sample can show. With the equivalent of k independent rows, the share is 1 - 2 / k.
    """
    total = np.zeros(1)
    for rows, weights in runs:
        level = Level.of(rows, tau)
        slopes = level.margin(1.0, 1)[1]
        moves = sum(x * _moves(root) for x, root in zip(slopes, level.roots, strict=True))
        total = total + moves / np.maximum(np.std(moves, axis=0), 1e-150) @ weights
    return max(1 - 2 * float(np.var(total)), 0.0)


def _quantiles(rows: Rows, tau: float, hidden: float) -> Array:
    """Return each row's simulated quantile, as (draw, row). The `hidden` share moves them all."""
    level, fitted = Level.of(rows, tau), rows.parameters.distribution
    moves = np.stack(list(map(_moves, level.roots)), axis=1)
    common = np.random.default_rng(0).permutation(even_scores(len(moves)))
    errors = np.sign(level.weights) * moves.std(axis=0)
    levels = level.after(moves + hidden * common[:, None, None] * errors)
    table = _ONTO_GRID @ np.array([fitted.interior.quantile(p) for p in ndtr(_SCORES).tolist()])
    usual = np.clip(np.clip(levels, 0, 1).mean(axis=0), 1e-3, 1 - 1e-3)

    def log_odds(levels: Array) -> Array:
        place = (np.log(levels / (1 - levels)) - _GRID[0]) / (_GRID[1] - _GRID[0])
        cell = np.clip(place.astype(int), 0, len(_GRID) - 2)
        flat = cell * table.shape[1] + np.arange(table.shape[1])
        found = table.take(flat) + np.diff(table, axis=0).take(flat) * (place - cell)
        return found + _moves(interior_quantile(rows, usual).root())

    return at_level(levels, log_odds, fitted.bounds)


def simulated_sum(
    quantities: Sequence[Quantity], weights: Array, function: Callable[..., Array]
) -> Array:
    """Return draws of a weighted sum of a function of some versions of each row's quantile.

    In each draw, the rows where the function is defined stand for the rest.
    """
    places, size = np.flatnonzero(weights), min(_ROWS_AT_ONCE, quantities[0].rows.rows_at_once)
    runs, shares = [places[run] for run in chunks(len(places), size)], weights / weights.sum()
    tau, sums = quantities[0].tau or np.nan, np.zeros((3, 1))
    hidden = [_hidden_share(((x.rows.take(r), shares[r]) for r in runs), tau) for x in quantities]
    with np.errstate(divide="ignore", invalid="ignore"):
        for run in runs:
            pairs = zip(quantities, hidden, strict=True)
            values = function(*(_quantiles(x.rows.take(run), tau, share) for x, share in pairs))
            defined = np.isfinite(values)
            terms = np.where(defined, values, 0), defined, np.ones_like(values)
            sums = sums + np.array(terms) @ weights[run]
        return sums[0] * (sums[2] / sums[1])


def may_level_off(quantity: Quantity, shares: Array) -> bool:
    """Tell whether the link bends too much within the error of some rows' average log-odds."""
    if (name := quantity.flat_in) is None or quantity.lenders:
        return False
    rows, slope = quantity.rows, np.ones(1)
    if name == "mu":
        etas = np.concatenate([run.etas[name] for run in quantity.runs])
        slope = slope * rows.model.family.link(name).forward(etas)[1]
    return bool(np.linalg.norm(Root.of(rows, {name: slope}, None, shares).vector) > _LARGEST_ERROR)


def _between(scores: Array, moves: Array, table: Array) -> Array:
    """Interpolate each row's table at its scores, as (draw, row)."""
    return np.transpose([np.interp(z, moves, x) for z, x in zip(scores.T, table, strict=True)])


def _through_link(quantity: Quantity, places: Array) -> Array:
    """Return some rows' values as (draw, row), the first of which is at the estimates."""
    rows, name = quantity.rows.take(places), str(quantity.flat_in)
    root, run = Root.of(rows, {name: 1.0}), rows.parameters
    scores = np.vstack([np.zeros(len(places)), _moves(root) / np.maximum(root.std_errors, 1e-150)])
    moves = np.outer(_MOVES, root.std_errors)
    etas = run.etas[name] + (moves if name == "mu" else wilson(moves))
    table = np.transpose([quantity.function(run.moved({name: eta})) for eta in etas])
    if np.isfinite(table).all():
        return _between(scores, _FINE_MOVES, PchipInterpolator(_MOVES, table, axis=1)(_FINE_MOVES))
    return _between(scores, _MOVES, table)


def simulated_errors(
    quantities: Sequence[Quantity], shares: Array, average: Callable[..., Array]
) -> Array:
    """Return draws of the error that their `flat_in` predictor gives an `average` of versions.

    Of many rows, a systematic sample along the last version stands for all.
    """
    places = np.flatnonzero(shares)
    weights = shares[places]
    if len(places) > _ROWS_AT_ONCE:
        order = np.lexsort([x.values for x in quantities])
        weights = np.full(_ROWS_AT_ONCE, 1 / _ROWS_AT_ONCE)
        places = order[np.searchsorted(shares[order].cumsum(), weights.cumsum() - weights / 2)]
    with np.errstate(all="ignore"):
        values = average(weights, *(_through_link(x, places) for x in quantities))
        return values[1:] - values[0]
