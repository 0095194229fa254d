"""A rule for a blind link: it counts slots to rebuild the state, and then acts as the optimum."""

import numpy as np

import aoi_gym


class CountingRule:
    """Its memory is `predict`'s state: each copy's age, and its update's elapsed slots and size."""

    def __init__(self, blind):
        self._link, self._best = blind.link, aoi_gym.solve(blind.link).policy

    def predict(self, observation, state=None, **_):
        busy, arrival = observation.astype(int).T
        if state is None:
            age, elapsed, size = np.zeros((3, len(busy)), int)
            age += self._link.min_size
        else:
            age, elapsed, size = state
            age = np.where((elapsed > 0) & (busy == 0), elapsed, age + 1)
            elapsed, size = elapsed * busy, size * busy
        actions = self._best.predict(np.column_stack((age, size - elapsed, size, arrival)))[0]
        size = np.where(actions == 1, arrival, size)
        return actions, (age, np.where(actions == 1, 1, elapsed + busy), size)
