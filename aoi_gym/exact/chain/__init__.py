"""A link as a Markov chain: compact for our passes, or as matrices for outside solvers."""

from aoi_gym.support.moved import moved_names

__getattr__ = moved_names(__name__)
