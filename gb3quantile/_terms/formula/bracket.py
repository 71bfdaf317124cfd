"""Reading a bracket of random effects, such as ``(1 + x | a/b)``, as lme4 reads it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from ..bare_column import ColumnVariable
from ..group import ONE, GroupVariable
from ..variable import FormulaTerm, Variable
from .syntax import Source, Word


def bar_of(source: Source, k: int) -> int | None:
    """Return the place of the | in the bracket that word k opens, if it has one of its own."""
    place = k + 1
    while place < source.closers[k] and source.words[place].text != "|":
        place = source.closers.get(place, place) + 1
    return place if source.words[place].text == "|" else None


def _without_intercept(words: list[Word]) -> list[Word] | None:
    """Return the rest of the words, if their first or last summand takes out the intercept."""
    texts = [word.text for word in words]
    for first in (["0", "+"], ["-", "1", "+"], ["0"], ["-", "1"]):
        if texts[: len(first)] == first and (first[-1] == "+" or texts == first):
            return words[len(first) :]
    return words[:-2] if texts[-2:] in (["+", "0"], ["-", "1"]) else None


def _effects(
    source: Source, words: list[Word], bar: Word, read: Callable[[Source], list[FormulaTerm]]
) -> list[FormulaTerm]:
    """Return the intercept and the slopes that the words before the bar ask for."""
    rest = _without_intercept(words)
    effects, slopes = ([ONE], words) if rest is None else ([], rest)
    if not slopes:
        raise source.error("an effect must come before this, as in (1 | g) or (0 + x | g).", bar)
    if [word.text for word in slopes] == ["1"]:
        return [ONE]
    if odd := next((word for word in slopes if word.text in (".", "|")), None):
        raise source.error("name the columns that get random slopes, as in (x + z | g).", odd)
    terms = read(replace(source, text=source.text[slopes[0].start : slopes[-1].end]))
    if any(term.is_penalised for term in terms) or not (effects or terms):
        problem = "a random slope is a column, a factor or an expression. For curves that vary by "
        raise source.error(problem + "group, write (poly(x, 2) | g).", slopes[0], slopes[-1])
    return effects + terms


def read_bracket(
    source: Source, k: int, read: Callable[[Source], list[FormulaTerm]]
) -> Iterator[Variable]:
    """Yield the effects of the bracket that word k opens. `read` gives a formula's terms."""
    words, bar, last = source.words, bar_of(source, k), source.closers[k]
    assert bar is not None
    sign = "||" if words[bar + 1].text == "|" else "|"
    right: Sequence[Word] = words[bar + len(sign) : last]
    names, signs = right[::2], [word.text for word in right[1::2]]
    named = all(word.kind in ("name", "quoted") for word in names)
    if not named or len(names) != len(signs) + 1 or set(signs) - {"/", ":"} or len(names) > 8:
        problem = (
            "write a group as (1 | g), nested ones as (1 | a/b), crossed as (1 | a) + (1 | b). "
            "Its column is taken as labels, so it needs no C() or factor()."
        )
        raise source.error(problem, words[k], words[last])
    effects = _effects(source, words[k + 1 : bar], words[bar], read)
    columns = [ColumnVariable.at(source.table, source.position(word)) for word in names]
    for depth, after in enumerate([*signs, "/"], start=1):
        if after == "/":
            yield from GroupVariable.of(columns[:depth], effects, sign)
