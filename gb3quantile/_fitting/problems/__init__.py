"""For each likelihood: where to start, and the ways in which its maximum can lie at infinity."""
