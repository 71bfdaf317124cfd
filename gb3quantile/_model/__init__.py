"""The fitted model as typed objects, and its saved form. No scikit-learn estimator is here."""
