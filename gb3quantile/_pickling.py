"""Pickles that name only the package itself, so that its private modules are free to move."""

import sys
from types import ModuleType
from typing import Any

import numpy as np

_PACKAGE = __name__.partition(".")[0]
_CLASSES: dict[str, Any] = {}


def unpickle(name: str) -> Any:
    """Return an empty object of the class that is saved under this name, for pickle to fill."""
    if name not in _CLASSES:
        raise ValueError(f"This release of gb3quantile has no {name}. Upgrade gb3quantile.")
    return _CLASSES[name].__new__(_CLASSES[name])


unpickle.__module__ = _PACKAGE


class _PortableArray:
    """Pickles an array as protocol 4 does. NumPy 1 cannot read what NumPy 2 writes under 5."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array

    def __reduce__(self) -> Any:
        return self.array.__reduce__()


def _portable(value: Any, seen: dict[int, _PortableArray]) -> Any:
    """Replace each array in some plain data. One that occurs twice is still written once."""
    if isinstance(value, np.ndarray):
        return seen.setdefault(id(value), _PortableArray(value))
    if type(value) is dict:
        return {key: _portable(item, seen) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_portable(item, seen) for item in value)
    return value


class Saved:
    """A class that pickles refer to by a name alone, which must never change."""

    def __init_subclass__(cls, saved_as: str = "", once_in: str = "", **kwargs: Any) -> None:
        """Register the class, under `saved_as` if its own name is private.

        Pickles of format 1 name a module, `once_in`, that no longer exists. Pickle looks in
        ``sys.modules`` before it searches for a file, so an empty module that is put there, with
        the class as its one attribute, stands in for it.
        """
        super().__init_subclass__(**kwargs)
        if cls.__module__.partition(".")[0] == _PACKAGE:  # a user's subclass keeps its own path
            _CLASSES[saved_as or cls.__name__] = cls
        if once_in:
            for path in (once_in.rpartition(".")[0], once_in):
                module = sys.modules.setdefault(path, ModuleType(path))
            setattr(module, saved_as or cls.__name__, cls)

    def __reduce_ex__(self, protocol: Any) -> Any:
        name = next((name for name, cls in _CLASSES.items() if cls is type(self)), None)
        how = (unpickle, (name,), self.__getstate__()) if name else super().__reduce_ex__(protocol)
        return _portable(how, {}) if protocol >= 5 else how
