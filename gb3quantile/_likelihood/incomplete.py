"""The score and information of a row whose rate is not seen, from moments given what is seen.

The notation is that of `gb3`. The score is the conditional mean of the complete-data score. The
observed information is the conditional mean of the complete-data information, less the conditional
variance of that score (Louis 1982). The complete-data scores are ``-u``, ``k_x + c_x u`` and
``k_z + c_z u``, plus constants. u is the kernel's slope r if the rate is the complete data.
"""

from typing import Any

import numpy as np

from .._typing import Array
from .family import Information

PAIRS = [(i, j) for i in range(3) for j in range(i, 3)]


def mean_score(means: Any, c: Array, peak: Array) -> list[Array]:
    """Return the score in (m, x, z), from the means of u, k_x and k_z."""
    u, k_x, k_z = means
    return [-u, k_x + peak[1] + u * c[1], k_z + peak[2] + u * c[2]]


def less_missing(complete: Information, covariances: Array, c: Array) -> Information:
    """Take the missing information from it, given the covariances of those three by `PAIRS`."""
    uu, ux, uz, xx, xz, zz = covariances
    u_with_x, u_with_z = ux + c[1] * uu, uz + c[2] * uu
    of_x = xx + c[1] * (ux + u_with_x), xz + c[1] * u_with_z + c[2] * ux
    missing = uu, -u_with_x, -u_with_z, *of_x, zz + c[2] * (uz + u_with_z)
    return {pair: complete[pair] - lost for pair, lost in zip(PAIRS, missing, strict=True)}


def working_information(complete: Information, on_m: Array, reliability: Array) -> Information:
    """Return a cheap, positive approximation to the expected information, to steer the fit.

    `complete` is the information with the true rates known. Normal noise that leaves a share R of
    the information on the location, its `reliability`, leaves R**2 of that on the spread and R**3
    of that on the skewness. The location's own is `on_m`.
    """
    location = [complete[0, k] / complete[0, 0] for k in range(3)]
    rest = {(i, j): complete[i, j] - location[i] * complete[0, j] for i, j in PAIRS}
    spread = [0 * reliability, rest[1, 1] + rest[1, 2], rest[1, 2] + rest[2, 2]]
    on_spread, on_m = np.maximum(spread[1] + spread[2], 1e-300), np.maximum(on_m, 0)
    return {
        (i, j): on_m * location[i] * location[j]
        + reliability**2
        * (reliability * rest[i, j] + (1 - reliability) * spread[i] * spread[j] / on_spread)
        for i, j in PAIRS
    }
