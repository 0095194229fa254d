"""A link as a Markov chain: compact for our passes, or as matrices for outside solvers."""
