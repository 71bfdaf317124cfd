"""The changes to one column of X by which its effect is measured."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._arguments import is_number
from .._tables.column import Column
from .._tables.text import as_numbers
from .._terms.assignment import unknown_name
from .model import Model


class Move(NamedTuple):
    """A column before and after a change."""

    name: str
    words: str
    before: Column
    after: Column


def read_steps(model: Model, step: Any) -> dict[int, float]:
    """Return the step of each used column."""
    names = model.schema.names
    given = step if isinstance(step, Mapping) else dict.fromkeys(names, step)
    positions = {name: position for position, name in names.items()}
    steps = dict.fromkeys(names, 1.0)
    for key, value in given.items():
        if not is_number(value):
            raise ValueError(
                f"step must be a finite number, or map columns to such; got {value!r}."
            )
        if key not in positions and key not in names:
            raise unknown_name(str(key), list(positions), "step")
        steps[positions[key] if key in positions else int(key)] = float(value)
    return steps


def moves(model: Model, part: str, position: int, column: Column, step: float) -> Iterator[Move]:
    """Yield a factor's moves from its reference, a 0/1 column's switch, or a number's step."""
    name, zeros = model.schema.names[position], np.zeros(len(column.values), dtype=int)
    held_by = [model.parts[key].factors for key in model.feeding(part)]
    if factors := [found[position] for found in held_by if position in found]:
        levels = factors[0].levels
        held = [replace(column, kind="category", values=zeros, levels=[x]) for x in levels]
        for level, after in list(zip(levels, held, strict=True))[min(1, len(levels) - 1) :]:
            yield Move(f"{name}[{level}]", f"vs {levels[0]}", held[0], after)
    elif position in model.schema.binary:
        before, after = (replace(column, kind="number", values=zeros + x) for x in (0.0, 1.0))
        yield Move(name, "0 to 1", before, after)
    else:
        after = replace(column, kind="number", values=as_numbers(column) + step)
        yield Move(name, f"{step:+.4g}", column, after)
