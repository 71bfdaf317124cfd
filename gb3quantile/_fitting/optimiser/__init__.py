"""BFGS and Newton's method for one local maximum, and the test of convergence."""
