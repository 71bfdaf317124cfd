"""Pickles that name only the package itself, so that its private modules are free to move."""

import sys
from types import ModuleType
from typing import Any

_PACKAGE = __name__.partition(".")[0]
_CLASSES: dict[str, Any] = {}


def unpickle(name: str) -> Any:
    """Return an empty object of the class with this name, for pickle to fill."""
    if name not in _CLASSES:
        raise ValueError(f"This release of gb3quantile has no {name}. Upgrade gb3quantile.")
    return _CLASSES[name].__new__(_CLASSES[name])


unpickle.__module__ = _PACKAGE


class Saved:
    """A class that pickles refer to by its name alone. That name must never change."""

    def __init_subclass__(cls, once_in: str | None = None, **kwargs: Any) -> None:
        """Register the class. `once_in` is the module that pickles of format 1 name for it."""
        super().__init_subclass__(**kwargs)
        if cls.__module__.partition(".")[0] == _PACKAGE:  # a user's subclass keeps its own path
            _CLASSES[cls.__name__] = cls
        if once_in is not None:
            for path in (once_in.rpartition(".")[0], once_in):
                module = sys.modules.setdefault(path, ModuleType(path))
            setattr(module, cls.__name__, cls)

    def __reduce_ex__(self, protocol: Any) -> Any:
        name = type(self).__name__
        if _CLASSES.get(name) is not type(self):
            return super().__reduce_ex__(protocol)
        return unpickle, (name,), self.__getstate__()
