"""Checks of the scalar arguments that many public functions share."""

import math
from collections.abc import Collection, Sized
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from ._typing import Array

MOST_TAUS = 1000  # where each costs a fit, or an average with its errors


def is_number(value: Any) -> bool:
    """Tell whether a value is a finite real number."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def probability(value: Any, name: str) -> float:
    """Return a number that must lie strictly between 0 and 1."""
    if is_number(value) and 0 < value < 1:
        return float(value)
    advice = (
        f" For {value:g}%, pass {value / 100:g}." if is_number(value) and 1 < value < 100 else ""
    )
    raise ValueError(f"{name} must be a number strictly between 0 and 1; got {value!r}.{advice}")


def probabilities(values: Any, name: str, most: int = 10_000) -> Array:
    """Return from one to `most` such numbers as a vector."""
    if isinstance(values, Sized) and getattr(values, "shape", None) != () and len(values) > most:
        raise ValueError(
            f"{name} has {len(values):,} values, and the limit is {most:,}. Ask for fewer."
        )
    values = np.atleast_1d(np.asarray(values, dtype=object))
    if values.ndim != 1 or not values.size:
        raise ValueError(f"{name} must be a flat list of at least one number between 0 and 1.")
    return np.array([probability(value, f"Each of {name}") for value in values])


def non_negative(value: Any, name: str) -> float:
    """Return a finite number that must be 0 or more."""
    if is_number(value) and value >= 0:
        return float(value)
    raise ValueError(f"{name} must be a finite number, 0 or more; got {value!r}.")


def count(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    """Return a whole number that must lie from `least` to `most`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        if int(value) > most:
            raise ValueError(f"{name} is {int(value):,}, and the limit is {most:,}. Ask for fewer.")
        return int(value)
    raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}.")


def choice(value: Any, name: str, options: Collection[str | None]) -> Any:
    """Return a value that must be one of `options`."""
    if (value is None or isinstance(value, str)) and value in options:
        return value if value is None else str(value)
    raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def flag(value: Any, name: str) -> bool:
    """Return a value that must be True or False."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise ValueError(f"{name} must be True or False; got {value!r}.")


def as_generator(random_state: Any) -> Any:
    """Accept what scikit-learn accepts as a `random_state`, and a NumPy Generator too."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    return check_random_state(random_state)


def independent_seeds(random_state: Any, n: int) -> list[np.random.SeedSequence]:
    """Return a seed for each of n tasks, so that results do not depend on who runs which."""
    entropy = int.from_bytes(as_generator(random_state).bytes(16), "little")
    return np.random.SeedSequence(entropy).spawn(n)
