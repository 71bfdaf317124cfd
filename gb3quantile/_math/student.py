"""Student's t as the one reference for a standard error that is both noisy and biased."""

import numpy as np
from scipy import special

from .._typing import Array

_RECIPROCALS = np.linspace(1e-9, 1, 501)  # of the degrees of freedom
_CRITICAL = special.stdtrit(1 / _RECIPROCALS, 0.975)


def equivalent_df(df: Array | float, scale: Array | float) -> Array:
    """Return the df of the t whose 95% interval is `scale` times that of a t with `df`.

    They are at least 1, and infinite where the normal's interval is wide enough.
    """
    with np.errstate(divide="ignore"):
        return 1 / np.interp(scale * special.stdtrit(df, 0.975), _CRITICAL, _RECIPROCALS, 0.0)
