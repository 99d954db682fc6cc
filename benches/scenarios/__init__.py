"""Each scenario is a function that takes the bench and reports to it."""
