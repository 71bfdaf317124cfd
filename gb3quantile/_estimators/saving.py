"""What every estimator here does so that it is saved whole and never left half fitted."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from sklearn.base import BaseEstimator

# Raise this when the fitted attributes of any estimator change, and add a step to
# `SavedEstimator.__setstate__` that brings the previous format up to date.
FORMAT_VERSION = 1

_Class = TypeVar("_Class", bound=type)


def public(cls: _Class) -> _Class:
    """Make pickles name a class by its public path, so that private modules are free to move."""
    cls.__module__ = "gb3quantile"
    return cls


class SavedEstimator(BaseEstimator):
    """An estimator whose pickles carry a format version."""

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This estimator was saved in format {version}, and this release of gb3quantile "
                f"reads formats up to {FORMAT_VERSION}. Upgrade gb3quantile."
            )
        super().__setstate__(state)

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Put the estimator back as it was if the block fails or is interrupted."""
        before = dict(self.__dict__)
        try:
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise
