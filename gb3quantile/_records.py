"""The schema of the saved format: how each class inside a fitted model is written as plain data.

A saved object is a *record*: a dict with a tag under ``"__kind__"``, and one key for each field.
Tags and keys are spelt out in each class's `record` decorator and never change, so the names of
the classes, their fields and their modules are free to. docs/saved-format.md describes each key.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

TAG = "__kind__"
CLASSES: dict[str, type] = {}
SCHEMA: dict[type, tuple[str, dict[str, str]]] = {}  # each class's tag, and the field of each key

_Class = TypeVar("_Class", bound=type)


def record(tag: str, keys: str, **renamed: str) -> Callable[[_Class], _Class]:
    """Declare how a dataclass is saved.

    Parameters
    ----------
    tag : str
        The name of the record in saved files.
    keys : str
        Its keys, with spaces between them.
    **renamed : str
        For a key whose field has another name, that name.
    """

    def register(cls: _Class) -> _Class:
        names = {key: renamed.get(key, key) for key in keys.split()}
        if set(names.values()) != {field.name for field in fields(cls)}:
            raise TypeError(f"The record {tag!r} must have one key for each field of {cls}.")
        CLASSES[tag], SCHEMA[cls] = cls, (tag, names)
        return cls

    return register


def to_plain(value: Any) -> Any:
    """Return a model, or anything in it, as dicts, lists, tuples, arrays and builtins."""
    if type(value) in SCHEMA:
        tag, names = SCHEMA[type(value)]
        return {TAG: tag} | {key: to_plain(getattr(value, name)) for key, name in names.items()}
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    return type(value)(map(to_plain, value)) if type(value) in (list, tuple) else value


def from_plain(plain: Any, upgrade: Callable[[dict[str, Any]], dict[str, Any]] = dict) -> Any:
    """Return the objects that plain data stand for. `upgrade` first rewrites each record."""
    if isinstance(plain, dict) and TAG in plain:
        plain = upgrade(plain)
        if (cls := CLASSES.get(plain[TAG])) is None:
            raise ValueError(f"This release cannot read a {plain[TAG]}. Upgrade gb3quantile.")
        return cls(**{name: from_plain(plain[k], upgrade) for k, name in SCHEMA[cls][1].items()})
    if isinstance(plain, dict):
        return {key: from_plain(item, upgrade) for key, item in plain.items()}
    if type(plain) in (list, tuple):
        return type(plain)(from_plain(item, upgrade) for item in plain)
    return plain
