"""Estimators around estimators, and the way to the model inside them."""
