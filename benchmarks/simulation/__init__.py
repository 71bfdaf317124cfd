"""The pieces of the calibration study: a known truth, its structures, and the outputs to judge."""
