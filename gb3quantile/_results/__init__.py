"""What is read off a fitted model: effects, intervals, tests, summaries and notes."""
