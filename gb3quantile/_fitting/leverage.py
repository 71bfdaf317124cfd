"""Finding maxima that owe their height to a few rows with almost no spread.

With columns in both shapes and few rows, the fit can shrink the spread of some rows until mu is
forced through them. That can be a true maximum, yet its standard errors are far too small.
"""

import numpy as np

from .._typing import Array
from .landscape import GB3Landscape

# A row is pinned when it is this many times as precise as the median row, and its precision takes
# away all but this share of the freedom that its residual would have under constant shapes.
_PRECISION_RATIO = 100.0
_FREEDOM_LEFT = 0.1


def _freedom(design: Array, weights: Array) -> Array:
    """Return one minus each row's leverage in weighted least squares."""
    return 1 - np.square(np.linalg.qr((design * np.sqrt(weights)).T)[0]).sum(axis=1)


def count_pinned(landscape: GB3Landscape, theta: Array) -> int:
    """Count the rows that mu must pass through because the shapes give them so little spread."""
    objective = landscape.objective
    a, b = (np.exp(log_shape) for log_shape in landscape.log_shapes(theta).values())
    precision = a * b / (a + b + 1)
    precise = precision > _PRECISION_RATIO * np.median(precision)
    if not precise.any():
        return 0
    slope = landscape.likelihood.links[0].forward(objective.predictors(theta)[0])[1]
    weights = np.square(slope) * (1.0 if objective.weights is None else objective.weights)
    before = _freedom(objective.designs[0], weights * np.ones(objective.n_rows))
    after = _freedom(objective.designs[0], weights * precision)
    return int(np.sum(precise & (before > 1e-6) & (after < _FREEDOM_LEFT * before)))
