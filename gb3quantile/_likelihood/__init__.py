"""The families: each one's response, distribution, log-likelihood, score and information."""
