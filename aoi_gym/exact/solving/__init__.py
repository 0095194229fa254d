"""From the chain to the optimal values and rule."""
