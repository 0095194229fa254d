"""A model-free learner of the values of states after the decision."""
