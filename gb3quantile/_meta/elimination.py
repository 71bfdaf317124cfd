"""The walks over column assignments that the selector makes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, product
from typing import Any, NamedTuple

from sklearn.base import clone

from .._model.model import Model
from .._model.wald import chi_square, wald_statistic
from .parallel import collect_warnings, run

Choice = tuple[str, int]  # a part, and the position of a column in it
Choices = tuple[Choice, ...]


class Trial(NamedTuple):
    """One candidate's fit."""

    choices: Choices
    model: Model

    @property
    def sound(self) -> bool:
        """Whether it converged, and not by overfitting the shapes."""
        return self.model.outcome.failure is None and not self.model.outcome.n_pinned


class Step(NamedTuple):
    """A model on the path, and the removal that led to it."""

    trial: Trial
    removed: Choice | None = None
    rule: str | None = None
    p_value: float | None = None


def _tests(model: Model) -> Iterator[tuple[Choice, tuple[float, str]]]:
    """Yield the p-values that need no further fit, each with its source."""
    aliased = model.aliased
    for part in model.spans:
        for term, places in model.places(part):
            position = term.sources[0]
            if aliased[places].all():
                yield (part, position), (1.0, "aliased")
            elif result := wald_statistic(model, places[~aliased[places]]):
                yield (part, position), (result.pvalue, "wald")


@dataclass(frozen=True)
class Elimination:
    """An estimator and its data, to be fitted with different columns."""

    estimator: Any
    parts: Sequence[str]
    X: Any
    y: Any
    fit_params: dict[str, Any]
    criterion: str
    n_jobs: int | None
    verbose: int

    def _try(self, choices: Choices) -> Trial:
        columns = {f"{p}_features": [j for part, j in choices if part == p] for p in self.parts}
        with collect_warnings():
            fitted = clone(self.estimator).set_params(**columns)
            model = fitted.fit(self.X, self.y, **self.fit_params)._model
        return Trial(tuple(choice for choice in choices if choice[0] in model.parts), model)

    def _try_all(self, candidates: Sequence[Choices], verbose: int = 0) -> list[Trial]:
        return run(
            self._try,
            [(choices,) for choices in candidates],
            n_jobs=self.n_jobs if len(candidates) > 1 else 1,
            verbose=verbose,
            describe=lambda done: f"Fitted {done} of {len(candidates)} models",
        )

    def _without_each(self, trial: Trial, removals: Sequence[Choice]) -> dict[Choice, Trial]:
        candidates = [tuple(c for c in trial.choices if c != removed) for removed in removals]
        return dict(zip(removals, self._try_all(candidates), strict=True))

    def rank(self, trial: Trial) -> tuple[bool, float, int]:
        """Order trials, best first. One that is not sound has no likelihood to trust."""
        value = trial.model.criterion("bic" if self.criterion == "bic" else "aic")
        return not trial.sound, round(value, 6), len(trial.choices)

    def _by_criterion(self, trial: Trial, removals: Sequence[Choice], rule: str) -> Step:
        smaller = self._without_each(trial, removals)
        # Among equals the later column goes, as it does when columns are aliased.
        removed = min(reversed(smaller), key=lambda choice: self.rank(smaller[choice]))
        return Step(smaller[removed], removed, rule)

    def _by_p_value(self, trial: Trial, threshold: float) -> Step | None:
        tests = dict(_tests(trial.model))
        smaller = self._without_each(trial, [c for c in trial.choices if c not in tests])
        for choice, other in smaller.items():
            gain = max(
                trial.model.comparable_log_likelihood - other.model.comparable_log_likelihood, 0.0
            )
            df = trial.model.n_coefficients - other.model.n_coefficients
            tests[choice] = (chi_square(2 * gain, df).pvalue if df else 1.0, "likelihood_ratio")
        removed = max(tests, key=lambda choice: (tests[choice][1] == "aliased", tests[choice][0]))
        p_value, rule = tests[removed]
        if p_value <= threshold:
            return None
        following = smaller.get(removed) or self._without_each(trial, [removed])[removed]
        return Step(following, removed, rule, p_value)

    def _next(self, trial: Trial, threshold: float) -> Step | None:
        in_shapes = [choice for choice in trial.choices if choice[0] in ("alpha", "beta")]
        if not trial.sound and in_shapes:
            return self._by_criterion(trial, in_shapes, "unsound")
        if self.criterion == "pvalue":
            return self._by_p_value(trial, threshold)
        step = self._by_criterion(trial, trial.choices, self.criterion)
        return step if self.rank(step.trial) < self.rank(trial) else None

    def backward(self, choices: Choices, threshold: float) -> Iterator[Step]:
        """Yield the full model, then each smaller one until no column can go."""
        step: Step | None = Step(self._try(choices))
        while step is not None:
            yield step
            step = self._next(step.trial, threshold) if step.trial.choices else None

    def exhaustive(self, choices: Choices) -> list[Step]:
        """Return every subset of the choices, the full model first."""
        full = self._try(choices)  # alone, so that bad input fails once and at once
        masks = list(product([True, False], repeat=len(full.choices)))[1:]
        subsets = [tuple(compress(full.choices, mask)) for mask in masks]
        return [Step(trial) for trial in (full, *self._try_all(subsets, self.verbose))]
