"""Products of terms, with factors coded so that nothing repeats the earlier terms."""

from collections.abc import Hashable, Sequence, Set
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations, product
from math import prod
from typing import Any, Self

import numpy as np

from .._records import record
from .._spans import consecutive
from .._tables.schema import Data
from .._typing import Array
from .term import Term, design_matrix, straight_terms


@record("Interaction", "label sources identity products")
@dataclass(frozen=True)
class Interaction(Term):
    """One or more products. Within each, the first term's columns vary fastest, as in R."""

    products: list[list[Term]]

    @property
    def inner(self) -> list[Term]:
        return [term for terms in self.products for term in terms]

    @property
    def factors_of_names(self) -> list[tuple[str, ...]]:
        reverse = (product(*(t.names for t in reversed(terms))) for terms in self.products)
        return [names[::-1] for block in reverse for names in block]

    @property
    def names(self) -> list[str]:
        return [":".join(names) for names in self.factors_of_names]

    @property
    def curved_in(self) -> tuple[int, ...]:
        curved = []
        for terms in self.products:
            numbers = [j for term in terms if not term.has_reference for j in term.sources]
            curved += [j for j in numbers if numbers.count(j) > 1]
            curved += [j for term in terms for j in term.curved_in]
        return tuple(dict.fromkeys(curved))

    @property
    def width(self) -> int:
        return sum(prod(term.width for term in terms) for terms in self.products)

    @property
    def of_references(self) -> Array:
        marks = ([term.of_references for term in reversed(terms)] for terms in self.products)
        return np.hstack(
            [np.zeros(0, bool), *(np.ravel(reduce(np.logical_or.outer, x)) for x in marks)]
        )

    def interactions(self, coef: Array) -> Array:
        found, widths = [coef[:0]], (prod(x.width for x in terms) for terms in self.products)
        for terms, span in zip(self.products, consecutive(widths), strict=True):
            cells = coef[span].reshape(*(term.width for term in reversed(terms)), -1)
            for axis, term in enumerate(reversed(terms)):
                for factor in term.factors():
                    levels = np.eye(len(factor.levels))[:, -factor.width :]
                    cells = np.moveaxis(
                        np.tensordot(levels - levels.mean(0), cells, (1, axis)), 0, axis
                    )
            found += [cells.reshape(-1, coef.shape[1])] * (len(terms) > 1)
        return np.vstack(found)

    def straight_terms(self, data: Data, weights: Array) -> list[Term]:
        products = [straight_terms(terms, data, weights) for terms in self.products]
        is_whole = list(map(len, products)) == list(map(len, self.products))
        return [replace(self, products=products)] if is_whole else []

    def coded(self, every_level: bool) -> Self:
        return replace(
            self, products=[[x.coded(every_level) for x in own] for own in self.products]
        )

    def margins(self, columns: Set[int], rows: Any) -> list[Term]:
        """Over a factor with a column for every level, a product adds up to that of the rest."""
        margins = list[Term]()
        for terms in self.products:
            inside = [term for term in terms if columns >= set(term.sources)]
            outside = (term for term in terms if not columns >= set(term.sources))
            if inside and all(getattr(term, "every_level", False) for term in outside):
                sources = tuple(dict.fromkeys(j for term in inside for j in term.sources))
                margins.append(replace(self, sources=sources, products=[inside]))
        return margins

    def matrix(self, data: Data) -> Array:
        blocks = [design_matrix([], data)]
        for terms in self.products:
            columns = np.ones((1, data.n_rows))
            for term in terms:
                columns = (term.matrix(data)[:, None] * columns).reshape(-1, data.n_rows)
            blocks.append(columns)
        return np.vstack(blocks)


def code_factors(
    keys: Sequence[Hashable], terms: Sequence[Term], spanned: set[frozenset[Hashable]]
) -> list[list[Term]]:
    """Return the products that one interaction adds to those `spanned`, which it extends.

    With a dummy for every level, a factor spans the product with its contrasts and the product
    without it. So the interaction spans one product of contrasts for each subset of its factors.
    Those that are new are kept, and pairs that differ by one factor are joined again. This is the
    rule of patsy and formulaic, which always gives full rank. R's rule sometimes does not.
    """
    by_key = dict(zip(keys, terms, strict=True))
    factors = [key for key in keys if by_key[key].has_reference]
    numbers = frozenset(keys) - set(factors)
    needed: list[dict[Hashable, bool]] = []  # for each factor, whether every level has a dummy
    for size in range(len(factors) + 1):
        for subset in combinations(factors, size):
            if numbers.union(subset) not in spanned:
                spanned.add(numbers.union(subset))
                needed.append(dict.fromkeys(subset, False))
    for factor in reversed(factors):
        codings, contrast = {frozenset(coding.items()) for coding in needed}, {(factor, False)}
        needed = [
            coding | {factor: True}
            if factor in coding and frozenset(coding.items()) - contrast in codings
            else coding
            for coding in needed
            if factor in coding or frozenset(coding.items()) | contrast not in codings
        ]
    held = ([key for key in keys if key in coding or key in numbers] for coding in needed)
    pairs = zip(needed, held, strict=True)
    return [[by_key[k].coded(coding.get(k, False)) for k in some] for coding, some in pairs]
