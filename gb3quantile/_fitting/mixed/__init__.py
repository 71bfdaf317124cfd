"""Random effects, which are integrated out of the likelihood by the Laplace approximation.

The rest of `_fitting` then sees an `Objective` like any other, whose theta ends with the parameters
of the effects' covariance.
"""
