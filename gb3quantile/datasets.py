"""Simulated data from the GB3 quantile regression model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from . import _arguments as check
from ._distributions.libby_novick import draw_log_odds
from ._math import interpolants
from ._math.links import MU_LINKS, SHAPE_LINKS, log_shape
from ._typing import Array

__all__ = ["make_gb3_regression"]

_REDRAWS = 1000


def make_gb3_regression(
    n_samples: int = 305,
    *,
    tau: float = 0.5,
    link: str = "logit",
    mu_coef: Sequence[float] = (-2.0, 1.5, 0.3, 0.0),
    alpha_coef: Sequence[float] = (1.0, -0.4, 0.7, 0.0),
    beta_coef: Sequence[float] = (1.0, 0.0, 0.0, -0.5),
    random_state: Any = None,
) -> tuple[Array, Array]:
    """Draw standard normal columns and a GB3 response.

    The defaults are the simulation design of Bourguignon, Gallardo and Saulo: columns 0 and 1
    drive mu and alpha, and column 2 drives beta.

    Parameters
    ----------
    n_samples : int, default=305
        The number of rows.
    tau : float, default=0.5
        The quantile that mu stands for.
    link : {"logit", "probit", "loglog", "cloglog", "cauchit"}, default="logit"
        The link of mu. The shapes have log links.
    mu_coef, alpha_coef, beta_coef : sequence of float
        An intercept, then a slope for each column. The longest sets the number of columns, and
        the others are padded with zeros.
    random_state : int, RandomState, Generator or None, default=None
        Makes the draw reproducible.

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
        The columns.
    y : ndarray of shape (n_samples,)
        The response, strictly between 0 and 1.

    Notes
    -----
    A row whose y would round to 0 or 1 is drawn again, columns included, since clipping it would
    make a false outlier. With the defaults this matters mainly for the loglog link.

    Examples
    --------
    >>> from gb3quantile.datasets import make_gb3_regression
    >>> X, y = make_gb3_regression(100, random_state=0)
    >>> X.shape, y.shape
    ((100, 3), (100,))
    """
    n_samples, tau = check.count(n_samples, "n_samples"), check.probability(tau, "tau")
    mu_link = MU_LINKS[check.choice(link, "link", MU_LINKS)]
    rng = check.as_generator(random_state)
    given = [np.atleast_1d(np.asarray(c, dtype=float)) for c in (mu_coef, alpha_coef, beta_coef)]
    if not all(c.ndim == 1 and c.size and np.isfinite(c).all() for c in given):
        raise ValueError("Each of mu_coef, alpha_coef and beta_coef must list finite numbers.")
    width = max(map(len, given))
    coef = np.array([np.pad(c, (0, width - len(c))) for c in given])

    X, y, todo = np.empty((n_samples, width - 1)), np.empty(n_samples), np.arange(n_samples)
    for _ in range(_REDRAWS):
        X[todo] = rng.standard_normal((len(todo), width - 1))
        etas = coef[:, :1] + coef[:, 1:] @ X[todo].T
        log_a, log_b = (log_shape(SHAPE_LINKS["log"], eta)[0] for eta in etas[1:])
        centre = mu_link.forward(etas[0])[0] - interpolants.values(tau, log_a, log_b)[0]
        y[todo] = expit(centre + draw_log_odds(np.exp(log_a), np.exp(log_b), len(todo), rng))
        todo = todo[(y[todo] < np.finfo(float).tiny) | (y[todo] == 1)]
        if not todo.size:
            return X, y
    raise ValueError("Nearly every y rounds to 0 or 1. Use smaller mu_coef, or larger shapes.")
