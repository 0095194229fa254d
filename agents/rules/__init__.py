"""A learner of how each field moves, as small trees. What it learns is a `Model`."""
