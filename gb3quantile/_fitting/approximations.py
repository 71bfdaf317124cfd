"""Which approximation a fit with random effects ends with.

The Laplace approximation comes first. It is biased where a level's few rows leave its effects far
from normal, and with rare events it has a false maximum at a huge variance. Where a level can have
two modes, as under the cauchit link or with effects in a shape, it is infinite as one vanishes.

So it is checked by quadrature over each factor's effects. Their scores differ by what one Newton
step would move the estimates, and that step is measured in standard errors. If it is long, the fit
maximises the quadrature instead, which a finer rule then checks in the same way.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from .._typing import Array
from .design import Design
from .mixed.gauss_hermite import QuadratureObjective
from .mixed.laplace import BreakdownError, LaplaceObjective
from .mixed.nodes import ON_AN_AXIS, Rule
from .problems.problem import Problem, UnfittableError
from .smoothing.performance_iteration import Estimate, PerformanceIteration, first_start

_NOTABLE = 0.3  # in standard errors; such a bias takes a 95% interval to 94%
_TOLERABLE = 1.0  # up to which Laplace's estimates stand if quadrature finds no maximum
_FALSE_MAXIMUM = 6.0  # from which they are no start for it
_GROSS = 4.0  # a correction for a second factor beyond which what it leaves out is notable too
_NOTABLE_VALUE = 0.5  # in log-likelihood, which is 1 in AIC
_FAR_FROM_NORMAL = 3.0  # the variance of a level's predictor at which a second factor is refused
# The value errs by at most a tenth of the sum over the levels of their predictor's variance, and
# the step is at most that over the root of their number.
_NEARLY_NORMAL = 3.0
_MANY_LEVELS = 1000  # beside which a smaller factor is costly to check, so only its step counts
_VERY_MANY_LEVELS = 20_000  # with which a factor's own nodes set the peak of memory; likewise

_NO_MAXIMUM = (
    "The random effects have no maximum that can be trusted. That happens when they can pass "
    "through nearly every row, and with small groups in a shape or under the cauchit link. Use "
    "fewer random effects or larger groups, and weight_type='sampling' for any weights."
)


class Attempt(NamedTuple):
    """A search with one approximation."""

    unpenalised: Problem
    estimate: Estimate

    @property
    def objective(self) -> LaplaceObjective:
        """What it maximised."""
        return cast(LaplaceObjective, self.estimate[0].objective)

    @property
    def theta(self) -> Array:
        """Where it ended."""
        return self.estimate[1].point.theta

    @property
    def converged(self) -> bool:
        """Whether that is a verified maximum."""
        return self.estimate[1].converged

    def step(self, score: Array) -> float:
        """Return how far a further score would move it, in standard errors."""
        root = self.estimate[1].point.inverse_root() / np.sqrt(self.objective.frequency)
        return float(np.linalg.norm(score @ root))


class Check(NamedTuple):
    """What quadrature over one factor would change."""

    step: float
    value: float
    quadrature: QuadratureObjective

    @property
    def is_notable(self) -> bool:
        """Whether to heed it. The coarse rules for several effects err by a little themselves."""
        return self.step > (_NOTABLE if self.quadrature.random.n_leading == 1 else _NOTABLE + 0.2)


def _attempt(
    iteration: PerformanceIteration,
    objective: LaplaceObjective,
    start: Array,
    smoothing: Array | None = None,
) -> Attempt | None:
    problem = replace(iteration.unpenalised, objective=objective)
    with suppress(np.linalg.LinAlgError):
        estimate = replace(iteration, unpenalised=problem).run(start, smoothing)
        return estimate and Attempt(problem, estimate)
    return None


def _variances(attempt: Attempt) -> dict[Hashable, Array]:
    """Return the conditional variance that each factor's effects give the rows of each level."""
    mode, random = attempt.objective.mode(attempt.theta), attempt.objective.random
    variances: dict[Hashable, Array] = {}
    for block, span in zip(random.blocks, random.column_spans, strict=True):
        by_row = np.sum(mode.approximation.covariances[block.part][span] * mode.loadings[span], 0)
        by_level = np.bincount(block.codes, by_row) / np.bincount(block.codes)
        variances[block.grouping] = variances.get(block.grouping, 0.0) + by_level
    return variances


def _checks(attempt: Attempt) -> list[Check]:
    """Check each factor that is left to the Laplace approximation, unless it is nearly normal."""
    objective, random, checks = attempt.objective, attempt.objective.random, []
    mode, variances = objective.mode(attempt.theta), _variances(attempt)
    is_large = max(map(len, variances.values())) > _MANY_LEVELS
    if isinstance(objective, QuadratureObjective):
        for each in (objective, *objective.others):
            del variances[each.random.blocks[0].grouping]
    for grouping, by_level in variances.items():
        is_costly = is_large and grouping != random.blocks[0].grouping
        is_costly = is_costly or len(by_level) > _VERY_MANY_LEVELS
        if by_level.sum() < _NEARLY_NORMAL * (np.sqrt(len(by_level)) if is_costly else 1):
            continue
        with suppress(np.linalg.LinAlgError):
            quadrature = QuadratureObjective.over(grouping, mode, 0)
            value, score = quadrature.correction(attempt.theta, random)
            checks.append(Check(attempt.step(score), value, quadrature))
    return sorted(checks, key=lambda x: -x.step)


def _with_shortfall(attempt: Attempt, checks: list[Check]) -> Attempt:
    """Correct the log-likelihood of estimates that stand, since AIC and tests compare it."""
    total = sum(check.value for check in checks)
    bare = cast(LaplaceObjective, attempt.unpenalised.objective)
    bare = replace(bare, shortfall=total if abs(total) > _NOTABLE_VALUE else 0.0)
    return attempt._replace(unpenalised=replace(attempt.unpenalised, objective=bare))


def _better_rule(attempt: Attempt) -> Rule | None:
    """Return the next finer rule, if there is one and it would move the estimates notably."""
    ours = cast(QuadratureObjective, attempt.objective)
    if (fineness := ours.rule.fineness + 1) == len(ON_AN_AXIS[ours.random.n_leading]):
        return None
    finer = replace(ours, rule=ours.rule._replace(fineness=fineness))
    here, there = (x.evaluate(attempt.theta).score * ours.frequency for x in (ours, finer))
    return finer.rule if attempt.step(there - here) > _NOTABLE / 3 else None


def _require_slight(attempt: Attempt) -> None:
    """Refuse a quadrature in which a second factor, too, is very far from normal."""
    objective, steps = cast(QuadratureObjective, attempt.objective), [0.0]
    for other in objective.others if attempt.converged else ():
        steps.append(attempt.step(other.correction(attempt.theta, objective.random)[1]))
    later = list(_variances(attempt).values())[1:]
    is_far = attempt.unpenalised.can_separate and any(x.mean() > _FAR_FROM_NORMAL for x in later)
    if is_far or max(steps) > _GROSS:
        raise UnfittableError(
            "Two grouping factors both have so few rows or events in a group that "
            "every approximation here is biased by more than a standard error. Drop one of the "
            "two brackets. If one factor holds the other, pass it as fit(X, y, clusters=...)."
        )


def _by_quadrature(
    iteration: PerformanceIteration,
    grouping: Hashable,
    laplace: LaplaceObjective,
    theta: Array,
    smoothing: Array | None,
) -> Attempt | None:
    """Maximise from theta, and again with a finer rule or more factors while those matter."""
    objective = QuadratureObjective.over(grouping, laplace.mode(theta), 1)
    theta = theta[objective.places_in(laplace.random)]
    while (attempt := _attempt(iteration, objective, theta, smoothing)) and attempt.converged:
        theta, smoothing, checks = attempt.theta, attempt.estimate[2], _checks(attempt)
        ended, rule = cast(QuadratureObjective, attempt.objective), _better_rule(attempt)
        others = tuple(x.quadrature for x in checks if x.is_notable)
        if not (rule or others):
            return _with_shortfall(attempt, checks)
        objective = replace(objective, rule=rule or ended.rule, others=ended.others + others)
        objective.last.count = 0
    objective.last.count = 0  # what is read from a fit that failed must not run out of budget
    return attempt


def with_random_effects(
    iteration: PerformanceIteration, design: Design, root_penalty: float
) -> Attempt:
    """Maximise by the first approximation that is good enough."""
    assert design.random is not None
    plain, worst = iteration.unpenalised, design.random.blocks[0].grouping
    first = first_start(plain, design.penalties)
    objective, start = LaplaceObjective.around(
        plain.objective, design.random, design.pattern, first
    )
    objective = replace(objective, root_penalty=root_penalty)
    start = replace(plain, objective=objective).start_for_effects(start)
    laplace, exact, smoothing, step = None, None, None, np.inf
    with suppress(BreakdownError):
        if not ((laplace := _attempt(iteration, objective, start)) or plain.can_separate):
            raise UnfittableError(_NO_MAXIMUM)
    status = laplace and laplace.estimate[1].status
    if laplace and (status == "max_iter" or (status == "degenerate" and not plain.can_separate)):
        return laplace
    if laplace and status != "degenerate":
        checks = _checks(laplace)
        laplace = _with_shortfall(laplace, checks)
        if not any(check.is_notable for check in checks):
            return laplace
        step, worst = checks[0].step, checks[0].quadrature.random.blocks[0].grouping
        if step < _FALSE_MAXIMUM:
            start, smoothing = laplace.theta, laplace.estimate[2]
    with suppress(BreakdownError, np.linalg.LinAlgError):
        if exact := _by_quadrature(iteration, worst, objective, start, smoothing):
            _require_slight(exact)
    if laplace and step < _TOLERABLE and not (exact and exact.converged):
        return laplace
    if exact is None:
        raise UnfittableError(_NO_MAXIMUM)
    if laplace:  # only its search has tried other starts
        problem, solution, smoothing = exact.estimate
        solution = solution._replace(lead=laplace.estimate[1].lead)
        return exact._replace(estimate=(problem, solution, smoothing))
    return exact
