"""Reading the columns of arrays and DataFrames. This layer knows nothing of models."""
