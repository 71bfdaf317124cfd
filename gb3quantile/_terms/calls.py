"""The calls that a formula may make, and its random intercepts.

Python's parser gives the shape of a call. It sees only stand-ins for the user's words, and its
tree is translated, node by node, into an expression. Nothing is compiled or run.
"""

import ast
import re
from collections.abc import Iterator
from typing import Any

from .expressions import FUNCTIONS, OPERATORS, Expression, columns_of
from .plans import Variable, column_variable
from .syntax import Source, Word

_MOST_WORDS = 200  # in one call, which keeps its tree shallow
_SIGNS = {"(", ")", ",", "=", "+", "-", "*", "/", "**", "^", "<", "<=", ">", ">=", "==", "!="}
# The arguments that follow the first, for the calls that give a term of their own kind.
_TERMS = {"C": ("ref",), "poly": ("degree",), "s": ("k", "by")}
_KNOTS, _FEWEST_KNOTS, _MOST_KNOTS, _HIGHEST_DEGREE = 10, 3, 200, 20
_INSTEAD = {
    **dict.fromkeys(
        ("te", "ti", "t2"),
        "Smooths of several columns are not built: write s(a) + s(b) + a:b, or s(a, by=g).",
    ),
    **dict.fromkeys(("bs", "ns", "cr", "cs", "pb"), "For a smooth curve, write s(x)."),
    **dict.fromkeys(
        ("factor", "as.factor", "relevel", "Treatment"), 'For a factor, write C(g, ref="level").'
    ),
    **dict.fromkeys(
        ("scale", "center", "standardize"),
        "Columns need no scaling; to centre one, write I(x - 40).",
    ),
    "offset": "Put the offset in a column of X, and name that in mu_offset.",
    "Q": "Put an odd name between backticks.",
}
EVERY_COLUMN: Expression = ("all",)


class _Call:
    """One call and all that is nested in it."""

    def __init__(self, source: Source, words: list[Word]) -> None:
        self.source, self.words = source, words
        if len(words) > _MOST_WORDS:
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
            self.tree = ast.parse(" ".join(signs), mode="eval").body
        except SyntaxError:
            raise self.error(
                "this call cannot be read. Look for a missing sign or value."
            ) from None

    def error(self, problem: str) -> ValueError:
        return self.source.error(problem, self.words[0], self.words[-1])

    def word(self, node: Any) -> Word | None:
        return self.words[int(node.id[1:])] if isinstance(node, ast.Name) else None

    def function(self, node: ast.Call) -> str:
        word = self.word(node.func)
        name = "" if word is None else re.sub(r"^(np|numpy)\.", "", word.text)
        if name not in (*FUNCTIONS, *_TERMS, "I"):
            known = f"The functions are {', '.join([*FUNCTIONS, 'I', *_TERMS])}."
            problem = f"{name!r} is not a function of formulas. {_INSTEAD.get(name, known)}"
            raise self.source.error(problem, word or self.words[0])
        return name

    def expression(self, node: Any) -> Expression:
        if (word := self.word(node)) is not None:
            if word.kind == "text":
                raise self.source.error(
                    "only numbers can be used here. For a factor, write C(g).", word
                )
            if word.kind == "number":
                if float(word.text) == float("inf"):
                    raise self.source.error("this number is too large.", word)
                return ("number", float(word.text))
            return ("column", self.source.position(word))
        if isinstance(node, ast.Call):
            name = self.function(node)
            if name in _TERMS or len(node.args) != 1 or node.keywords:
                problem = (
                    "cannot stand inside another call" if name in _TERMS else "takes one argument"
                )
                raise self.error(f"{name}() {problem}.")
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
        negative = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)
        word = self.word(node.operand if negative else node)
        if word is not None and word.kind == "number":
            value = float(word.text) * (-1 if negative else 1)
            return int(value) if value.is_integer() else value
        if word is not None and not negative and word.kind == "text":
            return word.text[1:-1]
        if word is not None and word.text.title() in ("True", "False"):
            return word.text.title() == "True"
        raise self.error('an option must be a number, or a level in quotes, such as ref="west".')

    def whole(self, node: Any, name: str, least: int, most: int) -> int:
        value = None if node is None else self.constant(node)
        if type(value) is not int or not least <= value <= most:
            raise self.error(f"{name} must be a whole number from {least} to {most}.")
        return value

    def column(self, node: Any, what: str) -> int:
        if isinstance(node, ast.Call) and self.function(node) == "C" and len(node.args) == 1:
            node = node.args[0]
        expression = self.expression(node)
        if expression[0] != "column":
            raise self.error(f"{what} takes one column as it stands. Compute this one in X.")
        return int(expression[1])

    def options(self, name: str, call: ast.Call) -> dict[str, Any]:
        allowed = _TERMS[name]
        given = {self.words[int((k.arg or "w0")[1:])].text: k.value for k in call.keywords}
        if name == "s" and len(call.args) > 1:
            raise self.error(f"{_INSTEAD['te']} Name the options, as in s(x, k=20).")
        given = dict(zip(allowed, call.args[1:], strict=False)) | given
        if (
            not call.args
            or len(call.args) + len(call.keywords) != 1 + len(given)
            or set(given) - set(allowed)
        ):
            raise self.error(f"{name}() takes a column, and then {' and '.join(allowed)}.")
        return given

    def variable(self) -> Variable:
        call = self.tree
        assert isinstance(call, ast.Call)  # the words are a name and one bracket
        name, text = self.function(call), self.source.text[self.words[0].start : self.words[-1].end]
        names = re.sub(r"\s*\n\s*", " ", text), text
        if name not in _TERMS:
            found = Variable("number", self.expression(call), *names)
        elif name == "C":
            options = self.options(name, call)
            reference = self.constant(options["ref"]) if options else None
            found = Variable(
                "factor", ("column", self.column(call.args[0], "C()")), *names, reference
            )
        elif name == "poly":
            degree = self.whole(
                self.options(name, call).get("degree"), "the degree", 1, _HIGHEST_DEGREE
            )
            found = Variable("poly", self.expression(call.args[0]), *names, degree)
        else:
            options, first = (
                self.options(name, call),
                self.word(call.args[0] if call.args else None),
            )
            k = (
                self.whole(options["k"], "k", _FEWEST_KNOTS, _MOST_KNOTS)
                if "k" in options
                else _KNOTS
            )
            by = self.column(options["by"], "by") if "by" in options else None
            if first is not None and first.text == "all":
                if by is not None:
                    raise self.error("s(all) takes no by. Name each column: s(x, by=g).")
                return Variable("smooth", EVERY_COLUMN, *names, k)
            found = Variable("smooth", self.expression(call.args[0]), *names, k, by)
        if not columns_of(found.expression):
            raise self.error("this term holds no column, and every part has its intercept.")
        return found


def read_call(source: Source, words: list[Word]) -> Variable:
    """Return the variable that a name and its bracket stand for."""
    return _Call(source, words).variable()


def read_groups(source: Source, words: list[Word]) -> Iterator[Variable]:
    """Yield the random intercepts in a bracket such as ``(1 | a/b)``."""
    names, signs = words[3:-1:2], [word.text for word in words[4:-1:2]]
    if [word.text for word in words[1:3]] != ["1", "|"]:
        problem = "random slopes are not built. Write (1 | g), and x:g for a slope in each group."
        raise source.error(problem, words[0], words[-1])
    named = all(word.kind in ("name", "quoted") for word in names)
    if not named or len(names) != len(signs) + 1 or set(signs) - {"/", ":"} or len(names) > 8:
        problem = (
            "write a group as (1 | g), nested ones as (1 | a/b), crossed as (1 | a) + (1 | b)."
        )
        raise source.error(problem, words[0], words[-1])
    columns = [column_variable(source.table, source.position(word)) for word in names]
    for k, sign in enumerate([*signs, "/"], start=1):
        if sign == "/":
            label, text = (
                ":".join(getattr(c, part) for c in columns[:k]) for part in ("label", "text")
            )
            cells = dict.fromkeys(column.expression for column in columns[:k])
            yield Variable("group", ("cells", *cells), f"(1 | {label})", f"(1 | {text})")
