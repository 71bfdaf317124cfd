"""The calls that a formula may make.

Python's parser gives the shape of a call. It sees only placeholders for the user's words, and its
tree is translated, node by node, into an expression. Nothing is compiled or run.
"""

import ast
import math
import re
from collections.abc import Collection
from typing import Any

from .expressions import FUNCTIONS, OPERATORS, Expression, columns_of, value_of
from .syntax import Source, Word, one_line

_MOST_WORDS = 200  # in one call, but for a list of columns; this keeps its tree shallow
_SIGNS = {"(", ")", ",", "=", "+", "-", "*", "/", "**", "^", "<", "<=", ">", ">=", "==", "!="}
_PI = "pi", "np.pi", "numpy.pi", "math.pi"
_INSTEAD = {
    **dict.fromkeys(("te", "t2"), "Write gp(a, b), or s(a, b) if the columns have the same units."),
    "ti": "Write s(a) + s(b) + gp(a, b), in which gp holds only the interaction.",
    **dict.fromkeys(("bs", "ns", "cr", "cs", "pb"), "For a smooth curve, write s(x)."),
    **dict.fromkeys(
        ("factor", "as.factor", "relevel", "Treatment"), 'For a factor, write C(g, ref="level").'
    ),
    **dict.fromkeys(
        ("scale", "center", "standardize"),
        "Columns need no scaling; to centre one, write I(x - 40).",
    ),
    "offset": "Put the offset in a column of X, and name that in mu_offset. The trials of a count "
    "model need none.",
    "Q": "Put an odd name between backticks.",
}


class Call:
    """A name and its bracket, with all that is nested in it. A node is one of Python's tree.

    `terms` holds the names of the calls that make a term, such as "s", and so are not arithmetic.
    """

    def __init__(self, source: Source, words: list[Word], terms: Collection[str]) -> None:
        self.source, self.words, self.terms = source, words, terms
        self.text = source.text[words[0].start : words[-1].end]
        self.label = one_line(self.text)
        if len(words) - 2 * sum(word.text == "," for word in words) > _MOST_WORDS:
            raise self.error("this call is too long. Compute it as a column of X.")
        for word in words:
            if word.kind == "sign" and word.text not in _SIGNS:
                raise source.error(
                    f"{word.text!r} has no meaning here. A call may hold columns, numbers, "
                    "+ - * / ** and comparisons; a formula is never run as Python.",
                    word,
                )
        signs = (
            w.text.replace("^", "**") if w.kind == "sign" else f"w{k}" for k, w in enumerate(words)
        )
        try:
            self.tree: Any = ast.parse(" ".join(signs), mode="eval").body
        except (SyntaxError, MemoryError):  # the latter is how it refuses very deep nesting
            problem = "this call cannot be read. Look for a missing sign or value."
            raise self.error(problem) from None

    def error(self, problem: str) -> ValueError:
        """Return an error that underlines the call."""
        return self.source.error(problem, self.words[0], self.words[-1])

    def word(self, node: Any) -> Word | None:
        """Return the user's word, if the node is just that."""
        return self.words[int(node.id[1:])] if isinstance(node, ast.Name) else None

    def function(self, node: ast.Call) -> str:
        """Return the name that a node calls, which must be a known one."""
        word = self.word(node.func)
        name = "" if word is None else re.sub(r"^(np|numpy)\.", "", word.text)
        if name not in (*FUNCTIONS, *self.terms, "I"):
            known = f"The functions are {', '.join([*FUNCTIONS, 'I', *sorted(self.terms)])}."
            problem = f"{name!r} is not a function of formulas. {_INSTEAD.get(name, known)}"
            raise self.source.error(problem, word or self.words[0])
        return name

    def expression(self, node: Any) -> Expression:
        """Translate arithmetic on columns."""
        if (word := self.word(node)) is not None:
            if word.kind == "text":
                problem = "only numbers can be used here. For a factor, write C(g). To single out "
                problem += "one level, put a column of 0 and 1 in X."
                raise self.source.error(problem, word)
            if word.kind == "number":
                if float(word.text) == float("inf"):
                    raise self.source.error("this number is too large.", word)
                return ("number", float(word.text))
            if word.text in _PI and word.text not in (self.source.table.names or ()):
                return ("number", math.pi)
            return ("column", self.source.position(word))
        if isinstance(node, ast.Call):
            name = self.function(node)
            if name in self.terms:
                raise self.error(f"{name}() cannot stand inside another call.")
            if len(node.args) != 1 or node.keywords:
                raise self.error(f"{name}() takes one argument.")
            operand = self.expression(node.args[0])
            return operand if name == "I" else (name, operand)
        match node:
            case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]):
                operands = [left, right]
            case ast.UnaryOp(sign, only):
                operands = [only]
            case _:
                raise self.error("this is not arithmetic. Write a < x < b as (a < x) * (x < b).")
        assert type(sign).__name__ in OPERATORS  # only their signs were let through
        return (type(sign).__name__, *map(self.expression, operands))

    def constant(self, node: Any) -> Any:
        """Return an option's number, string or truth value."""
        negative = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)
        word = self.word(node.operand if negative else node)
        if word is not None and word.kind == "number":
            if word.text.isdigit() and len(word.text) < 100:  # a float would round a long label
                return int(word.text) * (-1 if negative else 1)
            value = float(word.text) * (-1 if negative else 1)
            return int(value) if value.is_integer() else value
        if word is not None and not negative and word.kind == "text":
            return word.text[1:-1]
        if word is not None and word.text.title() in ("True", "False"):
            return word.text.title() == "True"
        raise self.error('an option must be a number, or a level in quotes, such as ref="west".')

    def whole(self, node: Any, name: str, least: int, most: int) -> int:
        """Return an option that must be a whole number in a range."""
        value = None if node is None or isinstance(node, ast.Call) else self.constant(node)
        if type(value) is not int or not least <= value <= most:
            raise self.error(f"{name} must be a whole number from {least} to {most}.")
        return value

    def positive(self, node: Any, name: str) -> float:
        """Return an option that must be a positive number, or arithmetic that gives one."""
        is_text = (word := self.word(node)) is not None and word.kind == "text"
        expression = None if is_text else self.expression(node)
        value = math.nan if expression is None or columns_of(expression) else value_of(expression)
        if not 0 < value < math.inf:
            raise self.error(f"{name} must be a positive number. For dates, it counts days.")
        return value

    def column(self, node: Any, what: str) -> int:
        """Return the position of the one column that a node must name."""
        if isinstance(node, ast.Call) and self.function(node) == "C" and len(node.args) == 1:
            node = node.args[0]
        expression = self.expression(node)
        if expression[0] != "column":
            raise self.error(f"{what} takes one column as it stands. Compute this one in X.")
        return int(expression[1])

    @property
    def options(self) -> dict[str, Any]:
        """The node of each argument that is given by name."""
        return {self.words[int((k.arg or "w0")[1:])].text: k.value for k in self.tree.keywords}

    @property
    def is_of_all(self) -> bool:
        """Whether its first argument is the word for every column."""
        word = self.word(self.tree.args[0]) if self.tree.args else None
        return word is not None and word.text == "all"

    def arguments(self, *allowed: str) -> tuple[Any, dict[str, Any]]:
        """Return the node of the first argument, and those of the `allowed` options by name."""
        args, keywords = self.tree.args, self.tree.keywords
        given = dict(zip(allowed, args[1:], strict=False)) | self.options
        if not args or len(args) + len(keywords) != 1 + len(given) or set(given) - set(allowed):
            name = self.function(self.tree)
            raise self.error(f"{name}() takes a column, and then {' or '.join(allowed)}.")
        return args[0], given
