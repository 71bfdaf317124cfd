"""The note on errors that come through a Pipeline's imputer."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from .._checks.result_checks import SINGLE_IMPUTATION
from .._meta.encoders import imputed_columns
from .._meta.input_columns import InputColumns
from .._notes import Note, raised
from .._tables.table import Table


def filled_in(inputs: InputColumns) -> Iterator[Note]:
    """Yield a note if an imputer fills in some of these rows' values, and the model reads them."""
    names = [inputs.table.name(j) for j in range(inputs.table.n_columns)]
    imputed = imputed_columns(inputs._transforms, np.array(names, dtype=object))
    plain = [name.rpartition("__")[2] for name in names]
    is_derived = not imputed.issubset(plain)  # so it may come from any column of numbers
    gaps = {}
    for j, name in enumerate(plain):
        with suppress(TypeError, ValueError):  # an unused column may hold anything
            is_read = name in imputed or (is_derived and inputs.table.column(j).kind == "number")
            if is_read and inputs.missing(j).any() and inputs.role(j) != "unused":
                gaps[names[j]] = inputs.missing(j)
    if gaps:  # the note names no `columns`, since it bears on the effects of the others too
        yield SINGLE_IMPUTATION(names=list(gaps), n_rows=np.any([*gaps.values()], axis=0).sum())


def warn_of_imputation(estimator: Any, X: Any) -> None:
    """Raise that note as a warning, for a fitted estimator."""
    notes = list[Note]()
    with suppress(TypeError, ValueError):  # the input of a Pipeline need not be a table
        notes += filled_in(InputColumns(Table(X), estimator))
    for note in notes:
        raised(note)
