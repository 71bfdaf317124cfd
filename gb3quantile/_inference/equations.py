"""Linear hypotheses, written as equations between coefficients."""

import re
from itertools import pairwise

import numpy as np

from .._model.model import Model
from .._terms.assignment import unknown_name
from .._typing import Array

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_END = r"\s*(?:$|(?=[-+=]))"


def read_equation(model: Model, text: str) -> Array:
    """Return one row for each equals sign: the contrast, then the value that it should have.

    A name may hold any sign, so each is read as the longest one of the model's that fits.
    """
    places = {term: k for k, (part, term) in enumerate(model.index) if part == "mu"}
    places |= {f"{part}:{term}": k for k, (part, term) in enumerate(model.index)}
    names = "|".join(map(re.escape, sorted(places, key=len, reverse=True)))
    summand = re.compile(
        rf"\s*([-+]?)\s*(?:(?:({_NUMBER})\s*\*\s*)?({names}){_END}|({_NUMBER}){_END})(==?)?"
    )
    sides, at = [np.zeros(len(model.coef) + 1)], 0
    while True:
        if (match := summand.match(text, at)) is None:
            word = re.split(r"\s*=|\s[-+]\s", text[at:].strip(" +-"))[0]
            raise ValueError(
                f"{unknown_name(word, list(places), 'terms')} An equation joins coefficients and "
                "numbers, as in 'mu:a = mu:b' or '2 * mu:a - mu:b = 0.5'."
            )
        sign, multiple, name, constant, equals = match.groups()
        size = float(f"{sign}{constant or multiple or 1}")
        sides[-1][-1 if name is None else places[name]] += -size if name is None else size
        if equals:
            sides.append(np.zeros(len(model.coef) + 1))
        elif match.end() == len(text):
            break
        at = match.end()
    rows = np.array([left - right for left, right in pairwise(sides)])
    if not (len(rows) and rows[:, :-1].any(axis=1).all()):
        raise ValueError(f"The equation {text!r} says nothing about a coefficient.")
    return rows
