"""Random effects, which are integrated out by the Laplace approximation or by quadrature.

The rest of `_fitting` then sees an `Objective` like any other, whose theta ends with the parameters
of the effects' covariance.
"""
