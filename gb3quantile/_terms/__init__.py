"""From a column assignment to terms. This layer knows nothing of the distribution."""
