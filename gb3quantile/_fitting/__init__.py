"""From blocks of a design to estimates, smoothing parameters and their covariance.

Throughout, theta holds the coefficients as they are fitted, and "raw" ones are in the user's units.
"""
