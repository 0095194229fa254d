"""A stretch of slots as text or as a picture."""
