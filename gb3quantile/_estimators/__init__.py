"""The face that scikit-learn sees: parameters, `fit` and the public methods."""
