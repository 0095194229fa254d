"""A link that shows only whether it is busy, and what arrives."""
