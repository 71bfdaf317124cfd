"""From settings and a table to a fitted model. `fit.py` lists the stages in order."""
