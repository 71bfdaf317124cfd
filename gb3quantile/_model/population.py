"""The distribution of y over all groups, from each row's predictors and their variances.

The effects of different parts are independent, so a row's mixture depends on them only through the
variance that each part's effects give it.
"""

from collections.abc import Mapping
from itertools import product

import numpy as np

from .._likelihood.family import Family
from .._likelihood.inflated import BOUNDARY_PARTS, log_probabilities
from .._math.averaged import hermite
from .._math.population import Population
from .._typing import Array

_NODES = 31  # for the log-odds of a bound; they give its probability to 1e-4 up to an sd of 4


def _log_masses(etas: Mapping[str, Array], variances: Mapping[str, Array], n_rows: int) -> Array:
    """Return the log of the mean probabilities of the interior and of each bound."""
    rules = [
        zip(*hermite(_NODES if name in variances else 1), strict=True) for name in BOUNDARY_PARTS
    ]
    means = [etas.get(name, np.array([-np.inf])) for name in BOUNDARY_PARTS]
    sds, total = [np.sqrt(variances.get(name, 0.0)) for name in BOUNDARY_PARTS], np.array(-np.inf)
    for point in product(*rules):
        nodes, weights = np.transpose(point)
        moved = [mean + node * sd for mean, node, sd in zip(means, nodes, sds, strict=True)]
        total = np.logaddexp(total, log_probabilities(moved, n_rows) + np.log(weights.prod()))
    return total


def population(
    family: Family, etas: Mapping[str, Array], variances: Mapping[str, Array], n_rows: int
) -> Population:
    """Return each row's mixture over normal effects with these variances, which are by part."""
    typical, names = family.distribution(etas, n_rows), ("mu", "alpha", "beta")
    roots = np.zeros((len(names), len(variances), n_rows))
    for k, (part, variance) in enumerate(variances.items()):
        roots[np.isin(names, family.shared.get(part, part)), k] = np.sqrt(variance)
    masses = None if typical.log_masses is None else _log_masses(etas, variances, n_rows)
    eta, *shape_etas = (np.broadcast_to(etas[name], n_rows) for name in names)
    return Population(
        *(typical.tau, typical.bounds, typical.m, typical.log_a, typical.log_b, masses),
        link=family.link("mu"),
        eta=eta,
        roots=roots,
        shape_links=(family.link("alpha"), family.link("beta")),
        shape_etas=np.array(shape_etas),
    )
