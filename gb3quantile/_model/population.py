"""The distribution of y over all groups, from each row's predictors and their variances.

The effects of different parts are independent, so a row's mixture depends on them only through the
variance that each part's effects give it.
"""

from collections.abc import Mapping

import numpy as np

from .._distributions.averaged import hermite
from .._distributions.population import Population
from .._likelihood.family import Family
from .._likelihood.inflated import BOUNDARY_PARTS
from .._typing import Array

# For the log-odds of a bound. They give its probability to 1e-4 up to a standard deviation of 4.
_EDGES, _NODES = [0.0, 1.0], (1, 13, 41)


def log_masses(etas: Mapping[str, Array], variances: Mapping[str, Array], n_rows: int) -> Array:
    """Return the log of the mean probabilities of the interior and of each bound."""
    rules = []
    for name in BOUNDARY_PARTS:
        sd = np.sqrt(variances.get(name, 0.0)) + np.zeros(n_rows)
        nodes, weights = hermite(_NODES[np.searchsorted(_EDGES, sd.max())])
        rules.append(
            (np.exp(np.minimum(etas.get(name, -np.inf) + np.outer(nodes, sd), 300)), weights)
        )
    (of_zero, weights), total = rules[0], np.zeros((3, n_rows))
    for of_one, weight in zip(*rules[1], strict=True):
        inside = 1 / (1 + of_zero + of_one)
        total += weight * (weights @ np.array([inside, inside * of_zero, inside * of_one]))
    with np.errstate(divide="ignore"):
        return np.log(total)


def population(
    family: Family,
    etas: Mapping[str, Array],
    variances: Mapping[str, Array],
    n_rows: int,
    masses: Array | None,
) -> Population:
    """Return each row's mixture over normal effects with these variances, which are by part.

    `masses` are its `log_masses`, if the bounds have any.
    """
    typical, names = family.distribution(etas, n_rows), ("mu", "alpha", "beta")
    roots = np.zeros((len(names), len(variances), n_rows))
    for k, (part, variance) in enumerate(variances.items()):
        roots[np.isin(names, family.shared.get(part, part)), k] = np.sqrt(variance)
    eta, *shape_etas = (np.broadcast_to(etas[name], n_rows) for name in names)
    return Population(
        *(typical.tau, typical.bounds, typical.m, typical.log_a, typical.log_b, masses),
        link=family.link("mu"),
        eta=eta,
        roots=roots,
        shape_links=(family.link("alpha"), family.link("beta")),
        shape_etas=np.array(shape_etas),
    )
