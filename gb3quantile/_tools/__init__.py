"""Tools built on the estimators: several quantiles, selection, scorers, tests, bootstrap."""
