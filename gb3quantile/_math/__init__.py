"""Distributions, links and special functions. This layer knows only numbers."""
