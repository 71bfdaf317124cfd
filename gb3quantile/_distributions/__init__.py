"""One protocol for the distribution of y: an interior, masses on the bounds, a way of observing."""
