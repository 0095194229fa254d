"""Models that are in no suite, most with no age in them. The rules learner was tuned on these."""

from collections import namedtuple

import numpy as np

import aoi_gym


class Shop(aoi_gym.Model):
    """Order stock, hold it, and lose what cannot be sold."""

    start, actions = namedtuple("State", "stock")(3), ("rest", "order_2", "order_5")

    def allowed(self, state, action):
        return state.stock + (0, 2, 5)[action] <= 9

    def step(self, state, action, draw):
        demand = draw.choice({0: 0.3, 1: 0.4, 2: 0.3})
        return state._make([max(state.stock + (0, 2, 5)[action] - demand, 0)])

    def cost(self, state, action):
        return 0.4 * state.stock + (0, 3, 4)[action] + 9 * (state.stock == 0)


class Machine(aoi_gym.Model):
    """It wears out, and a repair takes three slots."""

    start, actions = namedtuple("State", "wear down")(0, 0), ("run", "repair")

    def step(self, state, action, draw):
        if state.down or action:
            return state._make([0, state.down - 1 if state.down else 2])
        return state._make([min(state.wear + draw.chance(0.3), 8), 0])

    def cost(self, state, action):
        return 6 if state.down or action else 0.25 * state.wear**2


class Servers(aoi_gym.Model):
    """Serve one of two queues; changing over takes a slot."""

    start = namedtuple("State", "left right side")(0, 0, 0)
    actions = ("stay", "change")

    def step(self, state, action, draw):
        queues = [state.left, state.right]
        if not action and queues[state.side] and draw.chance(0.8):
            queues[state.side] -= 1
        left, right = min(queues[0] + draw.chance(0.3), 7), min(queues[1] + draw.chance(0.2), 7)
        return state._make([left, right, 1 - state.side if action else state.side])

    def cost(self, state, action):
        return state.left + 3 * state.right

    baselines = {"when_empty": lambda state: state[state.side] == 0}  # noqa: RUF012


class Filter(aoi_gym.Model):
    """An estimate's error grows exponentially, and a louder try is dearer."""

    start, unbounded = namedtuple("State", "since")(0), ("since",)
    actions = ("wait", "quiet", "loud")

    def step(self, state, action, draw):
        return state._make([0 if draw.chance((0, 0.4, 0.85)[action]) else state.since + 1])

    def cost(self, state, action):
        return 1.3**state.since + (0, 2, 6)[action]


class River(aoi_gym.Model):
    """The large reward is upstream, where random actions hardly ever lead."""

    start, actions = namedtuple("State", "place")(0), ("drift", "swim")

    def step(self, state, action, draw):
        move = draw.choice({1: 0.35, 0: 0.6, -1: 0.05}) if action else -1
        return state._make([min(max(state.place + move, 0), 7)])

    def cost(self, state, action):
        return {(0, 0): -0.05, (7, 1): -1}.get((state.place, action), 0)


class RandomRules(aoi_gym.Model):
    """Each of two fields has one test, and on each side a constant or a step up or down."""

    start, actions = namedtuple("State", "x y")(0, 0), ("first", "second")

    baselines = {"at_random": lambda state: [0.5, 0.5]}  # noqa: RUF012

    def __init__(self, seed):
        self.seed, rng = seed, np.random.default_rng(seed)
        self._limits = rng.integers(1, 4, 2).tolist()
        self._chances = rng.choice([0.2, 0.35, 0.5, 0.65, 0.8], (2, 2, 2)).tolist()
        self._weights = rng.normal(size=3).round(1).tolist()

    def step(self, state, action, draw):
        following = []
        for field in range(2):
            is_high = state[1 - field] > self._limits[field]
            rises = draw.chance(self._chances[field][is_high][action])
            fallen = max(state[field] - 1, 0) if field else 0
            following.append(min(state[field] + 1, 5) if rises else fallen)
        return state._make(following)

    def cost(self, state, action):
        return sum(w * value for w, value in zip(self._weights, (*state, action), strict=True))
