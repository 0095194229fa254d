"""The optimum of a `Model` and the exact score of a policy, from the states that `step` reaches."""
