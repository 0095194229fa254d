"""Many models that share a few channels."""
