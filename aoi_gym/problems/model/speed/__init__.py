"""Ways to call a model less often. Each gives what plain calls of it would give."""
