"""From a formula to its terms.

Each column, call and group is read first, and replaced by a placeholder. formulaic parses the
operators between those, and its tree is expanded by `algebra`.
"""

import importlib
import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from .._tables.rowset import RowSet
from .._warnings import GB3Warning, warn
from .algebra import INTERCEPT, NO_INTERCEPT, Algebra, Terms
from .assignment import require_within_limit
from .bare_column import ColumnVariable
from .bracket import bar_of, read_bracket
from .calls import Call
from .expressions import COMPARISONS
from .factor import FactorVariable
from .syntax import Source
from .variable import EVERY_COLUMN, FormulaTerm, Variable
from .varying import require_smooth_and_number

_OPERATORS = {"+", "-", ":", "*", "/", "**", "^", "%in%"}
_SYMBOLS = {"in": "%in%"}  # where formulaic's tree spells an operator in another way


class Formula:
    """One part's formula, read as far as it can be without knowing the other parts."""

    def __init__(self, source: Source, rows: RowSet) -> None:
        self.source, self.rows = source, rows
        self._operands: list[list[Variable] | None] = []  # None stands for the dot
        self._skeleton = " ".join(self._read())
        self._variables = [variable for operand in self._operands for variable in operand or ()]

    @property
    def grouped(self) -> set[int]:
        """The columns that name its groups."""
        return {j for variable in self._variables for j in variable.grouping}

    def _operand(self, k: int) -> tuple[list[Variable] | None, int]:
        """Return what the operand at word k stands for, and the place of its last word."""
        source, words = self.source, self.source.words
        word = words[k]
        if word.kind == "name" and k + 1 in source.closers:
            last = source.closers[k + 1]
            return [Call(source, words[k : last + 1]).variable()], last
        if word.text == "all" and "all" not in (source.table.names or ()):
            raise source.error("in a formula, write . for all columns, as in '. - x'.", word)
        if word.kind in ("name", "quoted"):
            return [ColumnVariable.at(source.table, source.position(word))], k
        if word.text == "(":
            effects = read_bracket(source, k, lambda left: Formula(left, self.rows).terms(()))
            return list(effects), source.closers[k]
        if word.text == ".":
            return None, k
        if word.text == "0" or (word.text == "1" and k and words[k - 1].text == "-"):
            raise source.error(NO_INTERCEPT, word)
        if word.text == "1":
            return [], k
        problem = {
            "number": "a number is not a term. Put arithmetic inside I(), as in I(2 * x).",
            "text": "a string is not a term. Put an odd column name between backticks.",
        }.get(word.kind, f"a column or a call must come here, and not {word.text!r}.")
        raise source.error(problem, word)

    def _follows_product(self, k: int) -> bool:
        """Tell whether a * or / stands before word k, in the same bracket and summand."""
        depth = 0
        for word in reversed(self.source.words[:k]):
            depth += (word.text == ")") - (word.text == "(")
            if depth < 0 or (not depth and word.text in ("+", "-", "*", "/", "%in%")):
                return word.text in ("*", "/")
        return False

    def _after_operand(self, k: int) -> None:
        words, word = self.source.words, self.source.words[k]
        if word.text in ("**", "^") and k > 1 and words[k - 2].text in ("**", "^"):
            raise self.source.error("a power cannot follow a power. Write one number.", word)
        if word.text == "%in%" and self._follows_product(k):  # R and formulaic read it differently
            raise self.source.error("after * or /, this needs brackets: a * (b %in% c).", word)
        if word.text == "|":
            advice = "Terms for the spread go in precision_features."
            raise self.source.error(f"a random effect needs its brackets: (1 | g). {advice}", word)
        if word.text not in (*_OPERATORS, ")"):
            raise self.source.error(
                "one of + - : * / ** must come here. Arithmetic and comparisons go inside I(), "
                "and an odd column name between backticks. A formula is never run as Python.",
                word,
            )

    def _read(self) -> Iterable[str]:
        """Yield the operators, and a placeholder for each operand."""
        source, words, closers = self.source, self.source.words, self.source.closers
        if tilde := next((word for word in words[1:] if word.text == "~"), None):
            advice = "give only the right-hand side, without 'y ~'. The response goes to fit(X, y)."
            raise source.error(advice, words[0], tilde)
        k, expecting, lone = 1 if words and words[0].text == "~" else 0, True, False
        if k == len(words):
            raise ValueError(f"{source.argument} is an empty formula. For no columns, pass None.")
        while k < len(words):
            word, previous = words[k], words[k - 1].text if k else "("
            if not expecting:
                self._after_operand(k)
                expecting, lone = word.text != ")", lone and word.text != ")"
                yield word.text
            elif previous in ("**", "^"):
                if not re.fullmatch("[1-9][0-9]{0,5}", word.text):
                    problem = "a power of terms needs a whole number. For x squared, write I(x**2)."
                    raise source.error(problem, word)
                if lone:
                    problem = "a power of one term is that term. Write I(x**2), or poly(x, 2)."
                    raise source.error(problem, word)
                expecting = False
                yield word.text
            elif (word.text in ("+", "-") and previous in ("(", "~")) or (
                k in closers and bar_of(source, k) is None
            ):
                yield word.text
            else:
                operand, k = self._operand(k)
                if name := source.name_at(word, words[k]):
                    warn(
                        f"{source.argument}: {name} is read as a formula, and not as the column of "
                        f"that name. For the column, write `{name}`; if not, change the spacing.",
                        GB3Warning,
                    )
                lone = operand is not None and word.text != "("
                self._operands.append(operand)
                expecting = False
                yield f"v{len(self._operands) - 1}"
            k += 1
        if expecting:
            raise source.error("a term must follow this.", words[-1])

    def _every_column(
        self, call: Variable | None, left_out: Collection[int], named: list[Variable]
    ) -> list[Variable]:
        """Return what the dot stands for, or a call such as ``s(all)`` beside the `named` ones."""
        table, argument = self.source.table, self.source.argument
        require_within_limit(table.n_columns - len(left_out), f"{argument} has that many columns")
        positions = (j for j in range(table.n_columns) if j not in left_out)
        columns: list[Variable] = [ColumnVariable.at(table, j) for j in positions]
        return columns if call is None else call.expand(columns, named, self.source, self.rows)

    def _n_values(self, variable: Variable) -> int:
        """Count the distinct numbers of a column as it stands. Anything else has none."""
        if not isinstance(variable, ColumnVariable):
            return 0
        column = self.source.table.column(variable.sources[0], self.rows)
        return len(np.unique(column.values)) if column.kind == "number" else 0

    def _is_measurement(self, variable: Variable) -> bool:
        is_arithmetic = variable.call == "I" and variable.expression[0] not in COMPARISONS
        return is_arithmetic or self._n_values(variable) > 2

    def _tree(self) -> Any:
        try:
            parser = importlib.import_module("formulaic.parser")
        except ImportError as error:
            raise ImportError(
                f"{self.source.argument} is a formula, and reading one needs formulaic: pip "
                "install formulaic, or install the extra 'gb3quantile[formula]'."
            ) from error
        return parser.DefaultFormulaParser(include_intercept=False).get_ast(self._skeleton)

    def _expand(self, left_out: Collection[int], named: list[Variable]) -> Terms:
        """Walk the tree without recursion, since a long sum is as deep as it is long."""
        has_dot = any(x is None or (x and x[0].expression == EVERY_COLUMN) for x in self._operands)
        algebra = Algebra(self.source.argument, self._is_measurement, has_dot)
        algebra.charge(0, len(self._operands) // 2)
        pending: list[Any] = [self._tree()]
        values: list[Any] = []
        expanded: dict[Any, list[Variable]] = {}
        while pending:
            node = pending.pop()
            if isinstance(node, tuple):
                right = values.pop()
                values.append(algebra.apply(node[0], values.pop() if node[1] == 2 else {}, right))
            elif hasattr(node, "operator"):
                symbol = _SYMBOLS.get(node.operator.symbol, node.operator.symbol)
                pending += [(symbol, len(node.args)), *reversed(node.args)]
            elif node.token.isdigit():
                values.append(int(node.token))
            else:
                variables = self._operands[int(node.token[1:])]
                if variables is None or (variables and variables[0].expression == EVERY_COLUMN):
                    call = variables[0] if variables else None
                    if call not in expanded:
                        expanded[call] = self._every_column(call, left_out, named)
                    variables = expanded[call]
                algebra.charge(len(variables))
                is_one = self._operands[int(node.token[1:])] == []
                values.append(
                    {INTERCEPT: ()} if is_one else {frozenset([v]): (v,) for v in variables}
                )
        return {key: term for key, term in values[0].items() if key != INTERCEPT}

    def terms(self, left_out: Collection[int]) -> list[FormulaTerm]:
        """Return main effects, interactions by degree, smooths, surfaces, and then groups."""
        terms = list(map(FormulaTerm, self._expand(left_out, self._variables).values()))
        # s(x):z is no smooth of x by itself, so s(all) must not leave x to it.
        products = {v for term in terms if len(term.variables) > 1 for v in term.variables}
        if within := {v for v in products if v.is_penalised and FormulaTerm((v,)) not in terms}:
            alone = [variable for variable in self._variables if variable not in within]
            terms = list(map(FormulaTerm, self._expand(left_out, alone).values()))
        for term in terms:
            if len(term.variables) > 1 and term.is_penalised:
                require_smooth_and_number(term, self.source.argument)
        self._require_distinct_effects(terms)
        terms = self._with_level_means(terms)
        return sorted(terms, key=lambda term: term.order)

    def _require_distinct_effects(self, terms: list[FormulaTerm]) -> None:
        labels = [term.label for term in terms if term.is_random]
        if twice := next((label for label in labels if labels.count(label) > 1), None):
            raise ValueError(
                f"{self.source.argument} has the effect {twice} twice. A bracket has an intercept "
                "unless it begins with 0 +. Write (x + z | g), or (1 | g) + (0 + x | g)."
            )

    def _with_level_means(self, terms: list[FormulaTerm]) -> list[FormulaTerm]:
        """Give the levels of each ``by=`` their own means, since their curves are centred."""
        bys = [term.variables[0].by for term in terms]
        for by in dict.fromkeys(by for by in bys if by is not None):
            column = ColumnVariable.at(self.source.table, by)
            factor = FactorVariable(column.expression, column.label, f"C({column.text})")
            if FormulaTerm((column,)) in terms and self._n_values(column) > 2:
                # Its numbers are codes, which as they stand would give only a slope.
                recoded = (tuple(factor if v == column else v for v in t.variables) for t in terms)
                terms = list(
                    {frozenset(x): FormulaTerm(tuple(dict.fromkeys(x))) for x in recoded}.values()
                )
            if not any(term.gives_means_of(by) for term in terms):
                terms.append(FormulaTerm((factor,)))
        return terms
