"""Newton's method with step halving, for a start that is already near a single maximum."""

import numpy as np

from ... import _progress as progress
from ..._typing import Array
from ..matrix_roots import inverse_root
from ..objective import Objective
from .projection import Constraints

_MOST_STEPS, _MOST_HALVINGS = 100, 30


def newton(
    objective: Objective, theta: Array, free: slice, rise: float, within: Constraints | None = None
) -> tuple[Array, Array]:
    """Maximise over some of theta. Return the end, and the information that the last step used.

    A step that promises less than this `rise` in the user's log-likelihood is the last. The start
    must lie `within` any constraints, which are on the whole of theta.
    """
    here = objective.evaluate(theta, 2)
    for _ in range(_MOST_STEPS):
        progress.still_working()
        root, step = inverse_root(here.information[free, free]), np.zeros(len(theta))
        step[free] = root @ (here.score[free] @ root)
        if within is not None:
            step = within.projection(theta + step, root)[0] - theta
        if step @ here.score / 2 < rise / objective.frequency:
            return theta + step, here.information
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            if (there := objective.evaluate(theta + length * step, 2)).value > here.value:
                break
        else:
            break
        theta, here = theta + length * step, there
    return theta, here.information
