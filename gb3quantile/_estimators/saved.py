"""What every estimator here does so that it is saved whole and never left half fitted."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from inspect import signature
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from .._model.saving import FORMAT_VERSION, read_model
from .._pickling import Saved
from .._records import to_plain
from .._terms.monotone import by_label
from .attributes import fitted_attributes

_ONCE_NONE = "precision_features", "time"  # before they were parameters


def _builtin(value: Any) -> Any:
    """Return a parameter with the same meaning, and none of NumPy's or a table library's types."""
    if isinstance(value, Mapping):
        return {_builtin(key): _builtin(item) for key, item in value.items()}
    if isinstance(value, slice):
        return slice(*map(_builtin, (value.start, value.stop, value.step)))
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_builtin, value))
    if isinstance(value, np.generic):
        return float(value) if isinstance(value, np.floating) else value.item()
    if hasattr(value, "__array__") and not isinstance(value, type):
        return _builtin(np.asarray(value, dtype=object).tolist())
    return value


def _saved_parameter(name: str, value: Any) -> Any:
    """Return it as builtins. The labels of a Series count only where they name columns."""
    return _builtin(by_label(value) if name == "monotonic_cst" else value)


class SavedEstimator(Saved, BaseEstimator):
    """An estimator whose pickles hold plain data and a format version."""

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "_format_version": FORMAT_VERSION}  # type: ignore[dict-item]
        state |= {k: _saved_parameter(k, x) for k, x in self.get_params(deep=False).items()}
        if "_model" in state:
            state["_state"] = to_plain(state.pop("_model"))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This estimator was saved in format {version}, and this release of gb3quantile "
                f"reads formats up to {FORMAT_VERSION}. Upgrade gb3quantile."
            )
        if "coef_" in state:
            state["mu_coef_"] = state.pop("coef_")
        if "_state" in state:
            state["_model"] = read_model(state.pop("_state"), version)
            if version < FORMAT_VERSION:
                model = state["_model"]
                state = fitted_attributes(model) | state
                if any(note.code == "conditional-likelihood" for note in model.notes):
                    state["marginal_log_likelihood_"] = float("nan")
                if model.has_sampling_weights:  # these once depended on the weights' scale
                    state |= {"aic_": model.aic, "bic_": model.bic}
        for name, parameter in signature(type(self)).parameters.items():
            if parameter.default is not parameter.empty:  # one that is newer than the pickle
                state.setdefault(name, None if name in _ONCE_NONE else parameter.default)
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
