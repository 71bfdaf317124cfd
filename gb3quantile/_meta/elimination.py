"""Backward elimination and the search of all subsets, over the terms of every part."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._model.model import Model
from .._results.wald import boundary_test, chi_square, term_test
from .._terms.formula.parts import ParsedTerms
from .._terms.variable import FormulaTerm
from .parallel import collect_warnings, run

Choice = tuple[str, FormulaTerm]  # a part, and a term in it
Choices = tuple[Choice, ...]


def terms_of(choices: Choices, part: str) -> list[FormulaTerm]:
    """Return the terms of one part."""
    return [term for where, term in choices if where == part]


def removable(choices: Choices) -> list[Choice]:
    """Return the terms that may go: those that are not marginal to another."""
    return [
        (p, term) for p, term in choices if not any(map(term.is_marginal_to, terms_of(choices, p)))
    ]


def is_complete(kept: Choices, choices: Choices) -> bool:
    """Tell whether a subset lacks no term that it must keep."""
    return all(choice in removable((*kept, choice)) for choice in choices if choice not in kept)


class Trial(NamedTuple):
    """One candidate's fit."""

    choices: Choices
    model: Model

    @property
    def sound(self) -> bool:
        """Whether it converged, and not by overfitting the shapes."""
        return self.model.outcome.failure is None and not self.model.outcome.n_interpolated


class Step(NamedTuple):
    """A model on the path, and the removal that led to it."""

    trial: Trial
    removed: Choice | None = None
    rule: str | None = None
    p_value: float | None = None


def _tests(model: Model, choices: Sequence[Choice]) -> Iterator[tuple[Choice, tuple[float, str]]]:
    """Yield the p-values that need no further fit, each with its source."""
    for part, asked in (choice for choice in choices if not choice[1].is_random):
        built = [(term, at) for term, at in model.places(part) if term.identity == asked.identity]
        if all(model.aliased[places].all() for _, places in built):
            yield (part, asked), (1.0, "aliased")
        elif (result := term_test(model, built)) and not np.isnan(result.pvalue):
            yield (part, asked), (result.pvalue, "wald")


@dataclass(frozen=True)
class Elimination:
    """An estimator and its data, to be fitted with different columns."""

    estimator: Any
    parts: list[str]  # those whose terms are chosen
    X: Any
    y: Any
    fit_params: dict[str, Any]
    criterion: str
    n_jobs: int | None

    def fit(self, choices: Choices) -> Any:
        """Return a copy of the estimator, fitted with just these terms."""
        params = {f"{part}_features": ParsedTerms(terms_of(choices, part)) for part in self.parts}
        return clone(self.estimator).set_params(**params).fit(self.X, self.y, **self.fit_params)

    def _try(self, choices: Choices) -> Trial:
        with collect_warnings():
            model = self.fit(choices)._model
        return Trial(tuple(choice for choice in choices if choice[0] in model.parts), model)

    def _try_all(self, candidates: Sequence[Choices]) -> list[Trial]:
        n_jobs = self.n_jobs if len(candidates) > 1 else 1
        return run(self._try, [(choices,) for choices in candidates], n_jobs, "model")

    def _without_each(self, trial: Trial, removals: Sequence[Choice]) -> dict[Choice, Trial]:
        candidates = [tuple(c for c in trial.choices if c != removed) for removed in removals]
        return dict(zip(removals, self._try_all(candidates), strict=True))

    def rank(self, trial: Trial) -> tuple[bool, float, int]:
        """Order trials, best first. One that is not sound has no likelihood to trust."""
        value = trial.model.bic if self.criterion == "bic" else trial.model.aic
        return not trial.sound, round(value, 6), len(trial.choices)

    def _by_criterion(self, trial: Trial, removals: Sequence[Choice], rule: str) -> Step:
        smaller = self._without_each(trial, removals)
        # Among equals the later column goes, as it does when columns are aliased.
        removed = min(reversed(smaller), key=lambda choice: self.rank(smaller[choice]))
        return Step(smaller[removed], removed, rule)

    def _by_p_value(self, trial: Trial, threshold: float) -> Step | None:
        """A random intercept stays, since the p-values of the other terms rest on it."""
        free = [x for x in removable(trial.choices) if not x[1].variables[0].has_intercept]
        if not free:
            return None
        tests = dict(_tests(trial.model, free))
        smaller = self._without_each(trial, [c for c in free if c not in tests])
        for choice, other in smaller.items():
            gain = trial.model.maximum - other.model.maximum
            df, refer = trial.model.n_coefficients - other.model.n_coefficients, chi_square
            if choice[1].is_random:
                df, refer = trial.model.n_covariances - other.model.n_covariances, boundary_test
            p_value = refer(2 * max(gain, 0.0), df).pvalue if df > 0.01 else 1.0
            tests[choice] = p_value, "likelihood_ratio"
        removed = max(tests, key=lambda choice: (tests[choice][1] == "aliased", tests[choice][0]))
        p_value, rule = tests[removed]
        if p_value <= threshold:
            return None
        following = smaller.get(removed) or self._without_each(trial, [removed])[removed]
        return Step(following, removed, rule, p_value)

    def _next(self, trial: Trial, threshold: float) -> Step | None:
        in_shapes = [c for c in removable(trial.choices) if c[0] in trial.model.shape_parts]
        if not trial.sound and in_shapes:
            return self._by_criterion(trial, in_shapes, "unsound")
        if self.criterion == "pvalue":
            return self._by_p_value(trial, threshold)
        step = self._by_criterion(trial, removable(trial.choices), self.criterion)
        return step if self.rank(step.trial) < self.rank(trial) else None

    def backward(self, choices: Choices, threshold: float) -> Iterator[Step]:
        """Yield the full model, then each smaller one until no column can go."""
        step: Step | None = Step(self._try(choices))
        while step is not None:
            yield step
            step = self._next(step.trial, threshold) if removable(step.trial.choices) else None

    def exhaustive(self, choices: Choices) -> list[Step]:
        """Return every subset of the choices, the full model first."""
        full = self._try(choices)  # alone, so that bad input fails once and at once
        masks = product([True, False], repeat=len(full.choices))
        subsets = [tuple(compress(full.choices, mask)) for mask in masks][1:]
        subsets = [subset for subset in subsets if is_complete(subset, full.choices)]
        return [Step(trial) for trial in (full, *self._try_all(subsets))]
