"""From a formula to its terms.

The operators are parsed by precedence climbing, into postfix order. `algebra` applies them later,
once the other parts have shown which columns the dot stands for. The recursion is only as deep as
the brackets, which `Source.closers` limits.
"""

import re
from collections.abc import Collection
from functools import cache

import numpy as np

from ..._tables.rowset import RowSet
from ..._warnings import GB3Warning, warn
from ..assignment import require_within_limit
from ..bare_column import ColumnVariable
from ..factor import FactorVariable
from ..number import NumberVariable
from ..variable import CALLS, EVERY_COLUMN, FORMS, FormulaTerm, Variable
from ..varying import require_smooth_and_number
from .algebra import INTERCEPT, NO_INTERCEPT, Algebra, Terms, main_effects
from .bracket import bar_of, read_bracket
from .calls import Call
from .expressions import COMPARISONS, columns_of
from .syntax import Source, Word

_SUM, _PRODUCT, _INTERACTION, _POWER = 1, 2, 3, 4
_PRECEDENCE = {")": 0, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "%in%": _PRODUCT}
_PRECEDENCE |= {":": _INTERACTION, "**": _POWER, "^": _POWER}
_DOT = ColumnVariable(EVERY_COLUMN, ".", ".")


def _variable_of(call: Call) -> Variable:
    """Return the variable that a call stands for."""
    if (name := call.function(call.tree)) in CALLS:
        forms = (form for form in FORMS if form.call == name and form.accepts(call))
        variable = next(forms, CALLS[name]).from_call(call)
    else:
        variable = NumberVariable(call.expression(call.tree), call.label, call.text)
    if variable.expression != EVERY_COLUMN and not columns_of(variable.expression):
        raise call.error("this term holds no column, and every part has its intercept.")
    return variable


class Formula:
    """One part's formula, read as far as it can be without knowing the other parts."""

    def __init__(self, source: Source, rows: RowSet) -> None:
        self.source, self.rows, words = source, rows, source.words
        self._variables: list[Variable] = []
        # Operators, exponents and operands. An operand may be a variable of `EVERY_COLUMN`.
        self._postfix: list[str | int | Terms | Variable] = []
        if tilde := next((word for word in words[1:] if word.text == "~"), None):
            advice = "give only the right-hand side, without 'y ~'. The response goes to fit(X, y)."
            raise source.error(advice, words[0], tilde)
        if not words or words[-1].text == "~":
            raise ValueError(f"{source.argument} is an empty formula. For no columns, pass None.")
        self._read(1 if words[0].text == "~" else 0, _SUM)

    @property
    def grouped(self) -> set[int]:
        """The columns that name its groups."""
        return {j for variable in self._variables for j in variable.grouping}

    def _word(self, k: int) -> Word:
        if k == len(self.source.words):
            raise self.source.error("a term must follow this.", self.source.words[-1])
        return self.source.words[k]

    def _precedence(self, word: Word) -> int:
        """Return that of the word after an operand."""
        if word.text == "|":
            advice = "Terms for the spread go in precision_features."
            raise self.source.error(f"a random effect needs its brackets: (1 | g). {advice}", word)
        if word.text not in _PRECEDENCE:
            raise self.source.error(
                "one of + - : * / ** must come here. Arithmetic and comparisons go inside I(), "
                "and an odd column name between backticks. A formula is never run as Python.",
                word,
            )
        return _PRECEDENCE[word.text]

    def _read(self, k: int, least: int) -> int:
        """Read from word k up to an operator below the `least` precedence, and return its place."""
        source, words, first, previous = self.source, self.source.words, self._word(k), ""
        if k in source.closers and bar_of(source, k) is None:
            k = self._read(k + 1, _SUM) + 1
        elif least == _SUM and first.text in ("+", "-"):
            self._postfix.append({})
        else:
            k = self._read_operand(k) + 1
        while k < len(words) and (precedence := self._precedence(word := words[k])) >= least:
            if word.text == "%in%" and previous in ("*", "/"):  # R and formulaic differ on it
                raise source.error("after * or /, this needs brackets: a * (b %in% c).", word)
            if precedence < _POWER:
                k = self._read(k + 1, precedence + 1)
                self._postfix.append(word.text)
            elif previous:
                raise source.error("a power cannot follow a power. Write one number.", word)
            else:
                self._postfix.append(self._exponent(first, self._word(k + 1)))
                k += 2
            previous = word.text
        return k

    def _exponent(self, base: Word, word: Word) -> int:
        """Return the number in a `word`, given the first word of what it raises."""
        if not re.fullmatch("[1-9][0-9]{0,5}", word.text):
            problem = "a power of terms needs a whole number. For x squared, write I(x**2)."
            raise self.source.error(problem, word)
        if base.text not in ("(", "."):
            problem = "a power of one term is that term. Write I(x**2), or poly(x, 2)."
            raise self.source.error(problem, word)
        return int(word.text)

    def _operand(self, k: int) -> tuple[list[Variable], int]:
        """Return the variables of the operand at word k, and its last place. A 1 has none."""
        source, words = self.source, self.source.words
        word = words[k]
        if word.kind == "name" and (last := source.closers.get(k + 1)):
            return [_variable_of(Call(source, words[k : last + 1], CALLS))], last
        if word.text == "all" and "all" not in (source.table.names or ()):
            raise source.error("in a formula, write . for all columns, as in '. - x'.", word)
        if word.kind in ("name", "quoted"):
            return [ColumnVariable.at(source.table, source.position(word))], k
        if word.text == "(":
            effects = read_bracket(source, k, lambda left: Formula(left, self.rows).terms(()))
            return list(effects), source.closers[k]
        if word.text == "0" or (word.text == "1" and k and words[k - 1].text == "-"):
            raise source.error(NO_INTERCEPT, word)
        if word.text in (".", "1"):
            return [_DOT] if word.text == "." else [], k
        problem = {
            "number": "a number is not a term. Put arithmetic inside I(), as in I(2 * x).",
            "text": "a string is not a term. Put an odd column name between backticks.",
        }.get(word.kind, f"a column or a call must come here, and not {word.text!r}.")
        raise source.error(problem, word)

    def _read_operand(self, k: int) -> int:
        """Read the operand at word k, and return the place of its last word."""
        source, (variables, last) = self.source, self._operand(k)
        if name := source.name_at(source.words[k], source.words[last]):
            warn(
                f"{source.argument}: {name} is read as a formula, and not as the column of "
                f"that name. For the column, write `{name}`; if not, change the spacing.",
                GB3Warning,
            )
        self._variables += variables
        if variables and variables[0].expression == EVERY_COLUMN:
            self._postfix.append(variables[0])
        else:
            self._postfix.append(main_effects(variables) or {INTERCEPT: ()})
        return last

    def _n_values(self, variable: Variable) -> int:
        """Count the distinct numbers of a column as it stands. Anything else has none."""
        if not isinstance(variable, ColumnVariable):
            return 0
        column = self.source.table.column(variable.sources[0], self.rows)
        return len(np.unique(column.values)) if column.kind == "number" else 0

    def _is_measurement(self, variable: Variable) -> bool:
        is_arithmetic = variable.call == "I" and variable.expression[0] not in COMPARISONS
        return is_arithmetic or self._n_values(variable) > 2

    def _expand(self, left_out: Collection[int], named: list[Variable]) -> list[FormulaTerm]:
        """Apply the operators. A call such as ``s(all)`` is expanded beside the `named` ones."""
        table, argument = self.source.table, self.source.argument

        @cache
        def every_column(call: Variable) -> Terms:
            require_within_limit(
                table.n_columns - len(left_out), f"{argument} has that many columns"
            )
            positions = (j for j in range(table.n_columns) if j not in left_out)
            columns: list[Variable] = [ColumnVariable.at(table, j) for j in positions]
            return main_effects(call.expand(columns, named, self.source, self.rows))

        has_dot = any(isinstance(step, Variable) for step in self._postfix)
        algebra, stack = Algebra(argument, self._is_measurement, has_dot), list[Terms]()
        algebra.charge(0, len(self._postfix) // 4)
        for step in self._postfix:
            if isinstance(step, str):
                stack[-2:] = [algebra.apply(step, *stack[-2:])]
            elif isinstance(step, int):
                stack[-1] = algebra.power(stack[-1], step)
            else:
                stack.append(dict(every_column(step) if isinstance(step, Variable) else step))
                algebra.charge(len(stack[-1]))
        return [FormulaTerm(term) for term in stack[0].values() if term]

    def terms(self, left_out: Collection[int]) -> list[FormulaTerm]:
        """Return main effects, interactions by degree, smooths, surfaces, and then groups."""
        terms = self._expand(left_out, self._variables)
        # s(x):z is no smooth of x by itself, so s(all) must not leave x to it.
        products = {v for term in terms if len(term.variables) > 1 for v in term.variables}
        if within := {v for v in products if v.is_penalised and FormulaTerm((v,)) not in terms}:
            alone = [variable for variable in self._variables if variable not in within]
            terms = self._expand(left_out, alone)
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
