"""Arithmetic on columns, held as nested tuples and evaluated from a closed list of operations.

An expression is ``("column", position)``, ``("number", value)``, or an operation's name followed
by its operands. It is plain data, so it is saved as it is, and no text is ever run. The operation
"days" reads dates on the clock of the fit's zone, and "elapsed" reads them in UTC. No formula can
ask for "clip", which holds its first operand between two numbers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import logit

from ..._tables.dates import require_times
from ..._tables.disguised_text import as_numbers
from ..._tables.rowset import count_rows
from ..._tables.schema import Data
from ..._tables.times import DAY
from ..._typing import Array

Expression = tuple[Any, ...]

FUNCTIONS: dict[str, Callable[..., Array]] = {
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "logit": logit,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
}
# By the names of Python's syntax nodes.
OPERATORS: dict[str, Callable[..., Array]] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "Pow": np.power,
    "USub": np.negative,
    "UAdd": np.positive,
    "Lt": np.less,
    "LtE": np.less_equal,
    "Gt": np.greater,
    "GtE": np.greater_equal,
    "Eq": np.equal,
    "NotEq": np.not_equal,
}
_OPERATIONS = FUNCTIONS | OPERATORS
COMPARISONS = ("Lt", "LtE", "Gt", "GtE", "Eq", "NotEq")
_LOGS = ("log", "log2", "log10")
_NEEDS = {
    **dict.fromkeys(_LOGS, "a log needs a positive value; for zeros try log1p"),
    "log1p": "log1p needs a value above -1",
    "sqrt": "sqrt needs a value of 0 or more",
    "logit": "logit needs a value strictly between 0 and 1",
    "Div": "it divides by 0",
    "Pow": "that power is too large, or not a real number",
}


def columns_of(expression: Expression) -> tuple[int, ...]:
    """Return the positions that an expression reads."""
    operation, *operands = expression
    if operation in ("column", "number"):
        return tuple(operands) if operation == "column" else ()
    return tuple(dict.fromkeys(j for operand in operands for j in columns_of(operand)))


def curved_in(expression: Expression) -> tuple[int, ...]:
    """Return the positions along which an expression is neither a straight line nor a step."""
    operation, *operands = expression
    if operation in ("column", "number", *COMPARISONS):
        return ()
    if operation in ("sin", "cos"):  # they repeat what the data have shown
        return curved_in(operands[0])
    if operation in FUNCTIONS or operation == "Pow":
        return columns_of(expression)
    curved = [j for operand in operands for j in curved_in(operand)]
    if operation in ("Mult", "Div"):
        left, right = map(columns_of, operands)
        curved += [j for j in right if operation == "Div" or j in left]
    return tuple(dict.fromkeys(curved))


def logged_in(expression: Expression) -> tuple[int, ...]:
    """Return the positions whose log an expression takes."""
    operation, *operands = expression
    if operation in ("column", "number"):
        return ()
    if operation in _LOGS and operands[0][0] == "column":
        return columns_of(expression)
    return tuple(j for operand in operands for j in logged_in(operand))


def value_of(expression: Expression) -> float:
    """Return the value of an expression that reads no column. It may not be finite."""
    operation, *operands = expression
    if operation == "number":
        return float(operands[0])
    with np.errstate(all="ignore"):
        return float(_OPERATIONS[operation](*map(value_of, operands)))


def evaluate(expression: Expression, data: Data, label: str) -> Array:
    """Return each row's finite value. `label` is the term as the user wrote it."""
    if expression[0] == "column":
        return as_numbers(data.columns[expression[1]])
    operation, *operands = expression
    if operation == "clip":
        inner, (_, low), (_, high) = operands
        return np.minimum(np.maximum(evaluate(inner, data, label), low), high)
    if operation in ("days", "elapsed"):
        times = require_times(data.columns[operands[0][1]])
        return times.days if operation == "days" else times.ticks / DAY
    if operation == "number":
        return np.full(data.n_rows, operands[0])
    values = [evaluate(operand, data, label) for operand in operands]
    with np.errstate(all="ignore"):
        result = _OPERATIONS[operation](*values).astype(float)
    if operation in ("sin", "cos"):
        # The rounding of sin(pi * month) would otherwise be fitted as a column.
        result[np.abs(result) < 8 * np.finfo(float).eps * np.abs(values[0])] = 0.0
    if (failed := ~np.isfinite(result)).any():
        first = int(np.argmax(failed))
        columns = (data.columns[j] for j in columns_of(expression))
        there = " ".join(f"{c.label} is {as_numbers(c)[first]:.10g} there." for c in columns)
        raise ValueError(
            f"{label} is undefined in {count_rows(int(failed.sum()))}: "
            f"{_NEEDS.get(operation, 'the result is too large')}. {data.rows.first(failed)} "
            f"{there} Change the formula, or drop those rows."
        )
    return result
