"""The estimators: parameters, validation and results."""
