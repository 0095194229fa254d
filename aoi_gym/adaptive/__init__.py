"""A sender that estimates its link while it uses it."""
