"""The operators of a formula, by the algebra of Wilkinson and Rogers (1973), as in R.

Where R's reading is unlikely to be what was meant, it is kept, with a warning. Where it would drop
a term or the intercept in silence, it is refused.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice

from ..._warnings import GB3Warning, warn
from ..assignment import MAX_COEFFICIENTS
from ..variable import FormulaTerm, Variable

NO_INTERCEPT = "every part keeps its intercept, so leave this out. Factors get a reference level."
_MOST_STEPS = 300_000  # variables that expansion may handle, which takes well under a second
_MOST_VARIABLES = 11  # in one term: an interaction of more factors passes the coefficient limit

Terms = dict[frozenset[Variable], tuple[Variable, ...]]  # each product, in its written order
INTERCEPT: frozenset[Variable] = frozenset()


def main_effects(variables: Iterable[Variable]) -> Terms:
    """Return a term for each variable."""
    return {frozenset([variable]): (variable,) for variable in variables}


def _words(terms: Terms) -> str:
    labels = [FormulaTerm(term).label for term in islice(terms.values(), 4)]
    more = " + ..." if len(terms) > len(labels) else ""
    return labels[0] if len(terms) == 1 else f"({' + '.join(labels)}{more})"


@dataclass
class Algebra:
    """Applies the operators of one formula, and bounds the work that they take."""

    argument: str
    is_measurement: Callable[[Variable], bool]
    has_dot: bool  # which may stand for other columns in each table
    steps: int = 0

    def charge(self, steps: int, n_terms: int = 0) -> None:
        """Count some work, and refuse a formula that takes too much or has grown too large."""
        self.steps += steps
        if self.steps > _MOST_STEPS or n_terms > MAX_COEFFICIENTS:
            raise ValueError(
                f"{self.argument} expands to too many terms; the limit is "
                f"{MAX_COEFFICIENTS:,} coefficients. Use fewer or lower interactions."
            )

    def _warn(self, problem: str) -> None:
        warn(f"{self.argument}: {problem}", GB3Warning)

    def _times(self, left: Terms, right: Terms) -> Terms:
        self.charge(len(left) * len(right))
        product: Terms = {}
        for first, term in left.items():
            for second, other in right.items():
                if (key := first | second) not in product:
                    product[key] = tuple(dict.fromkeys(term + other))
                    self.charge(len(key), len(product))
                if len(key) > _MOST_VARIABLES:
                    raise ValueError(
                        f"{self.argument} expands to too many variables in one term; the limit is "
                        f"{_MOST_VARIABLES}. Use lower interactions, or I(a * b) for numbers."
                    )
        return product

    def _sum(self, left: Terms, *others: Terms) -> Terms:
        """Add terms to `left`, in place."""
        for terms in others:
            for key, term in terms.items():
                left.setdefault(key, term)
            self.charge(len(terms), len(left))
        return left

    def _difference(self, left: Terms, right: Terms) -> Terms:
        """Taking out a column also takes it out of what s(all) or gp(all) gave."""
        if INTERCEPT in right:
            raise ValueError(f"{self.argument} takes out the 1, but {NO_INTERCEPT}")
        gone = [term[0] for term in right.values() if len(term) == 1]
        self.charge(len(left))
        kept: Terms = {}
        for key, term in ((key, term) for key, term in left.items() if key not in right):
            if len(term) != 1 or not term[0].from_all:
                kept[key] = term
            elif rest := term[0].without(gone):
                kept[frozenset([rest])] = (rest,)
        if right and len(kept) == len(left) and not self.has_dot:
            self._warn(
                f"- {_words(right)} does nothing, since the terms before it do not hold that. For "
                "a difference of columns, write I(a - b)."
            )
        return kept

    def power(self, base: Terms, exponent: int) -> Terms:
        """Return the products of up to so many of the terms. The `base` may be changed."""
        base.pop(INTERCEPT, None)
        if len(base) == 1 and exponent > 1:
            self._warn(
                f"a power of {_words(base)} is that term, as in R. For a square, write I(x**2)."
            )
        result = dict(base)
        for _ in range(min(exponent, _MOST_VARIABLES + 1) - 1):
            self._sum(result, self._times(result, base))
        return result

    @staticmethod
    def _joined(terms: Terms) -> Terms:
        """Return the one product of all their variables."""
        variables = tuple(dict.fromkeys(v for term in terms.values() for v in term))
        return {frozenset(variables): variables}

    def _product(self, operator: str, left: Terms, right: Terms) -> Terms:
        if operator == ":":
            return self._times(left, right)
        if operator == "%in%":
            return self._times(left, self._joined(right))
        if operator == "*":
            return self._sum(dict(left), right, self._times(left, right))
        return self._sum(dict(left), self._times(self._joined(left), right))

    def _warn_of_arithmetic(self, operator: str, left: Terms, right: Terms, result: Terms) -> None:
        """Warn of a product that looks meant as a square, or a nesting that looks like a ratio."""
        written = f"{_words(left)} {operator} {_words(right)}"
        sides = [[v for term in side.values() for v in term] for side in (left, right)]
        repeated = [x[0] for x, other in (sides, sides[::-1]) if len(x) == 1 and x[0] in other]
        if result.keys() in (left.keys(), right.keys()) and any(map(self.is_measurement, repeated)):
            self._warn(f"{written} is just {_words(result)}, as in R. For a square, write I(x**2).")
        elif operator == "/" and all(len(x) == 1 and self.is_measurement(x[0]) for x in sides):
            self._warn(f"{written} means {_words(result)}, as in R. For a ratio, write I(a / b).")

    def apply(self, operator: str, left: Terms, right: Terms) -> Terms:
        """Combine two sets of terms, which may be changed."""
        if operator == "+":
            return self._sum(left, right)
        if operator == "-":
            return self._difference(left, right)
        ones = [side.pop(INTERCEPT) for side in (left, right) if INTERCEPT in side]
        if left and right:
            result = self._product(operator, left, right)
            self._warn_of_arithmetic(operator, left, right, result)
            return result
        if operator == "*" or (operator == "/" and left) or (self.has_dot and not ones):
            return left | right
        raise ValueError(
            f"{self.argument} has no term on one side of {operator}. Arithmetic goes inside I(), "
            "as in I(1 / x)."
        )
