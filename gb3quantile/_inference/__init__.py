"""Questions put to a fitted model. This layer knows nothing of optimisation."""
