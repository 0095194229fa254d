"""Episodes, discounts and values, for a link or a model."""
