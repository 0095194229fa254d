"""Users' files as cells of text, and the age that a real system's logs show."""
