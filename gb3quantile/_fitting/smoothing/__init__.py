"""Smoothing-parameter estimation, which also gives the variances of random effects."""
