"""Value, score and information of the likelihood. This layer knows only arrays and links."""
