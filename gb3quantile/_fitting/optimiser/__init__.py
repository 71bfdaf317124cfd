"""BFGS for one local maximum, and the test of convergence."""
