"""A general model-based learner: it counts what it sees, and solves that."""
