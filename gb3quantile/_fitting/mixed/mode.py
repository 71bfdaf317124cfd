"""The conditional mode of the random effects, and the Laplace approximation about it.

With the coefficients and the covariances held, Newton's method finds the spherical effects v that
maximise ``l(v) - v'v / 2``. With H as in `cholesky`, at the observed information W, the marginal
log-likelihood is then (Tierney and Kadane 1986; Kristensen et al. 2016)::

    l(v) - v'v / 2 - log det(H) / 2

Its derivative in a row's predictors is the *marginal score* e::

    e = s + t - W d,    t_k = -sum_ab C_ab dW_ab/deta_k / 2,    d = Z inv(H) Z' t

Here s is the row's own score, and C the covariance that inv(H) gives its predictors. t is the
derivative of the last term with v held, and d allows for the move of v. The derivatives of W are
central differences, so a family need not supply them.

Everything here is on the scale of the user's observations, and by part, shared parts included.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._spans import chunks
from ..._typing import Array
from ..objective import Objective
from .cholesky import Cholesky, Pattern
from .random_design import RandomDesign

_DIFFERENCE = 3e-4  # of a predictor; it balances truncation against the rounding of a quadrature
_MOST_STEPS, _MOST_HALVINGS = 60, 12
_FIRST_REACH = 2.0  # the most that a level's first step may move a predictor
# A mode is found once the next step is this share of the way from the last mode, within these
# limits. That step is then taken in the quadratic model, which squares the error.
_SHARE, _TIGHTEST, _LOOSEST = 1e-3, 1e-7, 1e-3
_SAME_ROOT = 0.02  # a relative change in A for which the last factorisation will do as a guide


@dataclass(frozen=True, kw_only=True)
class MixedObjective(Objective):
    """An objective with random effects: all that the search for their mode needs."""

    random: RandomDesign
    pattern: Pattern

    def factorise(self, loadings: Array, information: Array) -> Cholesky:
        """Return H, factorised."""
        return Cholesky.of(self.random, self.pattern, loadings, information)

    def without_effects(self, theta: Array) -> list[Array]:
        """Return the predictors of a typical group."""
        return super().predictors(theta)


class RowTerms(NamedTuple):
    """The weighted log-likelihood of each row, and its derivatives in the share of each part."""

    value: Array  # (n_rows,)
    score: Array  # (part, n_rows)
    information: Array  # (part, part, n_rows)

    def moved(self, shifts: dict[int, Array]) -> Array:
        """Return the score that the quadratic model gives after some parts have moved."""
        return self.score - sum(self.information[part] * x for part, x in shifts.items())


def shifted(objective: MixedObjective, etas: list[Array], shifts: dict) -> list[Array]:
    """Return the predictors after some parts have moved."""
    etas = list(etas)
    for part, shift in shifts.items():
        for k in objective.feeds[part]:
            etas[k] = etas[k] + shift
    return etas


def row_terms(
    objective: MixedObjective, etas: list[Array], order: int = 2, expected: bool = False
) -> RowTerms:
    """Evaluate the likelihood, with any adjustment. The information is empty below `order` 2."""
    n, n_parts = objective.n_rows, len(objective.blocks)
    terms = RowTerms(
        np.empty(n), np.empty((n_parts, n)), np.empty((n_parts, n_parts * (order - 1), n))
    )
    for rows in chunks(n):
        some = [eta if len(eta) == 1 else eta[rows] for eta in etas]
        value, score, information = objective.derivatives(some, order, expected, rows)
        terms.value[rows] = value
        for i, by_row in enumerate(score):
            terms.score[i, rows] = by_row
        for (i, j), by_row in information.items():
            terms.information[i, j, rows] = terms.information[j, i, rows] = by_row
    if objective.weights is not None or objective.frequency != 1:
        for array in terms:
            array *= objective.row_weights * objective.frequency
    return terms


@dataclass(frozen=True)
class Mode:
    """A point within one short Newton `step` of the mode."""

    objective: MixedObjective
    theta: Array
    roots: list[Array]
    loadings: Array
    start: Array  # v before that step
    step: Array
    etas: list[Array]  # the predictors, likewise
    rows: RowTerms
    cholesky: Cholesky
    last_height: float  # of the mode that the search for it began from

    @property
    def effects(self) -> Array:
        """The spherical effects v at the mode."""
        return self.start + self.step

    @cached_property
    def _shifts(self) -> dict[int, Array]:
        return self.objective.random.times(self.loadings, self.step)

    @cached_property
    def distance(self) -> float:
        """The most that the step moves a predictor."""
        return float(max(np.abs(x).max() for x in self._shifts.values()))

    def tightened(self) -> "Mode | None":
        """Return a point so near the mode that differences of its score can be taken."""
        return (
            self if self.distance < _TIGHTEST else find_mode(self.objective, self.theta, self, True)
        )

    @cached_property
    def predictors(self) -> list[Array]:
        """The predictors at the mode."""
        return shifted(self.objective, self.etas, self._shifts)

    @cached_property
    def expected(self) -> Array:
        """Each row's expected information."""
        return row_terms(self.objective, self.etas, expected=True).information

    @cached_property
    def log_joint(self) -> float:
        """The value of ``l(v) - v'v / 2`` at the mode."""
        along = sum(self.rows.score[part] @ x for part, x in self._shifts.items())
        gain = (along - self.start @ self.step) / 2
        return float(self.rows.value.sum() - self.start @ self.start / 2 + gain)

    @property
    def height(self) -> float:
        """The Laplace approximation, but for the change of H along the last step."""
        return self.log_joint - self.cholesky.log_determinant / 2

    @cached_property
    def approximation(self) -> "Approximation":
        """The Laplace approximation about this mode."""
        return approximate(self, self.rows.moved(self._shifts), False)

    @cached_property
    def of_later(self) -> "Approximation":
        """Its term ``-log det(S) / 2``, which is all that quadrature leaves to it."""
        return approximate(self, self.rows.moved(self._shifts), True)


def _guess(objective: MixedObjective, theta: Array, roots: list[Array], last: Mode) -> Array:
    """Return the mode of the quadratic model about the `last` mode."""
    random, loadings = objective.random, objective.random.loadings(roots)
    shifts = random.times(loadings - last.loadings, last.start)
    for part, change in enumerate(objective.shares(theta - last.theta)):
        if part in shifts or np.abs(change).max() < 1:  # the model cannot follow a shape's jump
            shifts[part] = shifts.get(part, 0.0) + change
    pairs, cholesky = list(zip(roots, last.roots, strict=True)), last.cholesky
    try:
        if any(np.abs(a - old).max() > _SAME_ROOT * np.abs(old).max() for a, old in pairs):
            cholesky = objective.factorise(loadings, last.rows.information)
    except np.linalg.LinAlgError:
        return random.transformed([np.linalg.solve(a, old) for a, old in pairs], last.effects)
    score = random.totals(loadings * last.rows.moved(shifts)[random.parts]) - last.start
    return last.start + cholesky.solve(score)


def _shortened(mode: Mode, score: Array, reach: float) -> Array:
    """Return the Newton step, cut down where it would move a level's predictor beyond `reach`.

    One step length serves all the levels, so a few wild ones must not decide it.
    """
    random = mode.objective.random
    moves = random.by_block(random.transformed(mode.roots, mode.step))
    lengths = np.concatenate([np.tile(np.linalg.norm(x, axis=0), len(x)) for x in moves])
    cut = reach / np.maximum(lengths, reach)
    return mode.step * (cut if score @ (mode.step * cut) > 0 else cut.min())


def _factorise(
    objective: MixedObjective, loadings: Array, etas: list[Array], observed: Array
) -> tuple[Cholesky, bool]:
    """Return H and True or, if H is not positive, a blend with the expected information that is."""
    with suppress(np.linalg.LinAlgError):
        return objective.factorise(loadings, observed), True
    expected = row_terms(objective, etas, expected=True).information
    for share in (0.1, 0.3, 0.6):
        with suppress(np.linalg.LinAlgError):
            return objective.factorise(loadings, observed + share * (expected - observed)), False
    return objective.factorise(loadings, expected), False


def find_mode(
    objective: MixedObjective, theta: Array, last: Mode | None, tight: bool = False
) -> Mode | None:
    """Return the mode at `theta`, from the `last` one if there is one. None if there is none."""
    random, fixed = objective.random, objective.without_effects(theta)
    roots = random.roots(theta[objective.n_coefficients :])
    loadings, reach, distance = random.loadings(roots), _FIRST_REACH, np.inf

    def at(v: Array) -> tuple[list[Array], RowTerms, float]:
        etas = shifted(objective, fixed, random.times(loadings, v))
        rows = row_terms(objective, etas)
        return etas, rows, rows.value.sum() - v @ v / 2

    v = np.zeros(random.size) if last is None else _guess(objective, theta, roots, last)
    if not np.isfinite(v).all():
        return None
    etas, rows, value = at(v)
    if last is not None:
        distance = max(np.abs(a - b).max() for a, b in zip(etas, last.etas, strict=True))
    tolerance = _TIGHTEST if tight else np.clip(_SHARE * distance, _TIGHTEST, _LOOSEST)
    for _ in range(_MOST_STEPS):
        if not (np.isfinite(value) and np.isfinite(rows.information).all()):
            return None
        score = random.totals(loadings * rows.score[random.parts]) - v
        cholesky, is_concave = _factorise(objective, loadings, etas, rows.information)
        step, before = cholesky.solve(score), np.inf if last is None else last.height
        mode = Mode(objective, theta, roots, loadings, v, step, etas, rows, cholesky, before)
        if (length := mode.distance) < (tolerance if is_concave else _TIGHTEST):
            return mode if is_concave else None
        step = mode.step if length < reach else _shortened(mode, score, reach)
        for halvings in range(_MOST_HALVINGS):
            etas, rows, higher = at(v + step / 2**halvings)
            if higher > value or (length < _LOOSEST and is_concave):  # too short for rounding
                break
        else:
            return None
        v, value, reach = v + step / 2**halvings, higher, 2 * reach / 2**halvings
    return None


def information_after(mode: Mode, parts: list[int], shift: float) -> Array:
    """Return each row's information after some parts have moved."""
    etas = shifted(mode.objective, mode.etas, dict.fromkeys(parts, shift))
    return row_terms(mode.objective, etas).information


class Approximation(NamedTuple):
    """The Laplace approximation at one mode, and what its derivatives are made of."""

    value: float
    score: Array  # (part, n_rows): e
    own_score: Array  # s
    response: Array  # inv(H) Z' t
    covariances: dict[int, Array]  # from `Cholesky.covariances`
    variances: dict[tuple[int, int], Array]  # C, by pair of random parts


def approximate(mode: Mode, own_score: Array, only_later: bool) -> Approximation:
    """Return the approximation, or only its term for the later factors, given s at the mode.

    The third derivatives of l are symmetric, so those along the random parts give all of t.
    """
    random, loadings = mode.objective.random, mode.loadings
    covariances, parts = mode.cholesky.covariances(loadings, only_later), np.array(random.parts)
    variances = {
        (a, b): np.einsum("qn,qn->n", loadings[parts == a], with_b[parts == a])
        for b, with_b in covariances.items()
        for a in covariances
    }
    t = np.zeros_like(own_score)
    for a, sign in product(random.random_parts, (1, -1)):
        moved = information_after(mode, [a], sign * _DIFFERENCE)
        for b in random.random_parts:
            t -= sign / (4 * _DIFFERENCE) * variances[a, b] * moved[b]
        del moved
    total = random.totals(loadings * t[parts])
    response = mode.cholesky.solve(total)
    value, direct = mode.height + total @ mode.step, own_score + t
    if only_later:
        value, direct = value - mode.log_joint + mode.cholesky.leading_log_determinant / 2, t
    score = mode.rows._replace(score=direct).moved(random.times(loadings, response))
    return Approximation(value, score, own_score, response, covariances, variances)


def row_gradients(mode: Mode, at: Approximation) -> Iterator[tuple[Array, Array]]:
    """Yield for each block Z and U, both (k, n_rows). The derivative in its covariance is Z U'.

    The derivative in an entry of its root A is the sum over the rows of::

        z_a (e v_b + s response_b - sum_j W_j Cov(eta_j, v_b))

    and that is the derivative in the covariance, times 2 A.
    """
    random, effects = mode.objective.random, mode.effects
    for block, span, root in zip(random.blocks, random.column_spans, mode.roots, strict=True):
        places, part = random.places[span], block.part
        by_root = at.score[part] * effects[places] + at.own_score[part] * at.response[places]
        for other, covariances in at.covariances.items():
            by_root -= mode.rows.information[part, other] * covariances[span]
        yield block.columns, np.linalg.inv(2 * root) @ by_root
