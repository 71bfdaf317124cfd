"""Starting values, BFGS, convergence and covariance. This layer knows arrays and an objective."""
