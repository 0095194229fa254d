"""For a link that is too large: a copy with longer slots and fewer sizes, and that copy's rule."""
