"""Tables in: from arrays and DataFrames to checked columns and design matrices."""
